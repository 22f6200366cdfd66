"""The model itself: try some subspaces, shorten the hoppings of each, and keep the one that does best."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..bands import multiplet_means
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
from .accuracy import EDGE, CheckBands, filled_and_empty, model_error, reference_level
from .orbitals import ModelOrbitals
from .subspace import Subspace, disentangled, projected, windows_of
from .upper_bands import shortened

#: No further thresholds are tried once η is below this,
_GOOD_MODEL = 0.002
#: or below the first figure in a model of so many orbitals, where one try takes as long as the NSCF.
_GOOD_LARGE_MODEL, _LARGE = 0.005, 100
#: A subspace on which an orbital has less than the first figure can break symmetries, and must be better by the second.
_SINGULAR, _MUCH_BETTER = 0.005, 2.0
#: What is minimised is a geometric mean of η and, with this share, of the same error up to 1 eV further.
_FURTHER_BANDS = 0.25


@dataclass(frozen=True)
class Thresholds:
    """Which states the model's subspace holds exactly.

    :param energy: those up to this many eV above the lowest empty level,
    :param projectability: and those with more than this weight on the orbitals.
    :param projected: whether the others come from the orbitals, and not from a disentanglement.
    """

    energy: float
    projectability: float
    projected: bool = False


#: Those of Qiao, Pizzi and Marzari are tried first. An imperfect model then walks downhill on the ladder.
_USUAL = Thresholds(2.0, 0.95)
_LADDER = (Thresholds(1.0, 0.9), Thresholds(1.5, 0.9), _USUAL, Thresholds(3.0, 0.9), Thresholds(4.0, 0.9))
#: The second is for a layer with more states of the vacuum in the usual window than it has orbitals to spare.
_PROJECTED = (Thresholds(2.0, 1.0, projected=True), Thresholds(1.25, 1.0, projected=True))
#: Where those do best, a state of the vacuum may still displace an orbital. This window holds only what must be right.
_NARROWEST = Thresholds(EDGE, 1.0, projected=True)


@dataclass(frozen=True, eq=False)
class FittedModel:
    """A model, with its error on points that played no part in making it, and how it was made.

    :param tried: each of the thresholds that were tried, with its η on the points for tuning.
    :param gauge: see `Subspace`.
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
    aim = _GOOD_MODEL if size < _LARGE else _GOOD_LARGE_MODEL

    def errors_of(matrices: Array) -> tuple[float, float]:
        """Return the error to be minimised, and η."""
        bands = check.for_tuning
        interpolated = interpolation.hamiltonian(matrices).energies(bands.kpoints)
        near, far = (model_error(bands.energies, interpolated, level + shift).mean for shift in (0, 1))
        return near ** (1 - _FURTHER_BANDS) * far**_FURTHER_BANDS, near

    def subspace_of(thresholds: Thresholds) -> Subspace:
        windows = windows_of(energies, weights, size, level + thresholds.energy, thresholds.projectability)
        if thresholds.projected:
            return projected(energies, orbitals, windows.frozen)
        return disentangled(overlaps, orbitals, windows)

    tried: dict[Thresholds, float] = {}
    scores: dict[Thresholds, float] = {}
    for thresholds in _candidates(scores, aim):
        subspace = subspace_of(thresholds)
        shorter = shortened(interpolation.mesh, interpolation.centres, subspace.matrices, level + thresholds.energy)
        matrices, (score, tried[thresholds]) = _best_of(subspace.matrices, shorter, errors_of, aim)
        scores[thresholds] = score * (_MUCH_BETTER if subspace.least < _SINGULAR else 1)
        if thresholds == min(scores, key=scores.__getitem__):
            chosen, best = thresholds, replace(subspace, matrices=matrices)
    hamiltonian = interpolation.hamiltonian(best.matrices)

    spin, labels = orbitals.projections.spin, orbitals.projections.labels
    spins = None if spin is None else np.rint(spin.diagonal().real).astype(int)
    crystal = interpolation.crystal
    # Whether two kinds of one element differ in more than their names, only the model can tell. Nor do spins with no
    # coupling to the lattice have a magnetic space group.
    unknown = (magnetic and crystal.moments is None) or without_moments(crystal).kinds or overlaps.collinear
    symmetry = None if unknown else SpaceGroup.of_crystal(crystal, SITE_TOLERANCE / 2)
    told = orbitals_by_label(crystal, interpolation.centres, labels, spins)
    error = model_error(check.for_judging.energies, hamiltonian.energies(check.for_judging.kpoints), level)
    known = {'fermi_energy': (highest_filled + lowest_empty) / 2, 'error': error.mean, 'largest_error': error.largest}
    model = told_model(crystal, hamiltonian, told, symmetry, occupied=int(np.ceil(filling)), **known)
    connection = best.connection(overlaps, orbitals, interpolation.centres)
    positions = np.stack([interpolation.hamiltonian(part).hoppings.astype(np.complex64) for part in connection], axis=1)
    return FittedModel(model, chosen, tried, best.gauge, positions)


def _candidates(scores: dict[Thresholds, float], aim: float) -> Iterator[Thresholds]:
    """Yield the thresholds to try, as ``scores`` fills: the usual, the projected, then the neighbours of the best."""
    yield _USUAL
    while min(scores.values()) > aim:
        best = min(scores, key=scores.__getitem__)
        place = _LADDER.index(_USUAL if best.projected else best)
        beside = _LADDER[max(place - 1, 0) : place + 2][::-1]
        narrower = [_NARROWEST] if best.projected else []
        if not (untried := [one for one in (*_PROJECTED, *narrower, *beside) if one not in scores]):
            return
        yield untried[0]


def _best_of(
    first: Array, others: Iterator[Array], errors_of: Callable[[Array], tuple[float, float]], aim: float
) -> tuple[Array, tuple[float, float]]:
    """Return the best matrices with their errors. The search ends at the ``aim``, or at any worse than the first."""
    best, errors = first, (original := errors_of(first))
    while errors[0] > aim and (matrices := next(others, None)) is not None:
        if (found := errors_of(matrices)) >= original:
            break
        if found < errors:
            best, errors = matrices, found
    return best, errors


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
