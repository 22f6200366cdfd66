"""Crystallographic information files, checked against whatever they state twice."""

import logging
import math
from collections import Counter
from dataclasses import replace

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.geometry import cellpar_to_cell

from ...core.errors import InputError
from ...core.lattice.crystal import Crystal, Neighbours
from ...core.numerics.limits import check_atom_count
from ...core.numerics.linalg import Array
from ...core.symmetry.space_group import SpaceGroup
from .atoms import check_atoms, check_cell
from .cif_items import Items, number_of, structure_items
from .cif_moments import check_commensurate, listed_moments, magnetic_operations, moments_of_orbit
from .cif_sites import Sites, read_formula, read_sites
from .cif_symmetry import Statement, read_symmetry
from .operations import MERGE_DISTANCE, coincide, fits_cell, orbit_of

_LOGGER = logging.getLogger(__name__)
#: The shortest contact of a crystal, in units of the two atoms' covalent radii, tells between two origins if it is
#: below the first value for one, and for the other is above the second and longer by the third factor.
_SQUEEZED, _PLAUSIBLE, _CLEARLY_LONGER = 0.9, 0.7, 1.15
#: A formula's numbers are rounded by up to this share.
_FORMULA_ROUNDING = 0.011
#: The groups that can have rhombohedral axes, for which files often count the atoms of the hexagonal cell.
_RHOMBOHEDRAL = (146, 148, 155, 160, 161, 166, 167)


def parse_cif(text: str) -> Crystal:
    """Return the crystal in a CIF, in its own cell."""
    items = structure_items(text)
    _check_kind(items)
    cell = _cell(items)
    sites = read_sites(items, cell)
    magnetic, moments = magnetic_operations(items), listed_moments(items, sites.labels, cell)
    if magnetic is not None or moments is not None:
        return _magnet(items, sites, cell, magnetic, moments)
    first, *others = read_symmetry(items, cell)

    crystals, errors = {}, []
    for name, operations in first.settings.items():
        try:
            crystal, multiplicities = _expand(sites, operations, cell)
            for other in others:
                _check_agreement(first, operations, other, sites, crystal)
            rhombohedral = first.number in _RHOMBOHEDRAL and not operations.is_centred()
            _check_multiplicities(sites, multiplicities, len(operations), rhombohedral)
            _check_formula(items, crystal, rhombohedral)
            check_atoms(crystal)
        except InputError as error:
            errors.append(f'as {name}, {error}' if len(first.settings) > 1 else str(error))
        else:
            crystals[name] = crystal
    if not crystals:
        raise InputError('; '.join(errors[:2]))
    return _choose(crystals, first)


def _check_kind(items: Items) -> None:
    """Refuse modulated structures, whose atoms are not what the ordinary items give."""
    check_commensurate(items)
    if any(tag.startswith(('_space_group_symop_ssg_', '_atom_site_displace_fourier')) for tag in items.tags):
        raise InputError('the structure is modulated, and DFT needs a periodic one: build a commensurate cell')


def _magnet(items: Items, sites: Sites, cell: Array, group: SpaceGroup | None, moments: Array | None) -> Crystal:
    """Return the crystal of an mCIF. Its names and its formula may be those of the parent, and so are not compared."""
    if group is None:
        [group, *_] = read_symmetry(items, cell)[0].settings.values()
        if len(group) > 1:
            raise InputError(
                'the CIF has moments and an ordinary space group, which does not tell those of the images: list the '
                'magnetic operations, or all atoms in P 1'
            )
    spatial = SpaceGroup.spinless(group.rotations, group.translations).distinct()
    if not spatial.is_closed() or not fits_cell(spatial, cell):
        raise InputError('the magnetic operations form no group, or do not fit the cell: mend the list')
    crystal = _expand(sites, spatial, cell)[0]
    if moments is None:
        return crystal
    found = np.zeros(crystal.positions.shape)
    for label, site, moment in zip(sites.labels, sites.fractional, moments, strict=True):
        if not moment.any():
            continue
        atoms = coincide(crystal.fractional, orbit_of(spatial, site, cell), cell).any(axis=1)
        if (own := moments_of_orbit(group, crystal.fractional[atoms], site, moment, cell)) is None:
            raise InputError(f'the mCIF contradicts itself: the symmetry of site {label} forbids its moment. Mend one')
        found[atoms] = own
    return replace(crystal, moments=found)


def _cell(items: Items) -> Array:
    lengths = [number_of(items.text(tag), tag) for tag in (f'_cell_length_{axis}' for axis in 'abc')]
    tags = [f'_cell_angle_{angle}' for angle in ('alpha', 'beta', 'gamma')]
    angles = np.array([number_of(items.text(tag), tag) if tag in items.tags else 90.0 for tag in tags])
    if min(lengths) <= 0 or angles.sum() > 359.99 or 2 * angles.max() > angles.sum() - 0.01:
        raise InputError('the cell has no volume: check its lengths and angles')
    cell = cellpar_to_cell([*lengths, *angles])
    check_cell(cell, 1)
    if stated := items.text('_cell_volume'):
        volume = np.linalg.det(cell)
        if abs(number_of(stated, '_cell_volume') / volume - 1) > 0.01:
            _LOGGER.warning('the CIF states a volume of %s Å³, and its cell, which is used, has %.2f', stated, volume)
    return cell


