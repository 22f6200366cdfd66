"""The direct gap of a model as a function of k, with its slopes and its local minima."""

import itertools
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy

from ..lattice.crystal import reduction
from ..model.hamiltonian import RealSeries, batches
from ..model.tight_binding import TightBindingModel
from ..numerics.descent import descend
from ..numerics.linalg import Array, dagger
from ..numerics.threads import in_parts

#: A gap in eV that is not worth narrowing any further.
CLOSED = 1e-9
#: Newton's method for a node ends below this gap in eV, or after this many steps that leave over that share of the gap.
_ROUNDING, _PATIENCE, _STALLED = 1e-13, 4, 0.8
#: This many bands on each side of the gap are asked whether they could close it nearby.
WINDOW = 4
#: From this many orbitals on, it is quicker to solve for the states near the gap alone, one matrix at a time.
_PARTIAL = 40
#: The farthest from a valley that its shape is probed by default, in units of the zone's size.
_NEARBY = 0.03


class DirectGap:
    """The gap above a model's occupied bands.

    A *point* is a Cartesian wave vector in 1/Å, with one component for each of the d periodic directions.

    :ivar vectors: the shortest basis of the reciprocal lattice, as points, shape (d, d).
    :ivar size: the side of a cube as large as the Brillouin zone, in 1/Å.
    """

    def __init__(self, model: TightBindingModel) -> None:
        self.model, periodic = model, np.array(model.crystal.pbc)
        cell = model.crystal.cell * periodic[:, None]
        self.dimension = int(periodic.sum())
        frame = np.eye(3) if periodic.all() else np.linalg.qr(cell[periodic].T)[0]
        self._to_reduced = (cell @ frame).T / (2 * np.pi)
        self._to_points = np.linalg.pinv(self._to_reduced)
        padded = np.eye(3)
        padded[: self.dimension, : self.dimension] = self._to_points[periodic]
        shortest = reduction(padded, tuple(axis < self.dimension for axis in range(3))) @ padded
        self.vectors = shortest[: self.dimension, : self.dimension]
        self.size = float(abs(np.linalg.det(self.vectors)) ** (1 / self.dimension))
        self._translations = np.array(list(itertools.product((0, -1, 1), repeat=self.dimension))) @ self.vectors

    @cached_property
    def series(self) -> RealSeries:
        """The model's H(k)."""
        return RealSeries(self.model.hamiltonian)

    def reduced(self, points: Array) -> Array:
        """Return the k-points in the model's reciprocal vectors."""
        return points @ self._to_reduced

    def points(self, kpoints: Array) -> Array:
        """Return the points that reduced ``kpoints`` stand for."""
        return kpoints @ self._to_points

    def shortest(self, points: Array) -> Array:
        """Return each point's copy in the first Brillouin zone."""
        rough = points - np.rint(points @ np.linalg.inv(self.vectors)) @ self.vectors
        lengths = np.linalg.norm(rough[..., None, :] + self._translations, axis=-1)
        return rough + self._translations[(lengths / self.size).round(5).argmin(axis=-1)]

    def edges(self, points: Array, count: int = 1) -> Array:
        """Return the ``count`` highest occupied and lowest empty levels, as far as the model has them."""
        return self.model.hamiltonian.energies(self.reduced(points))[:, self._near_gap(count)]

    def gaps(self, points: Array) -> Array:
        """Return the direct gap in eV."""
        return np.diff(self.edges(points))[:, 0]

    def occupied_states(self, points: Array) -> Array:
        """Return the occupied eigenvectors, shape (points, orbitals, occupied)."""
        return self._solved(points, slice(0, self.model.occupied), lambda _, levels, states: (states,))[0]

    def levels_and_slopes(self, points: Array, bands: slice) -> tuple[Array, ...]:
        """Return some bands, and their gradients by Hellmann and Feynman, shape (points, bands, d)."""

        def slopes(kpoints: Array, levels: Array, states: Array) -> tuple[Array, Array]:
            return levels, np.einsum(
                'pann->pna', self.series.gradient_between(kpoints, states)
            ).real @ self._to_reduced.T

        return self._solved(points, bands, slopes)

    def squared_gaps(self, points: Array) -> tuple[Array, Array]:
        """Return the square of the gap, which is smooth also at a node, and its gradient."""
        levels, slopes = self.levels_and_slopes(points, self._near_gap(1))
        gaps = levels[:, 1] - levels[:, 0]
        return gaps**2, 2 * gaps[:, None] * (slopes[:, 1] - slopes[:, 0])

    def approaches(self, points: Array, steps: Array) -> tuple[Array, ...]:
        """Return the `edges`, the distances between the bands near the gap, and how far those can shrink nearby.

        :param steps: half the sides of the box around each point, shape (d, d).
        :return: the last two have the shape (points, pairs of an occupied and an empty band). The approach is that of
            two bands in first order of k·p theory, Σ_i √((v_cc - v_vv)² + 4|v_cv|²) with v = step_i·∇H.
        """
        window = self._near_gap(WINDOW)
        below = self.model.occupied - window.start
        centres = self.model.centres @ np.linalg.inv(self.model.crystal.cell)
        offsets = 2 * np.pi * self.reduced(steps) @ centres.T

        def approach(kpoints: Array, levels: Array, states: Array) -> tuple[Array, Array, Array]:
            distances = levels[:, None, below:] - levels[:, :below, None]
            velocities = np.einsum('sa,pamn->psmn', self.reduced(steps), self.series.gradient_between(kpoints, states))
            # With i[H, r] the velocity does not depend on which cell an orbital is counted to.
            positions = dagger(states)[:, None] @ (offsets[..., None] * states[:, None])
            velocities += 1j * (levels[:, :, None] - levels[:, None])[:, None] * positions
            slopes = np.einsum('psnn->psn', velocities).real
            differences = slopes[..., None, below:] - slopes[..., :below, None]
            sums = np.hypot(differences, 2 * abs(velocities[..., :below, below:])).sum(axis=1)
            return levels[:, below - 1 : below + 1], distances.reshape(len(levels), -1), sums.reshape(len(levels), -1)

        return self._solved(points, window, approach)

    def minima(self, starts: Array, reach: Array | float) -> tuple[Array, Array]:
        """Return the local minimum near each start, and the gap there. ``reach`` is the longest first step."""
        reach = np.broadcast_to(reach, len(starts))
        return self._towards_nodes(descend(lambda points, _: self.squared_gaps(points), starts, reach, CLOSED**2)[0])

    def passes(self, points: Array, move: Array, floor: float) -> Array:
        """Return the least gap near each point in the plane across a ``move``, or else some gap below ``floor``."""
        length = np.linalg.norm(move)
        across = np.eye(self.dimension) - np.outer(move, move) / length**2

        def squared_gaps(points: Array, _: Array) -> tuple[Array, Array]:
            values, gradients = self.squared_gaps(points)
            return values, gradients @ across

        ends, squares = descend(squared_gaps, points, np.full(len(points), length / 8), floor**2)
        return np.where(np.linalg.norm(ends - points, axis=1) < length / 2, np.sqrt(squares), np.inf)

    def axes(self, point: Array, rise: float, longest: float | None = None) -> Array:
        """Return the principal axes of a valley as rows, each as long as it takes gap² to grow by ``rise``²."""
        probes = 1e-4 * self.size * np.eye(self.dimension)
        hessian = self.squared_gaps(point + probes)[1] - self.squared_gaps(point - probes)[1]
        return self.scaled(point, np.linalg.eigh(hessian + hessian.T)[1].T, rise, longest)

    def scaled(self, point: Array, directions: Array, rise: float, longest: float | None = None) -> Array:
        """Return unit ``directions``, each made as long as it takes gap² to grow by ``rise``² from the point."""
        lengths = (longest or _NEARBY * self.size) * 2.0 ** np.arange(-14, 1)
        moves = (lengths[:, None, None] * directions).reshape(-1, self.dimension)
        growth = (self.gaps(point + moves) ** 2 + self.gaps(point - moves) ** 2) / 2 - self.gaps(point[None]) ** 2
        rises = np.sqrt(np.maximum.accumulate(np.maximum(growth, 0).reshape(len(lengths), -1)))
        return np.array([np.interp(rise, column, lengths) for column in rises.T])[:, None] * directions

    def _towards_nodes(self, starts: Array) -> tuple[Array, Array]:
        """Return the best points, and their gaps, of Newton's method for d(k) = 0, where the two bands have H = d·σ.

        A descent on the gap crawls along the bent floor of the valley around a node of charge n. Each of these steps
        leaves 1 - 1/n of the way. From the bottom of an open valley the first step leads far away, and is the last.
        """
        points, best, least = starts.copy(), starts.copy(), np.full(len(starts), np.inf)
        going, idle, last = np.arange(len(starts)), np.zeros(len(starts), dtype=int), least.copy()
        while len(going):
            gaps, jacobians = self._solved(points[going], self._near_gap(1), self._two_bands)
            idle[going] += gaps > _STALLED * last[going]
            last[going] = gaps
            better = gaps < least[going]
            best[going[better]], least[going[better]] = points[going[better]], gaps[better]
            points[going] -= np.linalg.pinv(jacobians, 1e-12)[..., 0] * gaps[:, None]
            nearby = np.linalg.norm(points[going] - starts[going], axis=1) < _NEARBY * self.size
            going = going[nearby & (gaps > _ROUNDING) & (idle[going] < _PATIENCE)]
        return best, least

    def _two_bands(self, kpoints: Array, levels: Array, states: Array) -> tuple[Array, Array]:
        """Return the gaps 2|d| and the slopes of 2d, shape (points, 3, d), with the first component along d."""
        slopes = self.series.gradient_between(kpoints, states)
        along, across = (slopes[..., 1, 1] - slopes[..., 0, 0]).real, 2 * slopes[..., 0, 1]
        return np.diff(levels)[:, 0], np.stack([along, across.real, across.imag], axis=1) @ self._to_reduced.T

    def _near_gap(self, count: int) -> slice:
        return slice(max(self.model.occupied - count, 0), min(self.model.occupied + count, len(self.model.centres)))

    def _solved(
        self, points: Array, bands: slice, use: Callable[[Array, Array, Array], tuple[Array, ...]]
    ) -> tuple[Array, ...]:
        """Return what ``use`` makes of each batch of reduced k-points, with the levels and states of some bands."""
        size, series = len(self.model.centres), self.series

        def solve(kpoints: Array) -> tuple[Array, Array]:
            matrices = series.at(kpoints)
            if size < _PARTIAL or 3 * (bands.stop - bands.start) > size or not len(kpoints):
                levels, states = np.linalg.eigh(matrices)
                return levels[:, bands], states[..., bands]
            subset = bands.start, bands.stop - 1
            solved = [scipy.linalg.eigh(one, subset_by_index=subset, check_finite=False) for one in matrices]
            return np.array([one[0] for one in solved]), np.array([one[1] for one in solved])

        def in_batches(kpoints: Array) -> tuple[Array, ...]:
            parts = [use(batch, *solve(batch)) for batch in batches(self.model.hamiltonian, kpoints)]
            return tuple(map(np.concatenate, zip(*parts, strict=True)))

        return in_parts(in_batches, self.reduced(points), size)
