"""The moments of a magnet: their group, their axis, and whether a computed state is the one that was asked for."""

from dataclasses import replace

import numpy as np
import spglib
from numpy.typing import ArrayLike

from ..errors import InputError
from ..lattice.crystal import Crystal, reduction
from ..numerics.linalg import Array
from ..reasons import Reason
from .crystals import GROUP_TOLERANCE, SAME_MOMENT, ask_spglib, for_spglib, magnetic_cell
from .space_group import IDENTITY, SpaceGroup, map_sites

#: By how many μ_B moments may miss a symmetry because they were rounded, and in a structure that is to be idealised.
ROUNDED, RELAXED = 0.015, 0.1
#: Moments that an SCF has left this near to each other, in μ_B, or to zero, differ only by its lack of convergence.
NOISE = 0.02
#: An atom with a moment below this many μ_B, and below half of the one that it was given, has lost it.
_COLLAPSED = 0.1
#: An atom is magnetic in its own right, and not by its neighbours, if it was given this share of the largest moment.
_OWN_MOMENT = 0.25
#: A moment has turned if it is more than this many degrees from where it started.
_TURNED = 10.0
#: pw.x takes no more species than this.
_MOST_SPECIES = 10
_ON_SITE = 1e-3


def is_magnet(crystal: Crystal) -> bool:
    """Return whether any atom has a moment."""
    return crystal.moments is not None and bool(crystal.moments.any())


def magnetic_group(crystal: Crystal) -> str | None:
    """Return the number of a magnet's space group in the notation of Belov, Neronova and Smirnova."""
    if not is_magnet(crystal):
        return None
    tolerances = {'symprec': GROUP_TOLERANCE, 'mag_symprec': SAME_MOMENT}
    # spglib does not recognise every group in a skewed basis.
    reduced = replace(crystal, cell=reduction(crystal.cell, crystal.pbc) @ crystal.cell)
    found = ask_spglib(spglib.get_magnetic_symmetry_dataset, magnetic_cell(reduced), **tolerances)
    return None if found is None else ask_spglib(spglib.get_magnetic_spacegroup_type, found.uni_number).bns_number


def has_pairs_everywhere(crystal: Crystal) -> bool:
    """Return whether a magnet keeps inversion times time reversal, which pairs its bands at every k-point."""
    group = SpaceGroup.of_crystal(crystal, _ON_SITE)
    return bool((group.reversals & (group.rotations == -IDENTITY).all(axis=(1, 2))).any())


def collinear_axis(moments: Array) -> Array | None:
    """Return the direction of the first large moment, if all others lie along it or against it."""
    sizes = np.linalg.norm(moments, axis=1)
    first = int(np.argmax(sizes >= sizes.max() / 2))
    if not sizes[first]:
        return None
    axis = moments[first] / sizes[first]
    return axis if np.linalg.norm(np.cross(moments, axis), axis=1).max() < SAME_MOMENT else None


def polar_angles(direction: ArrayLike) -> Array:
    """Return the polar angle and the azimuth of a Cartesian direction, in radians."""
    x, y, z = np.asarray(direction)
    return np.array([np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)])


def turned_to(moments: Array, direction: Array) -> Array:
    """Return collinear moments with their `collinear_axis` along a Cartesian direction."""
    if not moments.any():
        raise InputError('an axis is given, but the crystal has no moments: give them with --moments')
    if (axis := collinear_axis(moments)) is None:
        raise InputError('an axis is given, but the moments are not collinear: leave it out')
    return np.outer(moments @ axis, direction / np.linalg.norm(direction))


def symmetric_moments(crystal: Crystal, group: SpaceGroup) -> Array:
    """Return the mean of the moments over a magnetic group."""
    assert crystal.moments is not None
    total, maps = np.zeros(crystal.moments.shape), list(map_sites(group, replace(crystal, kinds=None)))
    for one in maps:
        total[one.images] += crystal.moments @ one.operation.on_moments(crystal.cell).T
    return (total / len(maps)).round(10) + 0


def with_symmetric_moments(crystal: Crystal, noise: float) -> Crystal:
    """Return a crystal whose moments have exactly the symmetry that they miss by less than ``noise`` μ_B."""
    if not is_magnet(crystal):
        return crystal
    return replace(crystal, moments=symmetric_moments(crystal, SpaceGroup.of_crystal(crystal, _ON_SITE, noise)))


def as_found(asked: Crystal, found: Array) -> Crystal:
    """Return the crystal with the moments of an SCF, less their noise."""
    state = replace(asked, moments=found)
    kept = symmetric_moments(state, SpaceGroup.of_crystal(asked, _ON_SITE))
    if abs(kept - found).max() < NOISE < abs(kept).max() and not departure(asked, found):
        return replace(asked, moments=kept)
    return with_symmetric_moments(state, 2 * NOISE)


def departure(asked: Crystal, found: Array) -> str | None:
    """Return how the moments of an SCF differ from those that it started from, if that makes it another state."""
    assert asked.moments is not None
    before, after = np.linalg.norm(asked.moments, axis=1), np.linalg.norm(found, axis=1)
    own = before >= _OWN_MOMENT * before.max()
    collapsed = own & (after < np.minimum(_COLLAPSED, before / 2))
    cosines = np.einsum('ij,ij->i', asked.moments, found) / np.maximum(before * after, 1e-12)
    angles = np.where(own & ~collapsed, np.degrees(np.arccos(np.clip(cosines, -1, 1))), 0)

    def named(atoms: Array) -> str:
        return ', '.join(f'{asked.symbols[atom]} {atom + 1}' for atom in np.flatnonzero(atoms)[:8])

    changes = [Reason.COLLAPSED(atoms=named(collapsed))] if collapsed.any() else []
    if angles.max() > _TURNED:
        changes.append(Reason.TURNED(atoms=named(angles > _TURNED), angle=angles.max()))
    return ', and '.join(changes) or None


def with_magnetic_kinds(crystal: Crystal) -> Crystal:
    """Return the crystal with a kind for each moment, as pw.x needs. A kind that has only one keeps its name."""
    given, firsts = crystal.kinds or crystal.symbols, for_spglib(crystal)[2]
    if len(set(firsts)) > _MOST_SPECIES:
        raise InputError(
            f'the moments need {len(set(firsts))} species, and pw.x takes {_MOST_SPECIES}: give equivalent atoms the '
            'same moment, and none to those that their neighbours polarise'
        )
    names: dict[int, str] = {}
    for atom in sorted(set(firsts)):
        alone = all(first == atom for first, kind in zip(firsts, given, strict=True) if kind == given[atom])
        numbered = (f'{crystal.symbols[atom]}{number}' for number in range(len(given) + _MOST_SPECIES + 1) if number)
        names[atom] = given[atom] if alone else next(one for one in numbered if one not in (*given, *names.values()))
    return replace(crystal, kinds=tuple(names[first] for first in firsts))
