"""The invariants of a model with a gap, each checked against the others."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..model.sites import in_reduced_cell
from ..model.supercells import in_primitive_cell
from ..model.symmetry_check import SymmetryCheck
from ..model.tight_binding import TightBindingModel
from ..model.time_reversal import TimeReversal, find_time_reversal
from ..numerics.linalg import Array
from ..numerics.threads import serial_blas
from ..reasons import Reason
from ..symmetry.space_group import IDENTITY
from .indices import Topology, in_users_basis, z2_of_plane
from .mirrors import MirrorPlane, Mirrors, find_mirrors
from .parities import Parities, find_parities
from .zone import chern_vector, invariant_planes, zone_indices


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
    """

    topology: Topology
    time_reversal: bool = False
    parities: list[dict[str, Any]] | None = None
    z4: int | None = None
    mirror_chern: list[MirrorPlane] | None = None
    conflict: str | None = None
    notes: tuple[str, ...] = ()


@serial_blas
def model_invariants(model: TightBindingModel, valleys: Array, gap: float) -> ModelInvariants:
    """Return the invariants of a model whose occupied bands nowhere touch the empty ones.

    :param valleys: the reduced k-points (n, 3) at which the direct gap has its local minima, with their partners by
        symmetry, narrowest first. There may be none.
    :param gap: the least direct gap in eV.
    """
    valleys = np.reshape(valleys, (-1, 3))
    if sum(model.crystal.pbc) < 2:
        return ModelInvariants(Topology(mesh=[1, 1, 1], direct_gap=gap, reason=Reason.FEW_DIMENSIONS()))
    reduced, transform = in_reduced_cell(model)
    return _invariants(
        SymmetryCheck(reduced, valleys @ transform.T, gap), np.rint(np.linalg.inv(transform).T).astype(int)
    )


def _invariants(check: SymmetryCheck, basis: Array) -> ModelInvariants:
    """Return the invariants of a model in a reduced cell, whose reciprocal vectors are the rows of ``basis``."""
    reversal = find_time_reversal(check)
    zone = zone_indices(check, reversal)
    result = ModelInvariants(in_users_basis(zone, basis), reversal.operator is not None or zone.z2 is not None)
    if zone.too_coarse:
        return result
    if result.time_reversal and reversal.operator is None:
        note = (
            'time reversal shows in the Kramers pairs, but does not map the orbitals on each other, as when they are '
            'maximally localised, or reach into a vacuum: so there are no parities and no mirror Chern numbers'
        )
        return replace(result, notes=(note,))

    parities, notes = find_parities(check, reversal.operator)
    conflicts = []
    if parities is not None:
        conflicts += _against_parities(zone, parities, check.model.crystal.pbc)
        points = sorted(zip((parities.kpoints @ basis % 1).tolist(), parities.odd.tolist(), strict=True))
        result = replace(
            result,
            parities=[{'kpoint': kpoint, 'odd': odd} for kpoint, odd in points],
            z4=parities.z4 if all(check.model.crystal.pbc) and zone.z2 is not None else None,
        )
    if reversal.operator is None or reversal.kramers:  # Without spin, time reversal makes C₊ and C₋ zero.
        mirrors, more = _mirror_chern(check, reversal, zone, basis)
        result, notes, conflicts = replace(result, mirror_chern=mirrors.planes), notes + mirrors.notes, conflicts + more
    return replace(
        result, conflict=Reason.CONFLICT(conflicts='; '.join(conflicts)) if conflicts else None, notes=tuple(notes)
    )


def _mirror_chern(
    check: SymmetryCheck, reversal: TimeReversal, zone: Topology, basis: Array
) -> tuple[Mirrors, list[str]]:
    """Return the mirror Chern numbers of the primitive cell, and their conflicts with its Z₂."""
    notes = []
    if primitive := in_primitive_cell(check):
        check, change = primitive
        basis, reversal = change @ basis, find_time_reversal(check)
        zone = zone_indices(check, reversal)
        notes.append(
            f'the cell holds {abs(np.linalg.det(change)):.0f} primitive ones, and the mirror planes are those of the '
            'primitive zone'
        )
        if zone.z2 is not None and any(zone.z2[1:]):
            notes.append(f'a primitive cell has Z₂ = {zone.z2}, whose weak indices a supercell can lose')
    if zone.too_coarse:
        return Mirrors(None, [], [f'no mirror Chern numbers: {zone.reason}']), []
    mirrors = find_mirrors(check, reversal.operator, chern_vector(zone, check.model.crystal.pbc), basis)
    conflicts = [
        f'the mirror plane {plane.normal} at {plane.offset:g} has the mirror Chern number {plane.number}, but Z₂ = {z2}'
        for plane, axis in zip(mirrors.planes or [], mirrors.axes, strict=True)
        if zone.z2 is not None and (z2 := z2_of_plane(zone.z2, axis, plane.offset)) != plane.number % 2
    ]
    return replace(mirrors, notes=notes + mirrors.notes), conflicts


def _against_parities(zone: Topology, parities: Parities, periodic: tuple[bool, ...]) -> list[str]:
    """Return the conflicts with (-1)^C, or with Fu and Kane's formula (Phys. Rev. B 76, 045302, equation 1.2)."""
    odd = {plane: parities.on_plane(*plane) for plane in invariant_planes(periodic)}
    if zone.z2 is None:
        if any((count - chern_vector(zone, periodic)[axis]) % 2 for (axis, _), count in odd.items()):
            return [f'the Chern numbers {zone.chern} are not even or odd as the parities demand']
    elif (parities.odd % 2).any():
        return ['the two states of a Kramers pair differ in their parity']
    elif any(count // 2 % 2 != z2_of_plane(zone.z2, IDENTITY[axis], height) for (axis, height), count in odd.items()):
        return [f'the Wilson loops give Z₂ = {zone.z2}, but the parities give another']
    return []
