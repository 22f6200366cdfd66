"""The invariants of a model with a gap, each checked against the others."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..model.supercells import in_primitive_cell
from ..model.symmetrization import ModelSymmetry
from ..numerics.linalg import Array
from ..numerics.threads import serial_blas
from ..reasons import Reason, in_mev
from ..symmetry.space_group import IDENTITY
from .indices import Topology, in_users_basis, z2_of_plane
from .mirrors import MirrorPlane, Mirrors, find_mirrors, why_hidden
from .parities import Parities, find_parities, is_inversion
from .zone import chern_vector, invariant_planes, zone_indices


@dataclass(frozen=True)
class ModelInvariants:
    """The invariants of a model's occupied bands, in the reciprocal basis of its cell.

    :param topology: the Chern numbers, Z₂ and the flows. If it is ``too_coarse``, the indices below are withheld too.
    :param time_reversal: whether H has time reversal, whose square may be +1 or -1.
    :param parities: for each invariant ``kpoint``, the number of occupied states that are ``odd`` under inversion.
    :param z4: the number of odd Kramers pairs at the eight invariant points, modulo 4.
    :param mirror_chern: each mirror plane once. It is empty if H has no mirror, and ``None`` if the numbers do not
        apply or could not be had.
    :param conflict: which results contradict each other, and what to do. None of them is then to be trusted.
    :param missing: why each invariant that applies, and could not be had, is missing.
    :param fixes_theta: whether a symmetry fixes θ at 0 or π. A mesh cannot tell.
    """

    topology: Topology
    time_reversal: bool = False
    parities: list[dict[str, Any]] | None = None
    z4: int | None = None
    mirror_chern: list[MirrorPlane] | None = None
    conflict: str | None = None
    notes: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    fixes_theta: bool | None = None


@serial_blas
def model_invariants(symmetry: ModelSymmetry) -> ModelInvariants:
    """Return the invariants of a layer or a crystal whose occupied bands nowhere touch the empty ones."""
    model, reversal, bulk = symmetry.check.model, symmetry.reversal, all(symmetry.check.model.crystal.pbc)
    basis, zone = np.rint(np.linalg.inv(symmetry.transform).T).astype(int), zone_indices(symmetry)
    result = ModelInvariants(in_users_basis(zone, basis), reversal.holds, fixes_theta=bulk and symmetry.fixes_theta)
    if zone.too_coarse:
        return result
    missing = [Reason.MAGNET_OR_BASIS()] if reversal.ambiguous else []
    if reversal.kramers and zone.z2 is None and not any(zone.chern or ()):
        missing.append(f'no Z₂: {zone.reason}')
        result = replace(result, topology=replace(result.topology, reason=None))

    (parities, notes), conflicts = find_parities(symmetry), []
    if reversal.kramers and not reversal.in_hoppings:
        notes.insert(0, Reason.UNMAPPED())
    if symmetry.meant and reversal.holds:
        notes.append(Reason.MEANT(breaking=in_mev(symmetry.meant)))
    if parities is not None:
        conflicts += _against_parities(zone, parities, model.crystal.pbc)
        points = sorted(zip((parities.kpoints @ basis % 1).tolist(), parities.odd.tolist(), strict=True))
        result = replace(
            result,
            parities=[{'kpoint': kpoint, 'odd': odd} for kpoint, odd in points],
            z4=parities.z4 if bulk and zone.z2 is not None else None,
        )
    elif (
        bulk
        and reversal.kramers
        and any(map(is_inversion, (*symmetry.hidden, *(one.operation for one in symmetry.approximate))))
    ):
        missing.append(why_hidden(symmetry, 'z₄', 'inversion symmetry'))
    if model.has_spinors or not reversal.holds:  # Without spin, time reversal makes C₊ and C₋ zero.
        mirrors, more = _mirror_chern(symmetry, zone, basis)
        result = replace(result, mirror_chern=mirrors.planes)
        notes, missing, conflicts = notes + mirrors.notes, missing + mirrors.missing, conflicts + more
    conflict = Reason.CONFLICT(conflicts='; '.join(conflicts)) if conflicts else None
    return replace(result, conflict=conflict, notes=tuple(notes), missing=tuple(missing))


def _mirror_chern(symmetry: ModelSymmetry, zone: Topology, basis: Array) -> tuple[Mirrors, list[str]]:
    """Return the mirror Chern numbers of the primitive cell, and their conflicts with its Z₂."""
    notes = []
    if primitive := in_primitive_cell(symmetry):
        symmetry, change = primitive
        basis, zone = change @ basis, zone_indices(symmetry)
        notes.append(
            f'the cell holds {abs(np.linalg.det(change)):.0f} primitive ones, and the mirror planes are those of the '
            'primitive zone'
        )
        if zone.z2 is not None and any(zone.z2[1:]):
            notes.append(f'a primitive cell has Z₂ = {zone.z2}, whose weak indices a supercell can lose')
    if zone.too_coarse:
        return Mirrors(None, [], [], [f'no mirror Chern numbers: {zone.reason}']), []
    mirrors = find_mirrors(symmetry, chern_vector(zone, symmetry.check.model.crystal.pbc), basis)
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
