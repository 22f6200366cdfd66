"""The invariants of a model with a gap, each checked against the others."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..model.sites import in_reduced_cell
from ..model.supercells import in_primitive_cell
from ..model.symmetry_check import IDENTITY, Sample
from ..model.tight_binding import TightBindingModel
from ..model.time_reversal import TimeReversal, find_time_reversal
from ..numerics.linalg import Array
from ..numerics.threads import serial_blas
from .mirrors import MirrorPlane, Mirrors, find_mirrors
from .on_mesh import Topology
from .parities import Parities, find_parities
from .zone import ZoneIndices, zone_indices

__all__ = ['MirrorPlane', 'ModelInvariants', 'model_invariants']

_CURE = (
    'The bands may touch where the search for the gap did not look, or the model may keep its symmetry too poorly. '
    'Look at its bands, or make it from a finer mesh'
)


@dataclass(frozen=True)
class ModelInvariants:
    """The invariants of a model's occupied bands, in the reciprocal basis of its cell.

    :param topology: the Chern numbers, Z₂ and the flows. If it is ``too_coarse``, the indices below are withheld too.
    :param time_reversal: whether H has time reversal, whose square may be +1 or -1.
    :param parities: for each invariant ``kpoint``, the number of occupied states that are ``odd`` under inversion.
    :param z4: the number of odd Kramers pairs at the eight invariant points, modulo 4.
    :param mirror_chern: each mirror plane once. It is empty if H has no mirror, and ``None`` if the numbers do not
        apply or could not be had. The ``notes`` then say why.
    :param conflict: which results contradict each other, and what to do. None of them is then to be trusted.
    :param inversion_centre: the centre for the ``parities`` and ``z4``, Cartesian, in Å: the one with the least z4.
    """

    topology: Topology
    time_reversal: bool = False
    parities: list[dict[str, Any]] | None = None
    z4: int | None = None
    mirror_chern: list[MirrorPlane] | None = None
    conflict: str | None = None
    notes: tuple[str, ...] = ()
    inversion_centre: list[float] | None = None


@serial_blas
def model_invariants(model: TightBindingModel, valleys: Array, gap: float) -> ModelInvariants:
    """Return the invariants of a model whose occupied bands nowhere touch the empty ones.

    :param valleys: the reduced k-points (n, 3) at which the direct gap has its local minima, with their partners by
        symmetry, narrowest first. There may be none.
    :param gap: the least direct gap in eV.
    """
    valleys = np.reshape(valleys, (-1, 3))
    if sum(model.crystal.pbc) < 2:
        reason = 'these invariants need two or three periodic directions'
        reversal = find_time_reversal(Sample(model, valleys, gap))
        return ModelInvariants(Topology(mesh=[1, 1, 1], direct_gap=gap, reason=reason), reversal.operator is not None)
    reduced, transform = in_reduced_cell(model)
    return _invariants(Sample(reduced, valleys @ transform.T, gap), np.rint(np.linalg.inv(transform).T).astype(int))


def _invariants(sample: Sample, basis: Array) -> ModelInvariants:
    """Return the invariants of a model in a reduced cell, whose reciprocal vectors are the rows of ``basis``."""
    reversal = find_time_reversal(sample)
    zone = zone_indices(sample, reversal, basis)
    result = ModelInvariants(zone.topology, reversal.operator is not None or zone.z2 is not None)
    if zone.conflicts or zone.chern is None:
        return replace(result, conflict=_worded(zone.conflicts))
    if result.time_reversal and reversal.operator is None:
        note = (
            'time reversal shows in the Kramers pairs, but does not map the orbitals on each other, as when they are '
            'maximally localised, or reach into a vacuum: so there are no parities and no mirror Chern numbers'
        )
        return replace(result, notes=(note,))

    parities, notes = find_parities(sample, reversal.operator)
    conflicts = []
    if parities is not None:
        conflicts += _against_parities(zone, parities)
        points = sorted(zip((parities.kpoints @ basis % 1).tolist(), parities.odd.tolist(), strict=True))
        result = replace(
            result,
            parities=[{'kpoint': kpoint, 'odd': odd} for kpoint, odd in points],
            z4=parities.z4 if all(sample.model.crystal.pbc) and zone.z2 is not None else None,
            inversion_centre=parities.centre.tolist(),
        )
    if reversal.operator is None or reversal.kramers:  # Without spin, time reversal makes C₊ and C₋ zero.
        mirrors, more = _mirror_chern(sample, reversal, zone, basis)
        result, notes, conflicts = replace(result, mirror_chern=mirrors.planes), notes + mirrors.notes, conflicts + more
    return replace(result, conflict=_worded(conflicts), notes=tuple(notes))


def _mirror_chern(sample: Sample, reversal: TimeReversal, zone: ZoneIndices, basis: Array) -> tuple[Mirrors, list[str]]:
    """Return the mirror Chern numbers of the primitive cell, and their conflicts with its Z₂."""
    notes = []
    if primitive := in_primitive_cell(sample):
        sample, change = primitive
        basis, reversal = change @ basis, find_time_reversal(sample)
        zone = zone_indices(sample, reversal, IDENTITY)
        notes.append(
            f'the cell holds {abs(np.linalg.det(change)):.0f} primitive ones, and the mirror planes are those of the '
            'primitive zone'
        )
        if zone.topology.z2 is not None and any(zone.topology.z2[1:]):
            notes.append(f'a primitive cell has Z₂ = {zone.topology.z2}, whose weak indices a supercell can lose')
    if zone.chern is None:
        return Mirrors(None, [], [f'no mirror Chern numbers: {zone.topology.reason}']), zone.conflicts
    mirrors = find_mirrors(sample, reversal.operator, zone.chern, basis)
    conflicts = [
        f'the mirror plane {plane.normal} at {plane.offset:g} has the mirror Chern number {plane.number}, but Z₂ = {z2}'
        for plane, axis in zip(mirrors.planes or [], mirrors.axes, strict=True)
        if (z2 := zone.z2_of_plane(axis, plane.offset)) is not None and z2 != plane.number % 2
    ]
    return replace(mirrors, notes=notes + mirrors.notes), conflicts


def _against_parities(zone: ZoneIndices, parities: Parities) -> list[str]:
    """Return the conflicts with Fu and Kane's formula on each plane, which imply z4 = ν₀ mod 2, or with (-1)^C."""
    if zone.z2 is not None:
        if (parities.odd % 2).any():
            return ['the two states of a Kramers pair differ in their parity']
        if any(parities.on_plane(*plane) // 2 % 2 != z2 for plane, z2 in zone.z2.items()):
            return [f'the Wilson loops give Z₂ = {zone.topology.z2}, but the parities give another']
    elif zone.chern is not None and any(
        (parities.on_plane(axis, height) - zone.chern[axis]) % 2 for axis, height in zone.planes
    ):
        return [f'the Chern numbers {zone.topology.chern} are not even or odd as the parities demand']
    return []


def _worded(conflicts: list[str]) -> str | None:
    return f'{"; ".join(conflicts)}. {_CURE}' if conflicts else None
