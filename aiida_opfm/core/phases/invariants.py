"""The invariants of a model with a gap, each checked against the others."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..numerics.linalg import Array
from ..numerics.threads import serial_blas
from ..tight_binding.model import TightBindingModel
from ..topology.invariants import Flow, Topology
from ..topology.tiling import UnresolvedError
from .planes import Plane, chern_number
from .sites import in_reduced_cell


@dataclass(frozen=True)
class MirrorPlane:
    """A plane of the zone that a mirror leaves in place."""

    normal: list[int]
    offset: float
    number: int


@dataclass(frozen=True)
class ModelInvariants:
    """The invariants of a model's occupied bands."""

    topology: Topology
    time_reversal: bool = False
    parities: list[dict[str, Any]] | None = None
    z4: int | None = None
    mirror_chern: list[MirrorPlane] | None = None
    conflict: str | None = None
    notes: tuple[str, ...] = ()


@serial_blas
def model_invariants(model: TightBindingModel, valleys: Array, gap: float) -> ModelInvariants:
    """Return the invariants of a model whose least direct gap is ``gap``, in eV."""
    pbc = model.crystal.pbc
    result = Topology(mesh=[12 if flag else 1 for flag in pbc], direct_gap=gap)
    if sum(pbc) < 2:
        return ModelInvariants(replace(result, reason='these invariants need two or three periodic directions'))
    model, transform = in_reduced_cell(model)
    valleys = np.reshape(valleys, (-1, 3)) @ transform.T
    basis, unit = np.rint(np.linalg.inv(transform).T).astype(int), np.eye(3, dtype=int)
    planes = [
        Plane(model, height * unit[axis], unit[[(axis + 1) % 3, (axis + 2) % 3]], valleys)
        for axis in (range(3) if all(pbc) else [pbc.index(False)])
        for height in ((0, 0.5) if all(pbc) else (0,))
    ]
    try:
        tilings = [plane.tiling() for plane in planes]
        chern = [chern_number(tiling) for tiling in tilings]
        flows = []
        for plane, tiling in zip(planes, tilings, strict=True):
            steps, centres = plane.flow(tiling)
            flows.append(Flow(plane.origin @ basis, *plane.periods @ basis, centres, steps))
        result = replace(result, chern=(chern[::2] @ basis).tolist() if all(pbc) else chern, flows=tuple(flows))
        if any(chern) or model.occupied % 2 or not model.has_spinors:
            return ModelInvariants(replace(result, reason='Z₂ needs spinors in Kramers pairs'))
        z2, splittings = zip(*(plane.z2(plane.tiling(half=True)) for plane in planes), strict=True)
    except UnresolvedError as error:
        return ModelInvariants(replace(result, reason=str(error), too_coarse=True))
    if max(splittings) > 0.05:
        return ModelInvariants(replace(result, reason='Z₂ does not apply: time reversal is broken'))
    indices = [(z2[0] + z2[1]) % 2, *(z2[1::2] @ basis % 2).tolist()] if all(pbc) else list(z2)
    return ModelInvariants(replace(result, z2=indices), True)
