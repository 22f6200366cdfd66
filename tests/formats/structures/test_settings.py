"""A random crystal in any setting comes back from a CIF. spglib makes the crystals, and the reader uses gemmi."""

from fractions import Fraction

import numpy as np
import pytest
import spglib
from ase.geometry import cell_to_cellpar, cellpar_to_cell

from aiida_opfm.core.lattice.crystal import Crystal
from aiida_opfm.core.symmetry.crystals import ask_spglib
from tests.structures import assert_same, cif, read_crystal

#: Monoclinic with each unique axis, permuted orthorhombic axes, both origins, and both kinds of rhombohedral axes.
CHOSEN = [2, 82, 85, 88, 96, 229, 295, 321, 323, 408, 409, 458, 459, 488, 525, 526]
QUICK = sorted({*CHOSEN, *np.random.default_rng(0).choice(np.arange(1, 531), 30).tolist()})
SETTINGS = [pytest.param(hall, marks=() if hall in QUICK else pytest.mark.slow) for hall in range(1, 531)]


def random_crystal(hall):
    """Return a crystal with two general sites, those sites as rows of a CIF, and the operations."""
    rng = np.random.default_rng(hall)
    symmetry = ask_spglib(spglib.get_symmetry_from_database, hall)
    rotations, translations = symmetry['rotations'], symmetry['translations']
    cell = cellpar_to_cell([*rng.uniform(20, 30, 3), *rng.uniform(97, 110, 3)])
    metric = (rotations.swapaxes(1, 2) @ cell @ cell.T @ rotations).mean(axis=0)
    cell = np.linalg.cholesky(metric)
    while True:
        sites = rng.random((2, 3)).round(6)
        fractional = np.concatenate([rotations @ site + translations for site in sites])
        offsets = fractional[:: len(rotations), None] - fractional
        if (np.linalg.norm((offsets - np.rint(offsets)) @ cell, axis=-1) < 0.8).sum() == 2:
            break
    rows = [f'{label} {x} {y} {z}' for label, (x, y, z) in zip(('Bi1', 'Se1'), sites, strict=True)]
    crystal = Crystal(cell, ('Bi',) * len(rotations) + ('Se',) * len(rotations), fractional @ cell)
    return crystal, rows, list(zip(rotations, translations, strict=True))


def name_items(hall):
    """Return the name with its choice of origin or axes. With the glide e, some names fit two settings."""
    group = ask_spglib(spglib.get_spacegroup_type, hall)
    name = group.international_full
    if group.choice[:1] in ('1', '2', 'H', 'R'):
        name += f' :{group.choice[0]}'
    items = f"_space_group_name_H-M_alt '{name}'"
    if 'e' in name:
        items += f'\n_space_group_IT_coordinate_system_code {group.choice or "abc"}'
    return items


def triplet(rotation, translation):
    rows = []
    for row, shift in zip(rotation, translation, strict=True):
        terms = [f'{"+" if factor > 0 else "-"}{axis}' for factor, axis in zip(row, 'xyz', strict=True) if factor]
        rows.append(''.join(terms) + f'+{Fraction(shift).limit_denominator(12)}')
    return ','.join(rows)


@pytest.mark.parametrize('hall', SETTINGS)
@pytest.mark.parametrize('stated_by', ['name', 'operations', 'Hall symbol', 'all'])
def test_a_crystal_comes_back(hall, stated_by):
    crystal, sites, operations = random_crystal(hall)
    group = ask_spglib(spglib.get_spacegroup_type, hall)
    statements = {
        'name': name_items(hall),
        'Hall symbol': f"_space_group_name_Hall '{group.hall_symbol}'",
        'operations': '\n'.join(['loop_', '_space_group_symop_operation_xyz', *(triplet(*one) for one in operations)]),
    }
    statements['all'] = '\n'.join([f'_space_group_IT_number {group.number}', *statements.values()])
    assert_same(read_crystal(cif(cell_to_cellpar(crystal.cell), statements[stated_by], sites)), crystal)
