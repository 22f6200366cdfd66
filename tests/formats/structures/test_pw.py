"""Our cell and positions against those that the real pw.x prints."""

import numpy as np
import pytest

from aiida_opfm.core import InputError
from aiida_opfm.formats.structures.namelists import parse_namelists
from aiida_opfm.formats.structures.pw import parse_pw
from aiida_opfm.formats.structures.pw_groups import setting_of
from aiida_opfm.formats.structures.wyckoff import DISPUTED, wyckoff_table
from tests.structures import assert_same, dry_run, printed_crystal, pw_input, read_crystal

IBRAVS = [1, 2, 3, -3, 4, 5, -5, 6, 7, 8, 9, -9, 91, 10, 11, 12, -12, 13, -13, 14]
ATOMS = ['Si 0.02 -0.03 0.05', 'C 0.31 0.43 0.57']
CELL = '1.1 0.1 0.2\n-0.3 1.2 0.1\n0.2 0.4 1.5'
LARGE_CELL = '7.1 0.1 0.2\n-0.3 8.2 0.1\n0.2 0.4 9.5'
CUBIC = 'ibrav = 1, A = 5'
#: One group for each lattice, and each switch between settings.
GROUPS = [2, 13, 14, 15, 38, 62, 63, 70, 71, 129, 141, 154, 166, 194, 221, 227, 229]
#: pw.x 6.7 stops at these labels, or makes a wrong number of atoms of them.
BROKEN_IN_PW = {
    'I m a 2': ('4a', '4b'),
    'P n n n:2': ('4g',),
    'I 4 2 2': ('8j',),
    'I 4 c m': ('8c',),
    'P 42/n n m:1': ('8h',),
    'I 4/m c m': ('8g',),
    'P 3 2 1': ('2d',),
    'P -6 m 2': ('3j',),
}


def assert_as_pw(text):
    ours, theirs = read_crystal(text), printed_crystal(dry_run(text))
    assert ours.symbols == theirs.symbols
    assert ours.cell == pytest.approx(theirs.cell, abs=2e-5)
    assert ours.positions == pytest.approx(theirs.positions, abs=2e-5)


@pytest.mark.parametrize('ibrav', IBRAVS)
@pytest.mark.parametrize(
    'parameters',
    [
        'celldm(1) = 11, celldm(2) = 1.2, celldm(3) = 1.5, celldm(4) = 0.1, celldm(5) = -0.2, celldm(6) = 0.3',
        'A = 6, B = 7, C = 8, cosAB = 0.1, cosAC = -0.2, cosBC = 0.3',
    ],
    ids=['celldm', 'A'],
)
def test_every_ibrav(ibrav, parameters):
    assert_as_pw(pw_input(f'ibrav = {ibrav}, {parameters}', ATOMS))


@pytest.mark.parametrize('unit', ['', 'alat', '{bohr}', '(angstrom)', 'CRYSTAL'])
@pytest.mark.parametrize(
    ('system', 'cell'),
    [
        ('ibrav = 0', f'CELL_PARAMETERS\n{LARGE_CELL}'),
        ('ibrav = 0', f'CELL_PARAMETERS bohr\n{LARGE_CELL}'),
        ('ibrav = 0', f'CELL_PARAMETERS {{angstrom}}\n{LARGE_CELL}'),
        ('ibrav = 0, celldm(1) = 9', f'CELL_PARAMETERS\n{CELL}'),
        ('ibrav = 0, celldm(1) = 9', f'CELL_PARAMETERS (alat= 8.0)\n{CELL}'),
        ('ibrav = 0, A = 5', f'CELL_PARAMETERS alat\n{CELL}'),
        ('ibrav = 2, A = 6', ''),
    ],
    ids=lambda value: value.split('\n')[0],
)
def test_every_unit_of_both_cards(system, cell, unit):
    assert_as_pw(pw_input(system, ['Si 0.02 -0.03 0.05', 'C 1.31 0.43 1.57'], cell, unit))


@pytest.mark.parametrize(
    'row',
    [
        'C 2.5e-01 2.5E-1 25d-2',
        'C 1/3 1/2*3^(-1/2) -1/4',
        'C 1-2/3 (1+2)/8 2^2/10',
        'C .3 -.4 5.55e-17 0 0 1',
        'C\t0.3\t0.4\t0.5 ! a comment',
    ],
)
def test_numbers_and_expressions(row):
    assert_as_pw(pw_input(CUBIC, [ATOMS[0], row]))


@pytest.mark.parametrize(
    'system',
    [
        'ibrav=4 celldm=9.0, 0, 1.6',
        'IBRAV = 8, celldm = 9.d0, 2*1.25',
        'ibrav = 6, celldm(1) = 9 ! celldm(3) = 2 /\n celldm( 3 ) = 1.5, nosym = T',
        'ibrav = 1, celldm(1) = 12, celldm(1) = 9',
    ],
)
def test_forms_of_a_namelist(system):
    assert_as_pw(pw_input(system, ATOMS))


