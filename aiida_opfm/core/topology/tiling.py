"""The Berry flux through a plane of the zone, on plaquettes that divide where the states turn or the gap narrows.

A point of the plane is (s, t), in units of its two periods.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..numerics.linalg import Array, dagger, polar

#: With W the product of the overlaps around a plaquette, (W + W†)/2 has no eigenvalue below this. So every singular
#: value of every overlap is above it, and no state gathers a phase of more than 0.3π.
MIN_RETURN = 0.6
#: The largest flux of all states together, in rad, as estimated by Im tr W, which unlike arg det W is not modulo 2π.
MAX_TOTAL_FLUX = 1.0
#: The gap varies by less than this factor over a plaquette. This leads the division down into every valley.
MAX_GAP_RATIO = 2.5
#: The side of a first plaquette, in units of the smallest step.
_SIDE = 2**24
_CORNERS = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
#: So many elements of states are worked on at once.
_BATCH = 1_000_000


class UnresolvedError(Exception):
    """The states on a plane could not be followed. The message says why."""


@dataclass(frozen=True, eq=False)
class Bands:
    """A group of bands on a plane.

    :param solve: from points (k, 2) to the states (k, orbitals, N), which are periodic, and their gap (k) in eV.
    :param positions: the centre of each orbital times each period of the plane, over 2π, shape (orbitals, 2).
    """

    solve: Callable[[Array], tuple[Array, Array]]
    positions: Array

    def cell_periodic(self, points: Array, states: Array) -> Array:
        """Return u = exp(-i k·r) ψ."""
        return np.exp(-2j * np.pi * points @ self.positions.T)[..., None] * states

    def wannier_centres(self, sweep: float, steps: Array) -> Array:
        """Return the sorted hybrid Wannier centres, from 0 to 1, of the loop through the points (``sweep``, t)."""
        points = np.column_stack([np.full(len(steps) + 1, sweep), np.append(steps, steps[0] + 1)])
        states = self.solve(points[:-1])[0]
        states = self.cell_periodic(points, np.concatenate([states, states[:1]]))
        loop = polar(reduce(np.matmul, dagger(states[:-1]) @ states[1:]))
        return np.sort(-np.angle(np.linalg.eigvals(loop)) / (2 * np.pi) % 1)


@dataclass(frozen=True, eq=False)
class Tiling:
    """Plaquettes that cover a plane, or its half with s ≤ 1/2.

    :param lower: the first corner of each, shape (plaquettes, 2).
    :param upper: the opposite corner.
    :param fluxes: the Berry flux through each in rad. Over a whole plane they add up to 2π times the Chern number.
    :param turns: a bound on the flux of any one state through each, in rad.
    """

    lower: Array
    upper: Array
    fluxes: Array
    turns: Array

    def steps_at(self, sweep: float) -> Array:
        """Return the values of t at which the line s = ``sweep`` enters a plaquette, in rising order."""
        return np.unique(self.lower[(self.lower[:, 0] <= sweep) & (sweep <= self.upper[:, 0]), 1])


def tile(bands: Bands, shape: tuple[int, int], valleys: Array, budget: int, half: bool = False) -> Tiling:
    """Divide plaquettes in four until each is small enough, and none is more than twice as long as a neighbour.

    :param shape: the first mesh, in even numbers.
    :param valleys: points (n, 2) at which the gap may be narrow. The plaquette around each must resolve it.
    :param budget: the largest number of points.
    :raises UnresolvedError: if they are not enough.
    """
    points = _Points(bands, np.array(shape) * _SIDE, budget)
    marks = np.rint(valleys * points.period).astype(int) % points.period
    marked = points.solved(marks / points.period) if len(marks) else None
    fresh = np.indices((shape[0] // 2 if half else shape[0], shape[1])).reshape(2, -1).T * _SIDE
    fresh = np.column_stack([fresh, np.full(len(fresh), _SIDE)])
    kept, kept_fluxes, kept_returns = np.zeros((0, 3), dtype=int), np.zeros(0), np.zeros(0)
    while len(fresh):
        corners = _corners(fresh)
        points.add(corners.reshape(-1, 2))
        fluxes, totals, returns = points.loops(corners)
        gaps = points.gaps[points.find(corners)]
        coarse = (returns < MIN_RETURN) | (abs(totals) > MAX_TOTAL_FLUX)
        coarse |= gaps.max(axis=1) > MAX_GAP_RATIO * gaps.min(axis=1)
        if marked is not None:
            coarse |= _hide_valleys(points, corners, marks, *marked)
        kept = np.vstack([kept, fresh[~coarse]])
        kept_fluxes, kept_returns = np.append(kept_fluxes, fluxes[~coarse]), np.append(kept_returns, returns[~coarse])
        uneven = (points.find(np.hstack([_on_edges(kept, 1), _on_edges(kept, 3)])) >= 0).any(axis=1)
        fresh = _quarters(np.vstack([fresh[coarse], kept[uneven]]))
        kept, kept_fluxes, kept_returns = kept[~uneven], kept_fluxes[~uneven], kept_returns[~uneven]

    # Beside two smaller plaquettes an edge has a point in its middle, and the loop must pass through it.
    corners, middles = _corners(kept), _on_edges(kept, 2)
    owner, edge = np.nonzero(points.find(middles) >= 0)
    if len(owner):
        detours = np.stack([corners[owner, edge], middles[owner, edge], corners[owner, (edge + 1) % 4]], axis=1)
        np.add.at(kept_fluxes, owner, points.loops(detours)[0])
    turns = np.arccos(np.minimum(kept_returns, 1))
    return Tiling(corners[:, 0] / points.period, corners[:, 2] / points.period, kept_fluxes, turns)


class _Points:
    """The states at the corners of the plaquettes, each found once. Coordinates are whole multiples of a least step."""

    def __init__(self, bands: Bands, period: Array, budget: int) -> None:
        self.bands, self.period, self.budget = bands, period, budget
        states, self.gaps = bands.solve(np.zeros((1, 2)))
        self.states, self.keys, self.order = states, np.zeros(1, dtype=complex), np.zeros(1, dtype=int)
        self.batch = max(_BATCH // states.size, 8)

    def _keys(self, places: Array) -> Array:
        """Return s + it, since complex numbers sort as pairs do."""
        return places % self.period @ np.array([1, 1j])

    def find(self, places: Array) -> Array:
        """Return the index of each point, or -1 if it has not been added."""
        keys = self._keys(places)
        found = self.order[np.minimum(np.searchsorted(self.keys, keys, sorter=self.order), len(self.keys) - 1)]
        return np.where(self.keys[found] == keys, found, -1)

    def solved(self, points: Array) -> tuple[Array, Array]:
        """Return the states and gaps at reduced ``points``."""
        parts = [self.bands.solve(points[start : start + self.batch]) for start in range(0, len(points), self.batch)]
        return np.concatenate([states for states, _ in parts]), np.concatenate([gaps for _, gaps in parts])

    def add(self, places: Array) -> None:
        """Solve for the states at the points that are new."""
        keys = np.unique(self._keys(places[self.find(places) < 0]))
        if len(self.keys) + len(keys) > self.budget:
            raise UnresolvedError(f'{self.budget} k-points on one plane do not resolve the states near the gap')
        if len(keys):
            states, gaps = self.solved(np.column_stack([keys.real, keys.imag]) / self.period)
            self.states, self.gaps = np.concatenate([self.states, states]), np.concatenate([self.gaps, gaps])
            self.keys = np.concatenate([self.keys, keys])
            self.order = np.argsort(self.keys)

    def at(self, places: Array) -> Array:
        """Return the cell-periodic states at points that have been added."""
        return self.bands.cell_periodic(places / self.period, self.states[self.find(places)])

    def loops(self, places: Array) -> Array:
        """Return -arg det W, Im tr W and the least eigenvalue of (W + W†)/2 for polygons (n, corners, 2)."""
        parts = []
        for start in range(0, len(places), self.batch // 4):
            states = self.at(places[start : start + self.batch // 4]).swapaxes(0, 1)
            loops = reduce(np.matmul, dagger(states) @ np.roll(states, -1, axis=0))
            least = np.linalg.eigvalsh(loops + dagger(loops))[:, 0] / 2
            parts.append([-np.angle(np.linalg.det(loops)), np.trace(loops, axis1=1, axis2=2).imag, least])
        return np.concatenate(parts, axis=1)


def _hide_valleys(points: _Points, corners: Array, marks: Array, states: Array, gaps: Array) -> Array:
    """Return which plaquettes hold a valley whose states or gap are unlike those at their first corner."""
    inside = ((corners[:, None, 0] <= marks) & (marks <= corners[:, None, 2])).all(axis=-1)
    owner, mark = np.nonzero(inside)
    hiding = np.zeros(len(corners), dtype=bool)
    if len(owner):
        first = corners[owner, 0]
        links = dagger(points.at(first)) @ points.bands.cell_periodic(marks[mark] / points.period, states[mark])
        unlike = np.linalg.eigvalsh(links @ dagger(links))[:, 0] < MIN_RETURN
        hiding[owner[unlike | (points.gaps[points.find(first)] > MAX_GAP_RATIO * gaps[mark])]] = True
    return hiding


def _corners(plaquettes: Array) -> Array:
    """Return the corners, anticlockwise, of plaquettes that are given as rows (s, t, side)."""
    return plaquettes[:, None, :2] + plaquettes[:, None, 2:] * _CORNERS


def _on_edges(plaquettes: Array, quarters: int) -> Array:
    """Return the points that lie so many quarters along each edge."""
    corners = _corners(plaquettes)
    return corners + (np.roll(corners, -1, axis=1) - corners) * quarters // 4


def _quarters(plaquettes: Array) -> Array:
    """Return the four parts of each plaquette."""
    if (plaquettes[:, 2] <= 4).any():
        raise UnresolvedError('the states jump between k-points that are less than 10⁻⁷ of the zone apart')
    halved = plaquettes // [1, 1, 2]
    return np.column_stack([_corners(halved).reshape(-1, 2), halved[:, 2].repeat(4)])
