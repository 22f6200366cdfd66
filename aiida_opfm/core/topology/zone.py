"""The Chern numbers and Z₂ indices of a model, from the coordinate planes of its zone."""

from dataclasses import replace

import numpy as np

from ..model.symmetry_check import SymmetryCheck
from ..model.time_reversal import TimeReversal
from ..numerics.linalg import Array
from ..reasons import Reason
from ..symmetry.space_group import IDENTITY
from ..tolerances import TOLERANCES
from .indices import Topology, why_no_pairs, with_chern, with_z2
from .planes import ZonePlane, chern_number
from .tiling import UnresolvedError

_CURE = 'the bands may touch where the search for the gap did not look'


def invariant_planes(periodic: tuple[bool, ...]) -> list[tuple[int, float]]:
    """Return the coordinate planes that time reversal leaves in place: the axis of the fixed k, and its value."""
    return (
        [(axis, height) for axis in range(3) for height in (0, 0.5)] if all(periodic) else [(periodic.index(False), 0)]
    )


def zone_indices(check: SymmetryCheck, reversal: TimeReversal) -> Topology:
    """Return the invariants of a model in its own cell."""
    model = reversal.imposed_on(check.model)
    planes = [
        ZonePlane(model, height * IDENTITY[axis], IDENTITY[[(axis + 1) % 3, (axis + 2) % 3]], check.valleys)
        for axis, height in invariant_planes(model.crystal.pbc)
    ]
    mesh = np.max([plane.shape @ plane.periods for plane in planes], axis=0)
    result = Topology(mesh=np.maximum(mesh, 1).tolist(), direct_gap=check.gap)
    half = reversal.operator is not None
    try:
        tilings = [plane.tiling(half=half) for plane in planes]
        flows = tuple(plane.flow(tiling) for plane, tiling in zip(planes, tilings, strict=True))
        result = replace(result, flows=flows, max_flux=max(float(abs(tiling.fluxes).max()) for tiling in tilings))
        numbers = [0 if half else chern_number(tiling) for tiling in tilings]
        result = with_chern(result, [numbers[first : first + 2] for first in range(0, len(numbers), 2)], _CURE)
        if result.chern is None or any(result.chern):
            return result
        if not reversal.kramers:
            split = Reason.UNPAIRED(splitting=f'{reversal.splitting:.2g} eV')
            reason = Reason.OTHER_PAIRS() if reversal.splitting < TOLERANCES.touching else split
            return replace(result, reason=why_no_pairs(model.occupied, model.has_spinors) or reason)
        halves = [
            plane.half(one if half else plane.tiling(half=True)) for plane, one in zip(planes, tilings, strict=True)
        ]
    except UnresolvedError as error:
        return replace(result, chern=None, reason=Reason.UNRESOLVED(cause=error), too_coarse=True)
    fault = 'Kramers partners differ' if reversal.splitting > TOLERANCES.energy_splitting else 'time reversal is broken'
    return with_z2(result, halves, reversal.breaking, fault, _CURE)


def chern_vector(topology: Topology, periodic: tuple[bool, ...]) -> Array:
    """Return the Chern numbers across the three axes, also for a layer."""
    return np.array(topology.chern) * (1 if all(periodic) else np.logical_not(periodic))