def _expand(sites: Sites, operations: SpaceGroup, cell: Array) -> tuple[Crystal, list[int]]:
    """Return all the atoms, and each site's multiplicity. An image of an earlier site of its element adds no atom."""
    symbols: list[str] = []
    multiplicities, fractional = [], np.empty((0, 3))
    for symbol, site in zip(sites.symbols, sites.fractional, strict=True):
        orbit = orbit_of(operations, site, cell)
        multiplicities.append(len(orbit))
        if not any(symbols[atom] == symbol for atom in np.flatnonzero(coincide(orbit[:1], fractional, cell))):
            check_atom_count(len(symbols) + len(orbit))
            symbols += [symbol] * len(orbit)
            fractional = np.vstack([fractional, orbit])
    return Crystal(cell, tuple(symbols), fractional @ cell), multiplicities


def _check_agreement(first: Statement, used: SpaceGroup, other: Statement, sites: Sites, crystal: Crystal) -> None:
    """Refuse a second statement of another group, or of the other origin, unless it makes the same atoms."""
    if first.number is None or other.number is None:
        return
    if first.number != other.number:
        cause = f'{first.text} is of space group {first.number}, and {other.text} of {other.number}'
    elif other.exact and not any(map(used.same_as, other.settings.values())):
        cause = f'{first.text} has another origin than {other.text}'
    else:
        return
    if not any(_same(crystal, _expand(sites, one, crystal.cell)[0]) for one in other.settings.values()):
        raise InputError(f'the CIF contradicts itself: {cause}. Remove the one that is wrong')


def _check_multiplicities(sites: Sites, found: list[int], order: int, rhombohedral: bool) -> None:
    """Refuse stated multiplicities unless all of them are right in one of the conventions that programs follow."""
    conventions = [found, [order // count for count in found]]  # SHELXL gives the order of the site's symmetry.
    if rhombohedral:  # Those of the hexagonal cell.
        conventions.append([3 * count for count in found])
    for counts in conventions:
        if all(stated in (0, count) for stated, count in zip(sites.multiplicities, counts, strict=True)):
            return
    for label, stated, count in zip(sites.labels, sites.multiplicities, found, strict=True):
        if stated not in (0, count):
            raise InputError(
                f'the CIF contradicts itself: site {label} has multiplicity {stated}, and the symmetry makes {count} '
                'atoms of it. Check its coordinates and the setting of the space group'
            )


def _check_formula(items: Items, crystal: Crystal, rhombohedral: bool) -> None:
    """Refuse atoms in other proportions than the formula's, or in another number than Z times the formula's."""
    formula, counts = read_formula(items), Counter(crystal.symbols)
    if not formula:
        return
    units = len(crystal.symbols) / sum(formula.values())
    written = items.text('_chemical_formula_sum')
    found = ' '.join(f'{symbol}{count}' for symbol, count in sorted(counts.items()))
    cure = 'Check the sites and the setting of the space group, or remove the item that is wrong'
    for symbol in {*formula, *counts}:
        stated = formula.get(symbol, 0)
        if abs(counts[symbol] / units - stated) > _FORMULA_ROUNDING * max(1, stated):
            raise InputError(
                f'the CIF contradicts itself: its formula is {written}, and its cell holds {found}. {cure}'
            )

    z = number_of(items.text('_cell_formula_units_z') or '0', '_cell_formula_units_Z')
    if z <= 0 or math.isclose(z, units, rel_tol=0.02) or (rhombohedral and math.isclose(z, 3 * units, rel_tol=0.02)):
        return
    if formula == counts and all(count % z == 0 for count in counts.values()):
        return  # pymatgen gives the whole cell's formula, and the Z of the shortest one.
    raise InputError(
        f'the CIF contradicts itself: it has Z = {z:g} units of {written}, and its cell holds {found}. {cure}'
    )


def _choose(crystals: dict[str, Crystal], statement: Statement) -> Crystal:
    """Return the crystal that is meant, of those that agree with everything in the file."""
    first, *others = crystals.values()
    if all(_same(first, other) for other in others):
        return first
    contacts = {name: _shortest_contact(crystal) for name, crystal in crystals.items()}
    best, second = sorted(contacts, key=contacts.__getitem__, reverse=True)[:2]
    if contacts[second] < _SQUEEZED and contacts[best] > max(_PLAUSIBLE, _CLEARLY_LONGER * contacts[second]):
        _LOGGER.warning('%s is taken for `%s`, because `%s` would put atoms too close', statement.text, best, second)
        return crystals[best]
    names = ' or '.join(f'`{name}`' for name in crystals)
    raise InputError(
        f'{statement.text} can mean {names}, which make different crystals, and nothing in the CIF tells which: '
        'give the right one as _space_group_name_H-M_alt, or list the operations'
    )


def _same(first: Crystal, second: Crystal) -> bool:
    """Return whether two crystals with one cell have the same atoms, in any order."""
    if len(first.symbols) != len(second.symbols):
        return False
    distances, atoms = Neighbours(first.cell, first.positions).nearest(second.positions)
    return (
        bool(distances.max() < MERGE_DISTANCE) and tuple(first.symbols[atom] for atom in atoms[:, 0]) == second.symbols
    )


def _shortest_contact(crystal: Crystal) -> float:
    """Return the least distance of two atoms, in units of the sum of their covalent radii."""
    radii = covalent_radii[[atomic_numbers[symbol] for symbol in crystal.symbols]]
    distances, atoms = Neighbours(crystal.cell, crystal.positions).nearest(crystal.positions, 9)
    return float((distances / (radii[:, None] + radii[atoms]))[:, 1:].min())
