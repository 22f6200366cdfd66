"""The Chern numbers and Z₂ indices of a model, from the coordinate planes of its zone."""

from dataclasses import replace

import numpy as np

from ..model.symmetrization import ModelSymmetry
from ..numerics.linalg import Array
from ..reasons import Reason
from ..symmetry.magnetism import is_magnet
from ..symmetry.space_group import IDENTITY
from .indices import HalfPlane, Topology, why_no_pairs, with_chern, with_z2
from .planes import ZonePlane, chern_number
from .tiling import Tiling, UnresolvedError

_CURE = 'the bands may touch where the search for the gap did not look'
#: Phases that differ by less than this, in rad, are plainly a pair.
_PAIRED = 0.1


def invariant_planes(periodic: tuple[bool, ...]) -> list[tuple[int, float]]:
    """Return the coordinate planes that time reversal leaves in place: the axis of the fixed k, and its value."""
    return (
        [(axis, height) for axis in range(3) for height in (0, 0.5)] if all(periodic) else [(periodic.index(False), 0)]
    )


def zone_indices(symmetry: ModelSymmetry) -> Topology:
    """Return the invariants of the symmetrised model, in its reduced cell."""
    check, model, reversal = symmetry.check, symmetry.check.model, symmetry.reversal
    planes = [
        ZonePlane(model, height * IDENTITY[axis], IDENTITY[[(axis + 1) % 3, (axis + 2) % 3]], check.valleys)
        for axis, height in invariant_planes(model.crystal.pbc)
    ]
    mesh = np.max([plane.shape @ plane.periods for plane in planes], axis=0)
    result = Topology(mesh=np.maximum(mesh, 1).tolist(), direct_gap=check.gap)
    half = reversal.in_hoppings
    try:
        tilings = [plane.tiling(half=half) for plane in planes]
        flows = tuple(plane.flow(tiling) for plane, tiling in zip(planes, tilings, strict=True))
        result = replace(result, flows=flows, max_flux=max(float(abs(tiling.fluxes).max()) for tiling in tilings))
        numbers = [0 if half else chern_number(tiling) for tiling in tilings]
        result = with_chern(result, [numbers[first : first + 2] for first in range(0, len(numbers), 2)], _CURE)
        if result.chern is None or any(result.chern):
            return result
        if not reversal.kramers:
            if is_magnet(model.crystal):  # The bands of an antiferromagnet can still come in pairs.
                return replace(result, reason=Reason.MAGNET())
            if reversal.splitting < check.rounding:
                reason = Reason.OTHER_PAIRS()
            else:
                reason = Reason.UNPAIRED(splitting=f'{reversal.splitting:.2g} eV')
            return replace(result, reason=why_no_pairs(model.occupied, model.has_spinors) or reason)
        halves = [_half(plane, one if half else None) for plane, one in zip(planes, tilings, strict=True)]
    except UnresolvedError as error:
        return replace(result, chern=None, reason=Reason.UNRESOLVED(cause=error), too_coarse=True)
    return with_z2(result, halves, _CURE)


def _half(plane: ZonePlane, tiling: Tiling | None) -> HalfPlane:
    """Return half of a plane, with the Wilson loops that come most nearly in pairs.

    Z₂ depends neither on their direction nor on where the orbitals lie. In a basis that time reversal does not map on
    itself, the splitting of the pairs depends on both.
    """
    best = plane.half(tiling or plane.tiling(half=True))
    gathered = replace(plane.model, centres=0 * plane.model.centres)
    for model, order in ((plane.model, -1), (gathered, 1), (gathered, -1)):
        if best.splitting > _PAIRED:
            other = replace(plane, model=model, periods=plane.periods[::order])
            best = min(best, other.half(other.tiling(half=True)), key=lambda half: half.splitting)
    return best


def chern_vector(topology: Topology, periodic: tuple[bool, ...]) -> Array:
    """Return the Chern numbers across the three axes, also for a layer."""
    return np.array(topology.chern) * (1 if all(periodic) else np.logical_not(periodic))
