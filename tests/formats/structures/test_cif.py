from collections import Counter

import pytest

from aiida_opfm.core import InputError
from tests.structures import assert_same, cif, read_crystal

CUBE = (5.43, 5.43, 5.43, 90, 90, 90)
BOX = (5, 6, 7, 90, 90, 90)
MONOCLINIC = (5, 6, 7, 90, 100, 90)
RHOMBOHEDRON = (4.746, 4.746, 4.746, 57.23, 57.23, 57.23)
PLACE = ('label', 'fract_x', 'fract_y', 'fract_z')
GENERAL = ['Si1 0.1 0.2 0.3']
BISMUTH = 'Bi1 0.2339 0.2339 0.2339'


def named(name, *items):
    return '\n'.join([f"_symmetry_space_group_name_H-M '{name}'", *items])


def listed(*triplets):
    return '\n'.join(['loop_', '_symmetry_equiv_pos_as_xyz', *(f"'{triplet}'" for triplet in triplets)])


def formula(text, z='?'):
    return f"_chemical_formula_sum '{text}'\n_cell_formula_units_Z {z}"


def with_column(name, parameters, header, *sites):
    return cif(parameters, header, sites, (*PLACE, name))


@pytest.mark.parametrize(
    ('spelling', 'full', 'parameters'),
    [
        ('Fd-3m:2', 'F d -3 m :2', CUBE),
        ('F d 3 m Z', 'F d -3 m :2', CUBE),
        ('F d -3 m S', 'F d -3 m :1', CUBE),
        ('F 41/d -3 2/m (origin choice 2)', 'F d -3 m :2', CUBE),
        ('P2_1/c', 'P 1 21/c 1', MONOCLINIC),
        ('P2(1)/n', 'P 1 21/n 1', MONOCLINIC),
        ('P 21/a', 'P 1 1 21/a', (5, 6, 7, 90, 90, 100)),
        ('PBNM', 'P b n m', BOX),
        ('Cmce', 'C m c a', BOX),
        ('R -3 m', 'R -3 m :R', RHOMBOHEDRON),
        ('R -3 m {rhombohedral axes}', 'R -3 m :R', RHOMBOHEDRON),
        ('R -3 m H', 'R -3 m :H', (4, 4, 9, 90, 90, 120)),
    ],
)
def test_spellings_of_a_name(spelling, full, parameters):
    larger = [4 * length for length in parameters[:3]] + list(parameters[3:])
    found, expected = (read_crystal(cif(larger, named(name), ['Si1 0.03 0.17 0.29'])) for name in (spelling, full))
    assert_same(found, expected)


@pytest.mark.parametrize(
    ('text', 'atoms'),
    [
        pytest.param(cif(CUBE, named('F d -3 m'), ['Si1 .125 .125 .125']), {'Si': 8}, id='origin from distances'),
        pytest.param(cif(CUBE, named('F d -3 m', formula('Si', 16)), ['Si1 0 0 0']), {'Si': 16}, id='origin from Z'),
        pytest.param(
            with_column('symmetry_multiplicity', CUBE, named('F d -3 m'), 'Si1 0 0 0 16'),
            {'Si': 16},
            id='origin from multiplicity',
        ),
        pytest.param(
            with_column('symmetry_multiplicity', BOX, named('P -1'), 'Si1 0 0 0 2', 'O1 .1 .2 .3 1'),
            {'Si': 1, 'O': 2},
            id='multiplicities of SHELXL',
        ),
        pytest.param(
            with_column('symmetry_multiplicity', RHOMBOHEDRON, named('R -3 m', formula('Bi', 6)), f'{BISMUTH} 6'),
            {'Bi': 2},
            id='counts of the hexagonal cell',
        ),
        pytest.param(cif(CUBE, named('F d -3 m :1', formula('Si8', 8)), ['Si0 0 0 0']), {'Si': 8}, id='Z of pymatgen'),
        pytest.param(cif(BOX, named('P -1'), [*GENERAL, 'Si2 .9 .8 .7']), {'Si': 2}, id='images listed too'),
        pytest.param(cif(BOX, listed('x,y,z', '0.37-x,-y,-z'), GENERAL), {'Si': 2}, id='any origin'),
        pytest.param(cif(BOX, '', ['CO1 0 0 0', 'SB2 .5 .5 .5']), {'Co': 1, 'Sb': 1}, id='capitals'),
        pytest.param(cif(BOX, formula('C O'), ['CO1 0 0 0', 'O1 .2 0 0']), {'C': 1, 'O': 1}, id='label and formula'),
        pytest.param(with_column('type_symbol', BOX, '', 'M1 0 0 0 FE3+'), {'Fe': 1}, id='type with a charge'),
        pytest.param(with_column('occupancy', BOX, '', 'Si1 0 0 0 1.0(0)', 'Ge1 0 0 0 0'), {'Si': 1}, id='empty site'),
        pytest.param(cif(BOX, '_journal_name_full Acta Cryst', GENERAL), {'Si': 1}, id='bad syntax elsewhere'),
        pytest.param('data_global\n_journal_year 2000\n' + cif(BOX, '', GENERAL), {'Si': 1}, id='block without atoms'),
    ],
)
def test_what_programs_write_is_read(text, atoms):
    assert Counter(read_crystal(text).symbols) == atoms


