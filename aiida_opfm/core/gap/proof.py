"""A proven lower bound on the direct gap over the whole zone, by branch and bound.

Boxes cover the irreducible part of the zone, and those with the lowest bounds are halved first. A box whose centre has
a narrower gap than the search has found shows a valley that the search has missed.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ..model.tight_binding import TightBindingModel
from ..numerics.linalg import Array
from ..numerics.threads import serial_blas
from .boxes import BoxBounds
from .direct_gap import DirectGap
from .search import GapSearch, with_more_valleys
from .wedge import Wedge

#: The budget is so many boxes, or fewer if their `_work` would add up to more than the second figure.
_BOXES, _WORK = 60_000, 4e9
#: The proof ends when its bound is this share of the least gap.
_AIM = 0.5
#: Around nodes, boxes are halved until their longest side is this share of the zone's. Then they are apart.
_AROUND_NODES = 1e-4
#: The most descents from the boxes that are left without a proof.
_STARTS = 40
#: A round halves as many boxes as have this many matrix elements at their centres, and this many boxes at most.
_ELEMENTS, _ROUND = 50_000, 256
_BOX = np.dtype([('centre', float, 3), ('depth', int), ('gap', float), ('interpolated', float), ('bound', float)])


@dataclass(frozen=True, eq=False)
class GapProof:
    """The outcome of a proof.

    :param search: the search that it began with, with any valleys that it has missed, and with the `bound`.
    :param boxes: how many were examined.
    """

    search: GapSearch
    boxes: int

    @property
    def bound(self) -> float | None:
        """The gap in eV is nowhere below this. It is ``None`` if the bands touch, or the budget ended too soon."""
        return self.search.bound


@serial_blas
def prove_gap(
    model: TightBindingModel,
    search: GapSearch,
    rotations: Array | None = None,
    asymmetry: float = 0.0,
    effort: float = 1.0,
) -> GapProof:
    """Return a positive lower bound on a model's direct gap, if the budget allows one.

    :param search: from `find_gap`. It says how high to aim, and the bound does not rest on it.
    :param rotations: a group of integer matrices that act on reduced k-points as ``k @ matrix``.
    :param asymmetry: a bound in eV on ‖H - H_s‖, for some H_s whose levels have those rotations exactly. The gaps of H
        at a point and at its image then differ by four times this at most.
    :param effort: a factor on the budget.
    """
    budget = effort * min(_BOXES, _WORK / _work(model))
    if search.closed or budget < len(model.hamiltonian.cells):  # The curvatures alone cost about a box for each cell.
        return GapProof(replace(search, bound=None), 0)
    direct_gap, loss = DirectGap(model), 0.0 if rotations is None else 4 * asymmetry
    if loss > _AIM * search.valleys[0].gap:
        rotations, loss = None, 0.0
    cover = _Cover(direct_gap, rotations)
    while cover.examined < budget:
        least = search.valleys[0].gap
        if loss > _AIM * least and not search.closed:  # A new valley is too narrow for that symmetry.
            return prove_gap(model, search, effort=effort * (1 - cover.examined / budget))
        aim = 0.0 if search.closed else min(_AIM * least + loss, (1 + _AIM) / 2 * least)
        halves = cover.halve(aim, _AROUND_NODES if search.closed else 0.0)
        if halves is None:
            break
        if not search.closed and halves['gap'].min(initial=np.inf) < (1 - 1e-3) * least:
            search = with_more_valleys(direct_gap, search, *cover.starts(halves, 1))
    bound = cover.bound - loss
    if bound > 0 and not search.closed:
        return GapProof(replace(search, bound=bound), cover.examined)
    if len(unproven := cover.boxes[cover.boxes['bound'] <= loss]):
        search = with_more_valleys(direct_gap, search, *cover.starts(unproven, _STARTS))
    return GapProof(replace(search, bound=None), cover.examined)


def _work(model: TightBindingModel) -> float:
    """Return what a box costs: its eigenvalues and products, and the Fourier sums."""
    cells, size, _ = model.hamiltonian.hoppings.shape
    return size**2 * (size + 40 + cells / 10)


class _Cover:
    """Boxes that cover the wedge.

    :ivar boxes: those whose bounds may still be too low.
    """

    def __init__(self, direct_gap: DirectGap, rotations: Array | None) -> None:
        self._vectors, self._dimension = direct_gap.vectors, direct_gap.dimension
        self._wedge, self._bounds = Wedge(direct_gap, rotations), BoxBounds(direct_gap)
        self._round = int(np.clip(_ELEMENTS / len(direct_gap.model.centres) ** 2, 1, _ROUND))
        self._sides, self._least_done, self.examined = [2 * self._wedge.reach], np.inf, 0
        self.boxes = np.array([((0, 0, 0), 0, np.inf, -np.inf, -np.inf)], dtype=_BOX)

    @property
    def bound(self) -> float:
        """The least bound of all boxes."""
        return float(self.boxes['bound'].min(initial=self._least_done))

    def halve(self, aim: float, finest: float) -> Array | None:
        """Halve the boxes with the lowest bounds, and return the halves; or ``None`` if none is below the ``aim``.

        The aim must never rise. Boxes with no side above ``finest`` are left as they are.
        """
        done = self.boxes['bound'] > aim
        self._least_done, self.boxes = self.boxes['bound'][done].min(initial=self._least_done), self.boxes[~done]
        wide = np.flatnonzero((np.max(self._sides, axis=1) > finest)[self.boxes['depth']])
        if not len(wide):
            return None
        # All boxes with no positive bound must be halved in the end, so those that seem to hold a node can go first.
        unproven = wide[self.boxes['bound'][wide] <= 0]
        wide, ranks = (unproven, self.boxes['interpolated']) if len(unproven) else (wide, self.boxes['bound'])
        chosen = wide[ranks[wide].argpartition(min(self._round, len(wide)) - 1)[: self._round]]
        parents = self.boxes[chosen]
        halves = np.concatenate([self._halves(parents[parents['depth'] == one]) for one in np.unique(parents['depth'])])
        self.boxes = np.concatenate([np.delete(self.boxes, chosen), halves])
        return halves

    def starts(self, boxes: Array, count: int) -> tuple[Array, Array]:
        """Return the centres with the narrowest gaps, as points that are no neighbours, and their boxes' sizes."""
        boxes = boxes[boxes['gap'].argsort()]
        points = boxes['centre'][:, : self._dimension] @ self._vectors
        sizes = np.linalg.norm(np.array(self._sides)[boxes['depth'], :, None] * self._vectors, axis=(1, 2))
        left, chosen = np.ones(len(boxes), dtype=bool), list[int]()
        while left.any() and len(chosen) < count:
            chosen.append(int(left.argmax()))
            left &= np.linalg.norm(points - points[chosen[-1]], axis=1) > 2 * sizes
        return points[chosen], sizes[chosen]

    def _halves(self, parents: Array) -> Array:
        """Return the parts of boxes of one depth, halved along the axes that add most to the error of their bounds."""
        depth = parents['depth'][0]
        if len(self._sides) == depth + 1:
            errors = self._bounds.curvatures * self._sides[depth] ** 2
            self._sides.append(self._sides[depth] / np.where(errors >= errors.max() / 2, 2, 1))
        sides = self._sides[depth + 1]
        moves = np.array(list(itertools.product(*({-one, one} for one in (self._sides[depth] - sides) / 2))))
        halves = parents.repeat(len(moves))
        halves['centre'][:, : self._dimension] += np.tile(moves, (len(parents), 1))
        halves = halves[self._wedge.meets(halves['centre'][:, : self._dimension], sides)]
        halves['depth'] += 1
        halves['gap'], halves['interpolated'] = self._bounds.examine(halves['centre'][:, : self._dimension], sides)
        halves['bound'] = np.maximum(halves['bound'], halves['interpolated'] - self._bounds.error(sides))
        self.examined += len(halves)
        return halves
