"""The model itself: disentangle, project on the orbitals, interpolate, and keep the thresholds that do best."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..bands import DEGENERATE, multiplet_means
from ..bloch import Overlaps
from ..errors import InputError
from ..lattice.crystal import Crystal
from ..lattice.mesh import KMesh
from ..model.hamiltonian import Hamiltonian
from ..model.interpolation import shortest_hoppings, to_cells, wigner_seitz
from ..model.orbitals import orbitals_by_label
from ..model.sites import SITE_TOLERANCE
from ..model.tight_binding import TightBindingModel, told_model
from ..numerics.linalg import Array, dagger
from ..numerics.threads import serial_blas
from ..reasons import Reason
from ..symmetry.crystals import without_moments
from ..symmetry.space_group import SpaceGroup
from ..wannier.disentangle import Windows, disentangle
from ..wannier.position import berry_connection
from .accuracy import CheckBands, ModelError, filled_and_empty, model_error, reference_level
from .orbitals import ModelOrbitals

#: No further thresholds are tried once η is below this,
_GOOD_MODEL = 0.002
#: or below the first figure in a model of so many orbitals, where one try takes as long as the NSCF.
_GOOD_LARGE_MODEL, _LARGE = 0.005, 100
#: States with less weight than this on the orbitals are left out.
_LEAST_PROJECTABILITY = 0.01
#: The bands stop improving long before Ω_I has converged.
_TOLERANCE, _ITERATIONS = 1e-5, 30
#: A subspace has lost an orbital if its projection has a singular value below this. It is then pulled towards them.
_LOST, _PULL = 0.03, 0.1
#: One that is still below the first figure can break symmetries, and is taken only if its η is lower by the second.
_SINGULAR, _MUCH_BETTER = 0.005, 2.0


@dataclass(frozen=True)
class Thresholds:
    """Which states the model reproduces exactly on the mesh.

    :param energy: those up to this many eV above the lowest empty level,
    :param projectability: and those with more than this weight on the orbitals.
    """

    energy: float
    projectability: float


#: The thresholds that are tried first, beginning with those of Qiao, Pizzi and Marzari.
_FIRST_TRIES = (Thresholds(2.0, 0.95), Thresholds(2.0, 0.9), Thresholds(1.0, 0.9), Thresholds(3.0, 0.95))
#: The grid on which an imperfect model walks downhill from the best of those.
_ENERGIES, _PROJECTABILITIES = (1.0, 1.5, 2.0, 3.0, 4.0), (0.8, 0.85, 0.9, 0.95, 0.99)


@dataclass(frozen=True, eq=False)
class FittedModel:
    """A model, with its error on points that played no part in making it, and how it was made.

    :param tried: each of the thresholds that were tried, with its η on the points for tuning.
    :param gauge: the model's orbitals as mixtures of the bands, shape (k, bands, orbitals).
    :param positions: ⟨0 m|r|R n⟩ in Å for the cells of the Hamiltonian, shape (R, 3, orbitals, orbitals).
    """

    model: TightBindingModel
    thresholds: Thresholds
    tried: dict[Thresholds, float]
    gauge: Array
    positions: Array


@serial_blas
def fit_model(
    overlaps: Overlaps,
    orbitals: ModelOrbitals,
    filling: float,
    check: CheckBands,
    magnetic: bool = True,
    whole_gap: bool = False,
) -> FittedModel:
    """Return the best model of the bands, in the gauge of the orbitals, which keeps the crystal's symmetry.

    :param filling: how many of these bands the electrons would fill.
    :param magnetic: whether the states may have moments. Their symmetry is then known only if the crystal has those.
    :param whole_gap: see `reference_level`.
    """
    energies, size = np.asarray(overlaps.energies), orbitals.projections.num_orbitals
    if any(np.greater(overlaps.crystal.extended, overlaps.mesh.periodic)):  # Its model would be that of a layer.
        raise InputError(Reason.ONE_POINT())
    if not 0 < filling <= size - 1:
        raise InputError(
            f'{size} orbitals leave no empty band above {filling:g} filled ones: use other pseudopotentials'
        )
    highest_filled, lowest_empty = filled_and_empty(energies, filling)
    level = reference_level(energies, filling, whole_gap)
    weights = multiplet_means(energies, orbitals.projectabilities())
    interpolation = _Interpolation(overlaps, orbitals.projections.centres)
    trial = orbitals.projections.matrices

    def error_of(hamiltonian: Hamiltonian, bands: CheckBands) -> ModelError:
        return model_error(bands.energies, hamiltonian.energies(bands.kpoints), level)

    tried: dict[Thresholds, float] = {}
    scores: dict[Thresholds, float] = {}
    for thresholds in _candidates(scores, _GOOD_MODEL if size < _LARGE else _GOOD_LARGE_MODEL):
        windows = _windows(energies, weights, size, level + thresholds.energy, thresholds.projectability)
        basis, least = _subspace(overlaps, trial, windows)
        gauge = basis @ orbitals.gauge(dagger(basis) @ trial)
        hamiltonian = interpolation.hamiltonian(dagger(gauge) @ (energies[..., None] * gauge))
        tried[thresholds] = error_of(hamiltonian, check.for_tuning).mean
        scores[thresholds] = tried[thresholds] * (_MUCH_BETTER if least < _SINGULAR else 1)
        if thresholds == min(scores, key=scores.__getitem__):
            best = thresholds, hamiltonian, gauge

    spin, labels = orbitals.projections.spin, orbitals.projections.labels
    spins = None if spin is None else np.rint(spin.diagonal().real).astype(int)
    crystal = interpolation.crystal
    # Whether two kinds of one element differ in more than their names, only the model can tell. Nor do spins with no
    # coupling to the lattice have a magnetic space group.
    unknown = (magnetic and crystal.moments is None) or without_moments(crystal).kinds or overlaps.collinear
    symmetry = None if unknown else SpaceGroup.of_crystal(crystal, SITE_TOLERANCE / 2)
    told = orbitals_by_label(crystal, interpolation.centres, labels, spins)
    error = error_of(best[1], check.for_judging)
    known = {'fermi_energy': (highest_filled + lowest_empty) / 2, 'error': error.mean, 'largest_error': error.largest}
    model = told_model(crystal, best[1], told, symmetry, occupied=int(np.ceil(filling)), **known)
    connection = berry_connection(overlaps, best[2], interpolation.centres)
    positions = np.stack([interpolation.hamiltonian(part).hoppings.astype(np.complex64) for part in connection], axis=1)
    return FittedModel(model, best[0], tried, best[2], positions)


def _subspace(overlaps: Overlaps, trial: Array, windows: Windows) -> tuple[Array, float]:
    """Return the basis of a smooth subspace that keeps hold of the orbitals, and their least singular value in it.

    Where the bands hold little of an orbital, as among a layer's vacuum states, the smoothest subspace can drop it. Its
    function then follows the noise, and breaks the crystal's symmetry and time reversal.
    """
    for pull in (0.0, _PULL):
        basis = disentangle(overlaps, trial, windows, _TOLERANCE, _ITERATIONS, pull).point
        least = float(np.linalg.svd(dagger(basis) @ trial, compute_uv=False).min())
        if least > _LOST:
            break
    return basis, least


def _candidates(scores: dict[Thresholds, float], aim: float) -> Iterator[Thresholds]:
    """Yield the thresholds to try, as ``scores`` fills: the first tries, and then the neighbours of the best so far."""
    yield _FIRST_TRIES[0]
    while min(scores.values()) > aim:
        best = min(scores, key=scores.__getitem__)
        neighbours = [replace(best, energy=value) for value in _beside(best.energy, _ENERGIES)]
        neighbours += [replace(best, projectability=value) for value in _beside(best.projectability, _PROJECTABILITIES)]
        untried = [one for one in (*_FIRST_TRIES, *neighbours) if one not in scores]
        if not untried:
            return
        yield untried[0]


def _beside(value: float, values: tuple[float, ...]) -> list[float]:
    return [other for index, other in enumerate(values) if abs(index - values.index(value)) == 1]


def _windows(energies: Array, weights: Array, size: int, energy: float, projectability: float) -> Windows:
    """Return the windows of two thresholds, narrowed or widened where they would hold no subspace of this size."""
    complete = energies < energies[:, -1:] - DEGENERATE  # The last band may have cut a multiplet.
    highest = multiplet_means(energies, energies)[:, min(size, energies.shape[1] - 1)].min() - DEGENERATE
    low = multiplet_means(energies, energies) < min(energy, highest)
    frozen = low | (complete & (weights > projectability))
    frozen = np.where(frozen.sum(axis=1, keepdims=True) > size, low, frozen)
    allowed = frozen | (complete & (weights > _LEAST_PROJECTABILITY))
    for wider in (complete, np.ones_like(complete)):
        allowed = np.where(allowed.sum(axis=1, keepdims=True) < size, frozen | wider, allowed)
    return Windows(frozen, allowed)


class _Interpolation:
    """From H(k) on the mesh to hoppings between the nearest images of each pair of orbitals.

    The result is an ordinary H(R), so a program that reads no ``_wsvec.dat`` gets the same bands.
    """

    def __init__(self, overlaps: Overlaps, centres: Array) -> None:
        mesh, crystal = overlaps.mesh, replace(overlaps.crystal, pbc=overlaps.mesh.periodic)
        self.crystal = replace(crystal, positions=_in_one_piece(crystal, crystal.positions))
        self.centres = _in_one_piece(crystal, centres)
        # No hopping may cross a vacuum, so this mesh has no step across it.
        self.mesh = KMesh(mesh.cell, mesh.shape, mesh.kpoints, np.eye(3, dtype=int)[list(mesh.periodic)])
        _, first, site = np.unique(self.centres.round(3) + 0, axis=0, return_index=True, return_inverse=True)
        cells, degeneracies = wigner_seitz(self.mesh)
        ones = np.ones((len(cells), len(first), len(first))) / degeneracies[:, None, None]
        shares = shortest_hoppings(self.mesh, Hamiltonian(cells, ones), self.centres[first])
        shares = _hermitian_part(shares)  # Images that tie but for rounding may be shared out unlike at R and at -R.
        self.cells, self.shares = shares.cells, shares.hoppings.real[:, site][:, :, site]

    def hamiltonian(self, matrices: Array) -> Hamiltonian:
        """Return the Hamiltonian that has these ``matrices`` on the mesh."""
        hoppings = to_cells(self.mesh, matrices, self.cells)
        hoppings *= self.shares
        return Hamiltonian(self.cells, hoppings)


def _hermitian_part(operator: Hamiltonian) -> Hamiltonian:
    blocks = {tuple(cell): block / 2 for cell, block in zip(operator.cells, operator.hoppings, strict=True)}
    for cell, block in zip(-operator.cells, dagger(operator.hoppings), strict=True):
        blocks[tuple(cell)] = blocks.get(tuple(cell), 0) + block / 2
    return Hamiltonian(np.array(list(blocks)), np.array(list(blocks.values())))


def _in_one_piece(crystal: Crystal, points: Array) -> Array:
    """Return points on atoms, moved across the cell where its boundary cuts through a layer or a wire."""
    fractional = points @ np.linalg.inv(crystal.cell)
    for axis in np.flatnonzero(np.logical_not(crystal.pbc)):
        heights = np.sort(crystal.fractional[:, axis] % 1)
        gaps = np.diff(heights, append=heights[0] + 1)
        vacuum = heights[gaps.argmax()] + gaps.max() / 2
        if np.ptp(np.floor(crystal.fractional[:, axis] - vacuum)) > 0:
            fractional[:, axis] = (fractional[:, axis] - vacuum) % 1 + vacuum - 1
    return fractional @ crystal.cell
