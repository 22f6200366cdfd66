"""The Chern number, the Z₂ index and the flow of Wannier centres on one plane of a model's zone."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..model.hamiltonian import Hamiltonian, restricted
from ..model.tight_binding import TightBindingModel
from ..numerics.linalg import Array
from ..numerics.threads import in_parts
from .indices import Flow, HalfPlane
from .tiling import Bands, Tiling, tile

#: The first mesh has a multiple of this many points along each period, and so holds the corners of hexagonal zones.
FIRST_MESH = 12
#: It has three points for each period of every hopping that is stronger than this share of the strongest.
_STRONG = 0.05
#: The states on one plane may have so many elements, within these limits on the number of k-points.
_MAX_ELEMENTS, _LEAST_POINTS, _MOST_POINTS = 12_000_000, 1_500, 60_000
#: The narrowest so many valleys are looked into. The others are found only by the slope of the gap.
_MAX_VALLEYS = 200
#: The steps of a drawn flow in each half of the zone.
_FLOW_STEPS = 24


@dataclass(frozen=True, eq=False)
class ZonePlane:
    """The k-points ``origin`` + (s, t) @ ``periods``, in reduced coordinates.

    :param periods: two vectors that span the reciprocal lattice in the plane, shape (2, 3).
    :param valleys: k-points anywhere in the zone at which the gap is narrow, shape (n, 3).
    """

    model: TightBindingModel
    origin: Array
    periods: Array
    valleys: Array

    @cached_property
    def hamiltonian(self) -> Hamiltonian:
        """H as a function of (s, t, 0)."""
        return restricted(self.model.hamiltonian, self.origin, np.vstack([self.periods, [0, 0, 0]]))

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The first mesh."""
        cells, matrices = self.hamiltonian.cells[:, :2], self.hamiltonian.hoppings
        sizes = abs(matrices).max(axis=(1, 2)) * cells.any(axis=1)
        reach = abs(cells[sizes > _STRONG * sizes.max()]).max(axis=0, initial=1)
        first, second = (FIRST_MESH * math.ceil(3 * value / FIRST_MESH) for value in reach)
        return first, second

    @property
    def bands(self) -> Bands:
        """The occupied bands."""
        return Bands(self.solve, self.model.centres @ np.linalg.inv(self.model.crystal.cell) @ self.periods.T)

    def solve(self, points: Array) -> tuple[Array, Array]:
        """Return the occupied states (k, orbitals, N) and the direct gap in eV at ``points`` (k, 2)."""
        hamiltonian, count, kpoints = self.hamiltonian, self.model.occupied, np.pad(points, ((0, 0), (0, 1)))
        energies, states = in_parts(lambda part: np.linalg.eigh(hamiltonian.at(part)), kpoints, len(self.model.centres))
        return states[..., :count], energies[:, count] - energies[:, count - 1]

    def tiling(self, bands: Bands | None = None, half: bool = False) -> Tiling:
        """Return plaquettes that resolve the occupied bands, or some ``bands`` among them."""
        budget = np.clip(_MAX_ELEMENTS // (len(self.model.centres) * self.model.occupied), _LEAST_POINTS, _MOST_POINTS)
        feet = self._feet()
        if half:
            feet = np.where(feet[:, :1] > 0.5, -feet % 1, feet)
        return tile(bands or self.bands, self.shape, np.unique(feet.round(9), axis=0), int(budget), half)

    def _feet(self) -> Array:
        """Return the points (s, t) that are nearest to the valleys."""
        reciprocal = self.model.crystal.reciprocal
        moves = (np.indices((3, 3, 3)).reshape(3, -1).T - 1) * self.model.crystal.pbc
        offsets = self.valleys[:_MAX_VALLEYS] - self.origin
        images = ((offsets - np.rint(offsets))[:, None] + moves) @ reciprocal
        periods = self.periods @ reciprocal
        nearest = abs(images @ np.cross(*periods)).argmin(axis=1)
        return images[np.arange(len(images)), nearest] @ np.linalg.pinv(periods) % 1

    def half(self, tiling: Tiling) -> HalfPlane:
        """Return what Z₂ needs, from the tiling of half the plane."""
        phases = []
        for sweep in (0.0, 0.5):
            steps = tiling.steps_at(sweep)
            steps = np.unique(np.concatenate([steps, -steps % 1]).round(12))  # Time reversal maps these on themselves.
            phases.append(2 * np.pi * self.bands.wannier_centres(sweep, steps))
        return HalfPlane(phases[0], phases[1], tiling.fluxes.sum())

    def flow(self, tiling: Tiling) -> Flow:
        """Return the Wannier centres at values of s that crowd where they move.

        The tiling of half a plane is completed by time reversal.
        """
        end = tiling.upper[:, 0].max()
        edges, index = np.unique(np.concatenate([tiling.lower[:, 0], tiling.upper[:, 0]]), return_inverse=True)
        rates = tiling.turns / (tiling.upper[:, 0] - tiling.lower[:, 0])
        density = np.cumsum(np.bincount(index, np.concatenate([rates, -rates])))[:-1]
        moved = np.append(0, np.cumsum(density * np.diff(edges)))
        progress = edges / end + moved / max(moved[-1], 1.0)
        sweeps = np.interp(np.linspace(0, progress[-1], round(2 * end * _FLOW_STEPS) + 1), progress, edges)
        bands = self.bands
        centres = np.array([bands.wannier_centres(sweep, tiling.steps_at(sweep)) for sweep in sweeps])
        if end < 1:
            sweeps, centres = np.concatenate([sweeps, 1 - sweeps[-2::-1]]), np.vstack([centres, centres[-2::-1]])
        return Flow(self.origin, self.periods[0], self.periods[1], centres[:-1], sweeps[:-1])


def chern_number(tiling: Tiling) -> int:
    """Return the Chern number of a whole plane."""
    return round(tiling.fluxes.sum() / (2 * np.pi))
