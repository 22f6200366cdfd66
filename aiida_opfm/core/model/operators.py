"""The matrix of a symmetry between a model's orbitals: from their shapes, or else from H itself."""

from dataclasses import replace

import numpy as np

from ..numerics.linalg import Array, polar
from ..symmetry.operator import Operator
from ..symmetry.space_group import PAULI, SiteMap, is_mirror, mirror_axis
from ..tolerances import TOLERANCES
from .orbitals import representation
from .sites import Sites
from .symmetry_check import GENERIC_POINTS, Breaking, SymmetryCheck

#: A matrix is solved for only if it has no more unknown elements than this.
MAX_UNKNOWNS = 700
#: Solutions are equally good if their errors differ by less than this factor, or are below this share of |H|.
_AS_GOOD, _ROUNDING = 3.0, 3e-7


def can_solve(sites: Sites) -> bool:
    """Return whether the sites have few enough orbitals for an operator to be solved for."""
    return sum(len(group) ** 2 for group in sites.orbitals) <= MAX_UNKNOWNS


def find_operator(
    check: SymmetryCheck, site_map: SiteMap, reversal: Operator | None
) -> tuple[Operator, Breaking] | None:
    """Return the best Hermitian operator for an inversion or a mirror, and how far H is from commuting with it.

    :param reversal: time reversal, if H has it. It commutes with an inversion P and with a mirror M. For spinors
        M² = -1, and the Hermitian operator is iM.
    """
    tried = []
    if (named := _from_harmonics(check, site_map)) is not None:
        tried.append((named, check.breaking(named)))
    if not (tried and tried[0][1].tolerable) and can_solve(check.sites):
        rows, columns = _unknowns(check.sites, site_map)
        conditions = [_real_form(_transposition(rows, columns), conjugates=True)]
        if reversal is not None:
            turn = reversal.matrix[np.ix_(rows, rows)] * reversal.matrix[np.ix_(columns, columns)].conj()
            kramers = np.allclose(reversal.matrix, -reversal.matrix.T)
            conditions.append(
                _real_form(-turn if kramers and is_mirror(site_map.operation.rotations) else turn, conjugates=True)
            )
        if (solved := _solve(check, site_map, conditions)) is not None:
            tried.append((solved, check.breaking(solved)))
    return min(tried, key=lambda pair: pair[1].ratio, default=None)


def unexpected_breaking(found: list[tuple[Operator, Breaking]]) -> float | None:
    """Return by how many eV H breaks a symmetry that it should have: one of real atoms, or one that nearly holds."""
    energies = [
        one.energy for operator, one in found if operator.from_harmonics or one.energy < TOLERANCES.nearly_symmetric
    ]
    return min(energies, default=None)


def solve_reversal(check: SymmetryCheck, site_map: SiteMap, square: int) -> Operator | None:
    """Return the best time reversal D K whose ``square`` is +1 or -1, so that Dᵀ = ±D."""
    if not can_solve(check.sites):
        return None
    return _solve(check, site_map, [_real_form(square * _transposition(*_unknowns(check.sites, site_map)))])


def _from_harmonics(check: SymmetryCheck, site_map: SiteMap) -> Operator | None:
    """Return the Hermitian operator for orbitals of known shape. A mirror M acts on spin as ∓i n·σ, and iM as n·σ."""
    model, operation = check.model, site_map.operation
    if model.spins is None and model.has_spinors:
        return None
    if is_mirror(operation.rotations) and model.spins is not None:
        normal = mirror_axis(operation.rotations) @ model.crystal.cell
        operation = replace(operation, spins=np.tensordot(normal / np.linalg.norm(normal), PAULI, 1))
    site_map = replace(site_map, operation=operation)
    return representation(model.orbitals, check.sites.of_orbital, site_map, model.crystal.cell)


def _unknowns(sites: Sites, site_map: SiteMap) -> tuple[Array, Array]:
    """Return the rows and columns of the elements that lead from a site to its image."""
    rows, columns = np.nonzero(sites.of_orbital[:, None] == site_map.images[sites.of_orbital])
    return rows, columns


def _transposition(rows: Array, columns: Array) -> Array:
    """Return the matrix that takes the unknowns of D to those of Dᵀ."""
    return ((rows[:, None] == columns) & (columns[:, None] == rows)).astype(float)


def _real_form(matrix: Array, conjugates: bool = False) -> Array:
    """Return x → A x, or x → A x*, as a matrix on (Re x, Im x)."""
    sign = -1 if conjugates else 1
    return np.block([[matrix.real, -sign * matrix.imag], [matrix.imag, sign * matrix.real]])


def _solve(check: SymmetryCheck, site_map: SiteMap, conditions: list[Array]) -> Operator | None:
    """Return the D with the least Σ_k ‖D A(k) - H(gk) D‖², where A is H(k) with the phases of the operation.

    :param conditions: commuting involutions of the unknowns, each of which must leave D as it is.
    """
    rows, columns = _unknowns(check.sites, site_map)
    moved = Operator(site_map.operation, np.eye(len(check.matrices[0])), site_map.moves[check.sites.of_orbital])
    before = moved.transform(check.kpoints[:GENERIC_POINTS], check.matrices[:GENERIC_POINTS])
    after = check.at_images(site_map.operation.on_kpoints)[:GENERIC_POINTS]
    mean = check.energies.mean() * np.eye(before.shape[-1])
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
    good = errors <= max(_AS_GOOD * errors[0], _ROUNDING * np.ptp(check.energies))
    # A single solution may vanish on a part of the model that nothing couples to the rest. A generic sum does not.
    real, imaginary = np.split(space @ solutions[:, good] @ np.random.default_rng(0).uniform(1, 2, good.sum()), 2)
    matrix = np.zeros(before.shape[1:], dtype=complex)
    matrix[rows, columns] = real + 1j * imaginary
    if np.linalg.cond(matrix) > 1e6:
        return None
    return replace(moved, matrix=polar(matrix), unique=good.sum() == 1)
