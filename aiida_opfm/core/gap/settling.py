"""Having DFT settle a gap that is small beside the model's error.

Near a minimum the square of the gap is a quadric, so ten points (six in a layer) give a Newton step. They lie along the
axes of the model's valley, and draw together from round to round. A node that symmetry holds is first sought on its
line, with three points: across the line the gap may open quadratically, and then Newton's steps lead away from it.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..lattice.mesh import tidy_kpoint
from ..model.tight_binding import TightBindingModel
from ..numerics.linalg import Array
from ..numerics.threads import serial_blas
from ..tolerances import TOLERANCES
from .crossings import Crossing
from .direct_gap import DirectGap
from .search import GapSearch, Valley

#: The most rounds for a valley.
_ROUNDS = 6
#: So many of the model's nodes are tried before any other valley.
_FIRST_NODES = 2
#: A gap is settled when the next step would narrow it by less than this share.
_SETTLED = 0.1
#: The points of a round lie this much closer together than the bottom of the valley may be far from them.
_CLOSER = 0.1
#: The longest step, in units of the zone's size.
_LONGEST_STEP = 0.03
#: A descent that has gained nothing in so many rounds goes back to its best point, and draws together by this factor.
_STALLED, _BACK = 2, 0.3
#: From then on it ignores any direction with less than this share of the curvature that the model led it to expect.
_FLAT = 0.1


@dataclass(frozen=True)
class ComputedGap:
    """The least gap that DFT has found in one valley of a model.

    :param start: the bottom of the model's valley, and ``kpoint`` that of this gap, in reduced coordinates.
    :param settled: whether it is the bottom of the valley in DFT, or as good as closed.
    """

    start: list[float]
    kpoint: list[float]
    gap: float
    settled: bool

    def belongs_to(self, valley: Valley) -> bool:
        """Return whether it was computed for this valley."""
        differences = valley.kpoints - self.start
        return bool(abs(differences - differences.round()).max(axis=1).min() < 1e-3)


def valleys_in_doubt(search: GapSearch, largest_error: float) -> list[Valley]:
    """Return the valleys whose gap the model alone cannot vouch for."""
    return [valley for valley in search.valleys if valley.gap < TOLERANCES.doubt * largest_error]


@serial_blas
def settle(
    model: TightBindingModel,
    search: GapSearch,
    largest_error: float,
    rounds: Sequence[Array],
    crossing: Crossing | None = None,
) -> tuple[list[ComputedGap], Array]:
    """Return what the rounds so far have shown, and the reduced k-points of the next one: none, if it is not needed.

    :param rounds: the computed gaps at the points that this function has returned before, in their order.
    """
    direct_gap, results, begun = DirectGap(model), iter(rounds), dict[Valley, _Descent]()
    kpoints = np.empty((0, 3))
    for descents in _rounds(direct_gap, search, largest_error, crossing):
        if (gaps := next(results, None)) is None:
            kpoints = np.vstack([direct_gap.reduced(descent.points()) for descent in descents])
            break
        for descent, share in zip(descents, np.split(gaps, len(descents)), strict=True):
            descent.advance(share)
            begun[descent.valley] = descent
        if any(descent.gap < TOLERANCES.touching for descent in descents):
            break
    return [descent.result() for descent in begun.values()], kpoints


def _rounds(
    direct_gap: DirectGap, search: GapSearch, largest_error: float, crossing: Crossing | None
) -> Iterator[list['_Descent']]:
    """Yield the descents that share each round, which the caller advances."""
    # One confirmed node decides the matter, and then the others and the open valleys are not worth their time.
    first = search.closed[:_FIRST_NODES]
    others = max(search.closed, valleys_in_doubt(search, largest_error), key=len)[len(first) :]
    held = [search.valleys[crossing.valley]] if crossing and crossing.depth > largest_error else []
    for valleys, line in ((held, crossing), (first, None), (others, None)):
        descents = [_Descent(direct_gap, valley, largest_error, line) for valley in valleys]
        for _ in range(_ROUNDS):
            if descents := [descent for descent in descents if not descent.settled]:
                yield descents


class _Descent:
    """Newton's method on gap² in one valley. Its points lie where gap² should be ``rise``² above that at the centre.

    A flat valley that bends, as around a nodal ring that the coupling has opened, is no quadric: each step along it
    leaves its floor. There the descent stalls, and then only looks for that floor.
    """

    def __init__(self, direct_gap: DirectGap, valley: Valley, largest_error: float, line: Crossing | None) -> None:
        self.direct_gap, self.valley = direct_gap, valley
        self.centre = self.best = direct_gap.points(np.array(line.kpoint) if line else valley.kpoints[0])
        self.rise = max(valley.gap / 2, _CLOSER * largest_error)
        if line:
            direction = direct_gap.points(np.array([line.direction]))
            self.axes = direct_gap.scaled(self.centre, direction / np.linalg.norm(direction), self.rise)
        else:
            self.axes = direct_gap.axes(self.centre, self.rise)
        self.gap, self.settled, self.stalled, self.history = np.inf, False, False, [np.inf] * _STALLED
        units = np.eye(len(self.axes))
        diagonals = [(one + other) / 2**0.5 for one, other in itertools.combinations(units, 2)]
        self.stencil = np.array([0 * units[0], *units, *-units, *diagonals])

    def points(self) -> Array:
        return self.centre + self.stencil @ self.axes

    def advance(self, gaps: Array) -> None:
        if gaps.min() < self.gap:
            self.gap, self.best = float(gaps.min()), self.points()[gaps.argmin()]
        gradient, hessian = _quadric(self.stencil, gaps**2)
        curvatures, directions = np.linalg.eigh(hessian)
        if self.stalled:
            steep = curvatures > _FLAT * 2 * self.rise**2
            curvatures, directions = curvatures[steep], directions[:, steep]
        # A flat or concave direction has no bottom: go downhill along it, as far as the step may go.
        step = -directions @ (gradient @ directions / np.maximum(curvatures, 0.01 * self.rise**2))
        length, longest = float(np.linalg.norm(step)), _LONGEST_STEP * self.direct_gap.size
        step *= longest / max(float(np.linalg.norm(step @ self.axes)), longest)
        expected = max(gaps[0] ** 2 + gradient @ step + step @ hessian @ step / 2, 0) ** 0.5
        # The fit's own error grows with the rise, so wide points cannot vouch for a narrow gap.
        trusted = length < 2 and self.rise < 4 * self.gap and curvatures.min(initial=0) > -0.01 * self.rise**2
        self.settled = self.gap < TOLERANCES.touching or (trusted and expected > (1 - _SETTLED) * self.gap)
        self.centre = self.centre + step @ self.axes
        shrinking = float(np.clip(max(expected / 2 / self.rise, _CLOSER**2 * length), _CLOSER, 1))
        expected_by_model = self.gap > self.valley.gap / TOLERANCES.agreement > TOLERANCES.touching
        if expected_by_model and not self.stalled and self.gap > (1 - _SETTLED) * self.history[-_STALLED]:
            self.stalled, self.centre, shrinking = True, self.best, _BACK
        self.history.append(self.gap)
        self.rise, self.axes = shrinking * self.rise, shrinking * self.axes

    def result(self) -> ComputedGap:
        start, kpoint = tidy_kpoint(self.valley.kpoints[0]), tidy_kpoint(self.direct_gap.reduced(self.best))
        return ComputedGap(start, kpoint, self.gap, bool(self.settled))


def _quadric(points: Array, values: Array) -> tuple[Array, Array]:
    """Return the gradient and the Hessian at the origin of the quadric through the ``values``."""
    dimension = points.shape[1]
    rows, columns = np.triu_indices(dimension)
    terms = np.hstack([np.ones((len(points), 1)), points, points[:, rows] * points[:, columns]])
    coefficients, hessian = np.linalg.solve(terms, values), np.zeros((dimension, dimension))
    hessian[rows, columns] = coefficients[dimension + 1 :]
    return coefficients[1 : dimension + 1], hessian + hessian.T
