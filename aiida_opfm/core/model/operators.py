"""The matrix of a symmetry between a model's orbitals: from their names, or else from H itself."""

import itertools

import numpy as np
import scipy

from ..numerics.linalg import Array, polar
from ..symmetry.harmonics import SHELL_NAMES, harmonic_rotation
from ..symmetry.space_group import cartesian
from ..tolerances import TOLERANCES
from .sites import Sites
from .symmetry_check import GENERIC_POINTS, Breaking, Operation, Operator, Sample, is_mirror
from .tight_binding import TightBindingModel

#: A matrix is solved for only if it has no more unknown elements than this.
MAX_UNKNOWNS = 700
#: Solutions are equally good if their errors differ by less than this factor, or are below this share of |H|.
_AS_GOOD, _ROUNDING = 3.0, 3e-7

_PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def can_solve(sites: Sites) -> bool:
    """Return whether the sites have few enough orbitals for an operator to be solved for."""
    return sum(len(group) ** 2 for group in sites.orbitals) <= MAX_UNKNOWNS


def find_operator(sample: Sample, operation: Operation, reversal: Operator | None) -> tuple[Operator, Breaking] | None:
    """Return the best Hermitian operator for an inversion or a mirror, and how far H is from commuting with it.

    :param reversal: time reversal, if H has it. It commutes with an inversion P and with a mirror M. For spinors
        M² = -1, and the Hermitian operator is iM.
    """
    tried = []
    if (named := _from_harmonics(sample.model, sample.sites, operation)) is not None:
        tried.append((named, sample.breaking(named)))
    if not (tried and tried[0][1].tolerable) and can_solve(sample.sites):
        rows, columns = _unknowns(sample.sites, operation)
        conditions = [_real_form(_transposition(rows, columns), conjugates=True)]
        if reversal is not None:
            turn = reversal.matrix[np.ix_(rows, rows)] * reversal.matrix[np.ix_(columns, columns)].conj()
            kramers = np.allclose(reversal.matrix, -reversal.matrix.T)
            conditions.append(_real_form(-turn if kramers and is_mirror(operation.rotation) else turn, conjugates=True))
        if (solved := _solve(sample, operation, conditions)) is not None:
            tried.append((solved, sample.breaking(solved)))
    return min(tried, key=lambda pair: pair[1].ratio, default=None)


def unexpected_breaking(found: list[tuple[Operator, Breaking]]) -> float | None:
    """Return by how many eV H breaks a symmetry that it should have: one of real atoms, or one that nearly holds."""
    energies = [
        one.energy for operator, one in found if operator.from_harmonics or one.energy < TOLERANCES.nearly_symmetric
    ]
    return min(energies, default=None)


def solve_reversal(sample: Sample, operation: Operation, square: int) -> Operator | None:
    """Return the best time reversal D K whose ``square`` is +1 or -1, so that Dᵀ = ±D."""
    if not can_solve(sample.sites):
        return None
    return _solve(sample, operation, [_real_form(square * _transposition(*_unknowns(sample.sites, operation)))])


def spin_channels(model: TightBindingModel, sites: Sites) -> list[Array] | None:
    """Return the orbitals of each site with shape (2, n), spin up first, or (1, n) if they have no stated spin."""
    if model.spins is None:
        return [group[None] for group in sites.orbitals]
    if any(model.spins[group].sum() for group in sites.orbitals):
        return None
    return [np.array([group[model.spins[group] > 0], group[model.spins[group] < 0]]) for group in sites.orbitals]


