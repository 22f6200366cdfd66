"""Whether bands whose spin-orbit coupling was added to scalar states can stand for those of spinors."""

from dataclasses import dataclass

import numpy as np

from ..fit.accuracy import EDGE
from ..numerics.linalg import Array
from ..reasons import Reason
from ..tolerances import TOLERANCES

#: Spinors are computed at the bottom of so many of the model's valleys, with so many bands above the occupied ones.
VALLEYS, EMPTY_BANDS = 2, 6


@dataclass(frozen=True)
class Confirmation:
    """What spinors on the same density say.

    :param error: the largest difference of a level at a gap, or within `EDGE` of the band edges, in eV.
    :param doubt: why the phase may be another with spinors throughout.
    """

    error: float
    doubt: str | None = None


def is_plain_metal(overlap: float | None) -> bool:
    """Return whether bands overlap by so many eV that no error of the added coupling can make them less of a metal."""
    return overlap is not None and overlap > TOLERANCES.metal_overlap + TOLERANCES.unchecked_coupling


def confirm(
    added: Array,
    spinor: Array,
    occupied: int,
    overlap: float,
    touch_on_mesh: bool,
    metal_indices: bool = False,
    depth: float = 0.0,
) -> Confirmation:
    """Compare the two sets of energies, each from the lowest band, with the shape (k, bands).

    :param overlap: how far the occupied bands reach into the empty ones anywhere in the zone, in eV.
    :param touch_on_mesh: whether the first point is one of the mesh at which the bands touch. If spinors touch there
        too, symmetry is the cause, and only the order of the levels is in question.
    :param metal_indices: whether the gap matters in a metal too.
    :param depth: that of the model's `firmest_crossing`.
    """
    size = min(added.shape[1], spinor.shape[1])
    added, spinor = added[:, :size], spinor[:, :size]
    near = (spinor > spinor[:, occupied - 1].max() - EDGE) & (spinor < spinor[:, occupied].min() + EDGE)
    near[:, occupied - 1 : occupied + 1] = True
    error = float(np.nanmax(abs(added - spinor)[near]))
    margin = 2 * (error + TOLERANCES.scalar_density)  # Each of the two levels at a gap can move by that much.
    figures = {'error': 1000 * error, 'margin': 1000 * margin}

    if overlap > 0 and abs(overlap - TOLERANCES.metal_overlap) < margin:
        return Confirmation(error, Reason.SOC_NEARLY_METAL(overlap=overlap, **figures))
    if overlap > TOLERANCES.metal_overlap and not metal_indices:
        return Confirmation(error)
    if depth > margin:
        return Confirmation(error)
    gaps = [float((levels[:, occupied] - levels[:, occupied - 1]).min()) for levels in (added, spinor)]
    if touch_on_mesh and max(gaps) < TOLERANCES.touching:
        distances = abs(spinor[0] - spinor[0, occupied])
        nearest = float(distances[distances > TOLERANCES.touching].min(initial=np.inf))
        return Confirmation(error, None if nearest > margin else Reason.SOC_ORDER(distance=1000 * nearest, **figures))
    if gaps[0] < TOLERANCES.touching:
        return Confirmation(error, Reason.SOC_NODE())
    return Confirmation(error, None if min(gaps) > margin else Reason.SOC_NARROW(gap=1000 * min(gaps), **figures))
