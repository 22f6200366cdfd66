"""The integral of the Chern-Simons density over the zone, with guards against peaks that the points could miss."""

from dataclasses import dataclass

import numpy as np

from ...numerics.cubature import ORDER, Boxes, Cubature
from ...numerics.linalg import Array
from .density import ProjectedGauge, grid_points
from .gauge import DESCENTS, least_singular_value
from .points import ZoneSample, resolving_boxes, turning_angles

#: The most that a state may turn across one box, in rad. A peak that lies between a box's points makes it turn more.
_ANGLE = 3.5
#: Half the tolerance is sought for as long as less than this share of the budget is spent.
_CHEAP = 0.2
_BOX_POINTS = ORDER**3


@dataclass(frozen=True)
class Integral:
    """θ/π, not yet taken modulo 2, its error, and the least singular value of V† g near the points."""

    value: float
    error: float
    singular: float


def integrate(gauge: ProjectedGauge, sample: ZoneSample, tolerance: float, budget: int) -> Integral:
    """Refine until the error is below ``tolerance``, or ``budget`` k-points are spent.

    The error is infinite as long as the states turn too far across any box. A narrow valley holds a finite part of θ,
    while a short way from it the density may show nothing at all.
    """
    integrand = _Integrand(gauge)
    octants, angle = Boxes.regular(np.full(3, 2), np.zeros(3)), _ANGLE
    most = max(budget // _BOX_POINTS, len(octants))
    while len(boxes := resolving_boxes(octants, sample.kpoints, sample.rates, angle)) > most:
        angle *= 1.5
    cubature = Cubature(integrand, boxes)

    resolved = sample.complete and angle == _ANGLE
    while resolved:
        left = most - integrand.boxes
        kpoints, rates = integrand.fast
        if len(kpoints):
            wide = turning_angles(cubature.boxes, kpoints, rates).max(axis=1) > _ANGLE
            parts = resolving_boxes(cubature.boxes[wide], kpoints, rates, _ANGLE)
            resolved = len(parts) <= left
            if resolved:
                cubature.subdivide(wide, parts)
        elif left < 2 or cubature.error < (tolerance / 2 if integrand.boxes < _CHEAP * most else tolerance):
            break
        else:
            cubature.refine(left // 2)
    return Integral(cubature.value, cubature.error if resolved else np.inf, integrand.least_singular_value())


class _Integrand:
    """The density at the Gauss points of boxes. It notes where states turn too fast, and where V† g is smallest."""

    def __init__(self, gauge: ProjectedGauge) -> None:
        self._gauge = gauge
        #: The number of boxes evaluated so far.
        self.boxes = 0
        #: The points of the last call that were too fast for their boxes, and their rates.
        self.fast: tuple[Array, Array] = np.empty((0, 3)), np.empty((0, 3))
        self._smallest: list[tuple[Array, Array]] = []

    def __call__(self, boxes: Boxes) -> Array:
        self.boxes += len(boxes)
        grids = boxes.gauss_points()
        kpoints, values = grid_points(grids), self._gauge.on(grids)
        fast = (values.rates * np.repeat(boxes.widths, _BOX_POINTS, axis=0)).max(axis=1) > _ANGLE
        self.fast = kpoints[fast], values.rates[fast]
        lowest = values.singular.reshape(len(boxes), -1).argmin(axis=1) + _BOX_POINTS * np.arange(len(boxes))
        self._smallest.append((kpoints[lowest], values.singular[lowest]))
        return values.density

    def least_singular_value(self) -> float:
        """Return the least singular value that a descent finds from the points where it was smallest."""
        kpoints, values = map(np.concatenate, zip(*self._smallest, strict=True))
        return least_singular_value(self._gauge, kpoints[values.argsort(kind='stable')[:DESCENTS]])