@pytest.mark.parametrize(
    'number', [pytest.param(n, marks=() if n in GROUPS else pytest.mark.slow) for n in range(1, 231)]
)
def test_a_space_group_with_all_its_wyckoff_positions(number):
    rng = np.random.default_rng(number)
    if number <= 15:
        variants = ['cosAB = 0.2', 'uniqueb = .true., cosAC = 0.2']
    elif number in (146, 148, 155, 160, 161, 166, 167):
        variants = ['cosAB = 0.2', 'rhombohedral = .false., cosAB = 0.2']
    else:
        variants = ['origin_choice = 1', 'origin_choice = 2']
    systems = [f'space_group = {number}, A = 40, B = 43, C = 47, {variant}' for variant in variants]
    by_setting = {setting_of(parse_namelists(f'&system {one} /')[0][0][1]).xhm(): one for one in reversed(systems)}
    for name, system in by_setting.items():
        *special, _ = wyckoff_table()[name].items()
        rows = ['Si 0.0713 0.1931 0.3377']
        for label, point in special:
            if label not in DISPUTED.get(name, ()) + BROKEN_IN_PW.get(name, ()):
                rows.append(' '.join(['C', label, *map(str, rng.uniform(0.03, 0.1, len(set(point) & set('xyz'))))]))
        text = pw_input(f'{system}, nosym = .true.', rows, unit='crystal_sg')
        ours, theirs = parse_pw(text), printed_crystal(dry_run(text))
        assert ours.cell == pytest.approx(theirs.cell, abs=1e-4)
        assert_same(ours, theirs, tolerance=1e-4)


@pytest.mark.parametrize(
    ('label', 'pseudo', 'element'),
    [('Ca', 'C.pbe.UPF', 'C'), ('Ca', 'Ca.pbe.UPF', 'Ca'), ('SB1', 'sb_pbe_v1.UPF', 'Sb'), ('Bi', 'fr-Bi.upf', 'Bi')],
)
def test_the_pseudopotential_tells_the_element(label, pseudo, element):
    text = pw_input(CUBIC, [ATOMS[0], f'{label} .3 .4 .5']).replace('C 12 C.pz-rrkjus.UPF', f'{label} 12 {pseudo}')
    assert read_crystal(text).symbols == ('Si', element)


@pytest.mark.parametrize(
    ('text', 'cause'),
    [
        (pw_input('ibrav = 15, A = 5', ATOMS), 'no lattice with ibrav = 15'),
        (pw_input('ibrav = 4, A = 5', ATOMS), r'needs a positive celldm\(3\)'),
        (pw_input('ibrav = 5, A = 5, cosAB = 57', ATOMS), 'give the cosine'),
        (pw_input(f'{CUBIC}, celldm(1) = 9', ATOMS), 'both as celldm'),
        (pw_input(CUBIC, ATOMS, f'CELL_PARAMETERS\n{CELL}'), 'both by ibrav'),
        (pw_input('ibrav = 0, A = 5', ATOMS, f'CELL_PARAMETERS bohr\n{LARGE_CELL}'), 'scales them as well'),
        (pw_input('ibrav = 0', ATOMS, f'CELL_PARAMETERS alat\n{CELL}'), 'alat, which is not given'),
        (pw_input(CUBIC, ATOMS, unit='nm'), 'no unit'),
        (pw_input(CUBIC, ATOMS).replace('nat = 2', 'nat = 3'), 'nat is 3, but 2'),
        (pw_input(CUBIC, ATOMS).replace('nat = 2', 'nat = 1'), 'nat is 1, but 2'),
        (pw_input(CUBIC, ATOMS).replace('Si.pz', 'Ge.pz'), 'of another element'),
        (pw_input(CUBIC, ['Ge 0 0 0']), 'not in ATOMIC_SPECIES'),
        (pw_input(CUBIC, ['Si 0 0 1/0']), 'not a number'),
        (pw_input(CUBIC, ['Si 0 0 1 / 3']), 'no spaces'),
        (pw_input('space_group = 227, A = 5', ATOMS), 'need each other'),
        (pw_input('space_group = 227, A = 5', ['Si 4a'], unit='crystal_sg'), 'no Wyckoff position 4a'),
        (pw_input('space_group = 89, A = 5, C = 6', ['Si 2e'], unit='crystal_sg'), 'Tables differ'),
    ],
    ids=lambda value: '' if '\n' in value else value,
)
def test_what_is_wrong_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        read_crystal(text)


def test_positions_that_pw_would_take_from_elsewhere_give_a_warning(caplog):
    read_crystal(pw_input(CUBIC, ATOMS).replace('&electrons', "&ions\n ion_positions = 'from_file'\n/\n&electrons"))
    assert 'from an earlier run' in caplog.text