def _from_harmonics(model: TightBindingModel, sites: Sites, operation: Operation) -> Operator | None:
    """Return the operator for orbitals with labels such as `Bi p`, taken as Wannier90's real harmonics.

    A mirror with the normal n acts on spin as -i n·σ, so iM acts as n·σ.
    """
    channels = spin_channels(model, sites)
    if channels is None or (model.spins is None and model.has_spinors):
        return None
    rotation, mirror = cartesian(operation.rotation, model.crystal.cell), is_mirror(operation.rotation)
    spin = np.eye(len(channels[0]))
    if mirror and model.spins is not None:
        normal = mirror_axis(operation.rotation) @ model.crystal.cell
        spin = np.tensordot(normal / np.linalg.norm(normal), _PAULI, 1)
    matrix = np.zeros((len(model.labels),) * 2, dtype=complex)
    for source, target in zip(channels, (channels[image] for image in operation.images), strict=True):
        names, others = ([model.labels[index].rpartition(' ')[2] for index in one[0]] for one in (source, target))
        if names != others or not set(names) <= set(SHELL_NAMES):
            return None
        blocks = []
        for name, run in itertools.groupby(names):
            momentum, count = SHELL_NAMES.index(name), len(list(run))
            if not mirror:
                blocks.append((-1) ** momentum * np.eye(count))
            elif count % (2 * momentum + 1):
                return None
            else:
                blocks += [harmonic_rotation(momentum, rotation)] * (count // (2 * momentum + 1))
        matrix[np.ix_(target.ravel(), source.ravel())] = np.kron(spin, scipy.linalg.block_diag(*blocks))
    return Operator(operation, sites, matrix, from_harmonics=True)


def mirror_axis(rotation: Array) -> Array:
    """Return the shortest lattice vector that a mirror reverses, with its first index positive."""
    columns = (np.eye(3, dtype=int) - rotation).T
    axis = columns[columns.any(axis=1).argmax()]
    return np.asarray(axis // np.gcd.reduce(axis) * np.sign(axis[axis != 0][0]))


def _unknowns(sites: Sites, operation: Operation) -> tuple[Array, Array]:
    """Return the rows and columns of the elements that lead from a site to its image."""
    rows, columns = np.nonzero(sites.of_orbital[:, None] == operation.images[sites.of_orbital])
    return rows, columns


def _transposition(rows: Array, columns: Array) -> Array:
    """Return the matrix that takes the unknowns of D to those of Dᵀ."""
    return ((rows[:, None] == columns) & (columns[:, None] == rows)).astype(float)


def _real_form(matrix: Array, conjugates: bool = False) -> Array:
    """Return x → A x, or x → A x*, as a matrix on (Re x, Im x)."""
    sign = -1 if conjugates else 1
    return np.block([[matrix.real, -sign * matrix.imag], [matrix.imag, sign * matrix.real]])


def _solve(sample: Sample, operation: Operation, conditions: list[Array]) -> Operator | None:
    """Return the D with the least Σ_k ‖D A(k) - H(gk) D‖², where A is H(k) with the phases of the operation.

    :param conditions: commuting involutions of the unknowns, each of which must leave D as it is.
    """
    rows, columns = _unknowns(sample.sites, operation)
    before, after = sample.matrices[:GENERIC_POINTS], sample.at_images(operation.on_kpoints)[:GENERIC_POINTS]
    phases = operation.phases(sample.sites, sample.kpoints[:GENERIC_POINTS])
    before = phases[..., None] * (before.conj() if operation.reverses_time else before) * phases[:, None].conj()
    mean = sample.energies.mean() * np.eye(before.shape[-1])
    before, after = (before - mean).conj(), after - mean
    left, right = np.ix_(rows, rows), np.ix_(columns, columns)
    normal = (rows[:, None] == rows) * (before @ before).sum(axis=0)[right]
    normal += (columns[:, None] == columns) * (after @ after).sum(axis=0)[left]
    for one, other in zip(after, before, strict=True):
        normal -= 2 * one[left] * other[right]

    weights, space = np.linalg.eigh(sum(conditions) / len(conditions))
    space = space[:, weights > 0.9]
    if not space.size:
        return None
    squares, solutions = np.linalg.eigh(space.T @ _real_form(normal) @ space)
    errors = np.sqrt(abs(squares) / GENERIC_POINTS)
    good = errors <= max(_AS_GOOD * errors[0], _ROUNDING * np.ptp(sample.energies))
    # A single solution may vanish on a part of the model that nothing couples to the rest. A generic sum does not.
    real, imaginary = np.split(space @ solutions[:, good] @ np.random.default_rng(0).uniform(1, 2, good.sum()), 2)
    matrix = np.zeros(before.shape[1:], dtype=complex)
    matrix[rows, columns] = real + 1j * imaginary
    if np.linalg.cond(matrix) > 1e6:
        return None
    return Operator(operation, sample.sites, polar(matrix), unique=good.sum() == 1)
