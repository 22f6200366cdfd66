"""From entangled bands to the N bands of their smoothest subspace, on which the search runs as on an isolated group."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from .bloch import Overlaps, Projections
from .errors import InputError
from .numerics.lbfgs import Minimum
from .numerics.linalg import Array, dagger
from .numerics.threads import serial_blas
from .topology.indices import Topology
from .topology.on_mesh import topology
from .wannier.disentangle import Windows, disentangle, reduced

LOGGER = logging.getLogger('aiida_opfm')

#: Why a disentangled run has no invariants.
NO_INVARIANTS = (
    "the invariants and θ of a disentangled subspace are not those of the crystal's bands: "
    'for those, choose an isolated group with --bands'
)
_MAX_ITERATIONS = 5000
#: No singular value of the projections on the subspace stays below this share of the largest.
_LEAST_WEIGHT = 0.03


@dataclass(frozen=True, eq=False)
class EntangledBands:
    """More bands than Wannier functions.

    :param projections: on at least ``num_wann`` orbitals, of which the first ``num_wann`` are the user's own guess.
    """

    overlaps: Overlaps
    projections: Projections
    windows: Windows
    num_wann: int

    def __post_init__(self) -> None:
        if self.projections.num_orbitals < self.num_wann:
            raise InputError(
                f'{self.projections.num_orbitals} orbitals in a cell cannot span {self.num_wann} Wannier functions: '
                'project on more orbitals, or lower `num_wann`'
            )


@dataclass(frozen=True, eq=False)
class Disentangled:
    """The N bands of a subspace: the eigenstates of the Hamiltonian within it.

    :param projections: those of the N bands, changed only where the orbitals hardly reach a state.
    :param topology: no invariants, and the reason for that.
    :param states: the N bands in terms of the entangled ones, shape (k, bands, N).
    :param history: Ω_I in Å² of the start, and after each iteration.
    """

    overlaps: Overlaps
    projections: Projections
    topology: Topology
    states: Array
    history: list[float]


@serial_blas
def smoothest_subspace(bands: EntangledBands, max_iterations: int = _MAX_ITERATIONS) -> Disentangled:
    """Disentangle from the user's own guess and, if there are more orbitals, from all of them. The lower Ω_I wins."""
    starts = [bands.projections.matrices[..., : bands.num_wann]]
    if bands.projections.num_orbitals > bands.num_wann:
        starts.append(_most_projectable(bands))
    found = [disentangle(bands.overlaps, start, bands.windows, max_iterations=max_iterations) for start in starts]
    best = min(found, key=lambda subspace: subspace.value)
    LOGGER.info('Disentanglement: Ω_I = %.6f Å² after %d iterations', best.value, len(best.history) - 1)

    overlaps, states = reduced(bands.overlaps, best.point)
    overlaps = replace(overlaps, notes=overlaps.notes + _warnings(best, overlaps))
    projections = replace(bands.projections, matrices=_well_conditioned(dagger(states) @ bands.projections.matrices))
    withheld = Topology(mesh=[int(size) for size in overlaps.mesh.shape], direct_gap=None, reason=NO_INVARIANTS)
    return Disentangled(overlaps, projections, withheld, states, best.history)


def _most_projectable(bands: EntangledBands) -> Array:
    """Return the frozen states, and those mixtures of the free ones that have most weight on the orbitals."""
    frozen, free = bands.windows.frozen, bands.windows.allowed & ~bands.windows.frozen
    rows = bands.projections.matrices * free[..., None]
    weights = rows @ dagger(rows)
    above_all = 1 + np.linalg.norm(weights, axis=(1, 2)).max()
    shifts = np.where(frozen, above_all, np.where(free, 0, -above_all))
    return np.linalg.eigh(weights + shifts[..., None] * np.eye(frozen.shape[1]))[1][..., -bands.num_wann :]


def _well_conditioned(projections: Array) -> Array:
    """Return the projections with their least singular values raised, which keeps their Löwdin gauge.

    A subspace can move far from the orbitals that it started from. The search squares A in single precision, and
    would lose the states that they hardly reach.
    """
    left, values, right = np.linalg.svd(projections, full_matrices=False)
    if values.max() == 0:
        raise InputError('the orbitals have no weight in the subspace: move the windows, or project on other orbitals')
    return (left * np.maximum(values, _LEAST_WEIGHT * values.max())[:, None]) @ right


def _warnings(subspace: Minimum, overlaps: Overlaps) -> tuple[str, ...]:
    warnings = []
    if not subspace.converged:
        warnings.append(
            f'the disentanglement did not converge in {len(subspace.history) - 1} iterations, the last of which '
            f'changed Ω_I by {np.ptp(subspace.history[-2:]):.1e} Å²: narrow the outer window, or change the projections'
        )
    if any(topology(overlaps).chern or ()):
        warnings.append(
            'the subspace has a Chern number, so it holds no exponentially localised functions: '
            'change the windows, or the number of functions'
        )
    return tuple(warnings)
