"""The Chern numbers and Z₂ indices of a model, from the coordinate planes of its zone."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..model.symmetry_check import IDENTITY, Sample
from ..model.tight_binding import TightBindingModel
from ..model.time_reversal import TimeReversal
from ..numerics.linalg import Array
from ..tolerances import TOLERANCES
from .on_mesh import Flow, Topology
from .planes import Plane, chern_number
from .tiling import Tiling, UnresolvedError

#: A coordinate plane: the axis along which k is fixed, and its value there.
Section = tuple[int, float]


@dataclass(frozen=True, eq=False)
class ZoneIndices:
    """The invariants as the user gets them, and plane by plane in the cell in which they were computed.

    :param planes: those that time reversal leaves in place.
    :param chern: the Chern number across each of the three axes.
    """

    topology: Topology
    planes: list[Section]
    chern: Array | None = None
    z2: dict[Section, int] | None = None
    conflicts: list[str] = field(default_factory=list)

    def z2_of_plane(self, vector: Array, offset: float) -> int | None:
        """Return Z₂ of the plane k·``vector`` = ``offset``, for a lattice vector that is no multiple of another."""
        if self.z2 is None:
            return None
        if len(self.planes) == 1:
            return self.z2[self.planes[0]]
        weak = int(vector @ [self.z2[axis, 0.5] for axis in range(3)])
        return (weak if offset else weak + self.z2[0, 0] + self.z2[0, 0.5]) % 2


def zone_indices(sample: Sample, reversal: TimeReversal, basis: Array) -> ZoneIndices:
    """Return the invariants of a model whose reciprocal vectors are the rows of ``basis`` in the user's."""
    model, gap, pbc = reversal.imposed_on(sample.model), sample.gap, sample.model.crystal.pbc
    sections = [(axis, height) for axis in range(3) for height in (0, 0.5)] if all(pbc) else [(pbc.index(False), 0.0)]
    planes = [
        Plane(model, height * IDENTITY[axis], IDENTITY[[(axis + 1) % 3, (axis + 2) % 3]], sample.valleys)
        for axis, height in sections
    ]
    mesh = np.max([plane.shape @ plane.periods for plane in planes], axis=0)
    result = ZoneIndices(Topology(mesh=np.maximum(mesh, 1).tolist(), direct_gap=gap), sections)
    half = reversal.operator is not None
    try:
        tilings = [plane.tiling(half=half) for plane in planes]
        flows = tuple(_flow(plane, tiling, basis) for plane, tiling in zip(planes, tilings, strict=True))
        result = _with(result, flows=flows, max_flux=max(float(abs(tiling.fluxes).max()) for tiling in tilings))
        result = _with_chern(result, [0 if half else chern_number(tiling) for tiling in tilings], basis)
        if result.chern is None:
            return result
        if result.chern.any():
            return _with(result, reason='Z₂ does not apply: time reversal is broken, as the Chern number shows')
        if not reversal.kramers:
            return _with(result, reason=_without_z2(model, reversal))
        found = [plane.z2(one if half else plane.tiling(half=True)) for plane, one in zip(planes, tilings, strict=True)]
    except UnresolvedError as error:
        reason = f'{error}, so the bands may touch: look at them near the least gap'
        return replace(_with(result, chern=None, reason=reason, too_coarse=True), chern=None)

    splitting = max(splitting for _, splitting in found)
    result = _with(result, kramers_splitting=splitting)
    if splitting > min(TOLERANCES.phase_splitting, np.pi / model.occupied):
        return _with(
            result, reason=f'Z₂ does not apply: time reversal is broken (partners differ by {splitting:.2f} rad)'
        )
    if reversal.breaking > TOLERANCES.energy_splitting:
        fault = (
            'Kramers partners differ' if reversal.splitting > TOLERANCES.energy_splitting else 'time reversal is broken'
        )
        note = f'{fault} by {1000 * reversal.breaking:.0f} meV, against a gap of {gap:.3f} eV'
        result = _with(result, reason=f'{note}: Z₂ is that of the nearest bands with time reversal')
    return _with_z2(result, [index for index, _ in found], basis)


def _with(result: ZoneIndices, **changes: Any) -> ZoneIndices:
    return replace(result, topology=replace(result.topology, **changes))


def _flow(plane: Plane, tiling: Tiling, basis: Array) -> Flow:
    steps, centres = plane.flow(tiling)
    along, loop = plane.periods @ basis
    return Flow(plane.origin @ basis, along, loop, centres, steps)


def _with_chern(result: ZoneIndices, numbers: list[int], basis: Array) -> ZoneIndices:
    """Add the Chern numbers of the planes, if parallel ones agree."""
    if len(numbers) == 1:
        return replace(_with(result, chern=numbers), chern=numbers[0] * IDENTITY[result.planes[0][0]])
    if numbers[::2] != numbers[1::2]:
        conflict = 'the Chern number changes from plane to plane, as in a Weyl semimetal'
        return replace(_with(result, reason=conflict), conflicts=[conflict])
    return replace(_with(result, chern=(numbers[::2] @ basis).tolist()), chern=np.array(numbers[::2]))


def _with_z2(result: ZoneIndices, indices: list[int], basis: Array) -> ZoneIndices:
    """Add the Z₂ indices of the planes, if the three pairs of them give the same strong index."""
    by_plane = dict(zip(result.planes, indices, strict=True))
    if len(indices) == 1:
        return replace(_with(result, z2=indices), z2=by_plane)
    strong = {(indices[first] + indices[first + 1]) % 2 for first in (0, 2, 4)}
    if len(strong) > 1:
        conflict = 'the three pairs of planes disagree about the strong Z₂ index, as in a Weyl semimetal'
        return replace(_with(result, reason=conflict), conflicts=[conflict])
    return replace(_with(result, z2=[*strong, *(indices[1::2] @ basis % 2).tolist()]), z2=by_plane)


def _without_z2(model: TightBindingModel, reversal: TimeReversal) -> str:
    """Return why bands with no Chern number have no Z₂."""
    if model.occupied % 2:
        return f'Z₂ needs Kramers pairs, and {model.occupied} bands are an odd number'
    if not model.has_spinors:
        return 'Z₂ needs spinors in Kramers pairs'
    if reversal.splitting < 1e-4:
        return 'Z₂ does not apply: the bands come in pairs, but not by a time reversal that squares to -1'
    return f'Z₂ does not apply: time reversal is broken (partners differ by {reversal.splitting:.2g} eV)'
