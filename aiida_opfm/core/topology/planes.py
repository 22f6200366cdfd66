"""The Chern number, the Z₂ index and the flow of Wannier centres on one plane of a model's zone."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..model.tight_binding import TightBindingModel
from ..numerics.linalg import Array
from .on_mesh import kramers_sum
from .tiling import Bands, Tiling, UnresolvedError, tile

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
class Plane:
    """The k-points ``origin`` + (s, t) @ ``periods``, in reduced coordinates.

    :param periods: two vectors that span the reciprocal lattice in the plane, shape (2, 3).
    :param valleys: k-points anywhere in the zone at which the gap is narrow, shape (n, 3).
    """

    model: TightBindingModel
    origin: Array
    periods: Array
    valleys: Array

    @cached_property
    def _terms(self) -> tuple[Array, Array]:
        """The Fourier series of H on the plane: its cells (r, 2), and its matrices (r, orbitals, orbitals)."""
        hamiltonian = self.model.hamiltonian
        cells, cell = np.unique(hamiltonian.cells @ self.periods.T, axis=0, return_inverse=True)
        sums = np.zeros((len(cells), len(cell)), dtype=complex)
        sums[cell.ravel(), np.arange(len(cell))] = np.exp(2j * np.pi * hamiltonian.cells @ self.origin)
        return cells, np.tensordot(sums, hamiltonian.hoppings, axes=1)

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The first mesh."""
        cells, matrices = self._terms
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
        cells, matrices = self._terms
        sums = np.exp(2j * np.pi * points @ cells.T) @ matrices.reshape(len(cells), -1)
        energies, states = np.linalg.eigh(sums.reshape(-1, *matrices.shape[1:]))
        count = self.model.occupied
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

    def z2(self, half: Tiling) -> tuple[int, float]:
        """Return Z₂ from the tiling of half the plane, and the largest splitting of a Kramers pair of phases in rad.

        ν = [Σ φ(1/2) - Σ φ(0) - flux] / 2π mod 2, with the two phases φ of each pair on one branch.
        """
        sums = []
        for sweep in (0.0, 0.5):
            steps = half.steps_at(sweep)
            steps = np.unique(np.concatenate([steps, -steps % 1]).round(12))  # Time reversal maps these on themselves.
            sums.append(kramers_sum(2 * np.pi * self.bands.wannier_centres(sweep, steps)))
        (start, first), (end, second) = sums
        winding = (end - start - half.fluxes.sum()) / (2 * np.pi)
        if abs(winding - round(winding)) > 0.25:
            raise UnresolvedError('the flux through half of a plane does not match the Wannier centres on its edges')
        return round(winding) % 2, max(first, second)

    def flow(self, tiling: Tiling) -> tuple[Array, Array]:
        """Return values of s from 0 to below 1, which crowd where the centres move, and the centres (s, N) there.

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
            return np.concatenate([sweeps, 1 - sweeps[-2:0:-1]]), np.vstack([centres, centres[-2:0:-1]])
        return sweeps[:-1], centres[:-1]


def chern_number(tiling: Tiling) -> int:
    """Return the Chern number of a whole plane."""
    return round(tiling.fluxes.sum() / (2 * np.pi))