def test_listed_operations_make_the_atoms_also_in_another_setting_than_the_name():
    operations = listed('x,y,z', '1/2-x,1/2+y,1/2-z', '-x,-y,-z', '1/2+x,1/2-y,1/2+z')
    found = read_crystal(cif(MONOCLINIC, named('P 21/c', operations), GENERAL))
    assert_same(found, read_crystal(cif(MONOCLINIC, named('P 21/n'), GENERAL)))


@pytest.mark.parametrize(
    ('text', 'cause'),
    [
        (cif(CUBE, named('F m -3 m', listed('x,y,z')), ['Cu1 0 0 0']), 'space group 1, and the name .* of 225'),
        (cif(BOX, named('P n m a', '_symmetry_Int_Tables_number 47'), GENERAL), 'group 62, and the number 47'),
        (cif(CUBE, named('F d -3 m :2', "_space_group_name_Hall 'F 4d 2 3 -1d'"), ['Si 0 0 0']), 'another origin'),
        (cif(BOX, listed('x,y,z', '-x,-y,z', '-x,-y,-z'), GENERAL), 'do not form a group'),
        (cif(BOX, listed('x,y,z', '-x,-y'), GENERAL), 'not a symmetry operation'),
        (cif(BOX, named('P 6/m m m'), GENERAL), 'do not fit the name'),
        (cif(RHOMBOHEDRON, named('R -3 m :H'), [BISMUTH]), 'do not fit the name'),
        (cif(BOX, named('Q 7'), GENERAL), '`Q 7` is unknown'),
        (cif((20, 20, 20, 90, 90, 90), named('P n -3'), GENERAL), 'can mean `P n -3:1` or `P n -3:2`'),
        (cif(BOX, formula('Si O2'), [*GENERAL, 'O1 .5 .5 .5']), 'formula is Si O2, and its cell holds O1 Si1'),
        (cif(CUBE, formula('Si', 8), ['Si1 0 0 0']), 'Z = 8'),
        (cif(BOX, formula('H2 O'), ['O1 0 0 0']), 'no positions for its hydrogen'),
        (with_column('symmetry_multiplicity', CUBE, named('F d -3 m :2'), 'Si1 0 0 0 8'), 'multiplicity 8, .* 16'),
        (with_column('occupancy', BOX, '', 'Si1 0 0 0 0.9'), 'partially occupied'),
        (cif(BOX, '', ['Si1 0 0 0', 'Ge1 0 0 0']), 'shared site'),
        (cif(BOX, '', ['Co1 0 0 0', 'NO1 .5 0 0']), 'can mean No or N'),
        (cif(BOX, '', ['Si1 0 ? 0']), '_atom_site_fract_y'),
        (cif(BOX, '', ['Si1 0 0,5 0']), 'a point before its decimals'),
        (cif(BOX, '', [*GENERAL, 'Si2 0.5']), 'cut short'),
        (cif(BOX, '_cell_length_a 9', GENERAL), '_cell_length_a twice'),
        (cif(BOX, '_space_group_symop_ssg_operation_algebraic x1,x2,x3,x4', GENERAL), 'modulated'),
    ],
    ids=lambda value: '' if '\n' in value else value,
)
def test_a_contradiction_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        read_crystal(text)
