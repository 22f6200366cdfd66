import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aiida_opfm.core import Crystal, InputError
from aiida_opfm.core.lattice.mesh import regular_kpoints
from aiida_opfm.formats.text import read_text
from aiida_opfm.formats.wannier90.orbital_sites import nnkp_orbitals, parse_nnkp, win_orbitals
from aiida_opfm.formats.wannier90.win import Win, format_ranges, format_settings, format_win
from tests.support import wannier90

CLEAN = """num_wann = 4
mp_grid = 3 1 1
begin unit_cell_cart
ang
5.2917720859 0 0
0 5.2917720859 0
0 0 10.5835441718
end unit_cell_cart
begin atoms_frac
Ga 0 0 0
As 0.25 0.25 0.125
end atoms_frac
begin kpoints
0 0 0
0.333333333333 0 0
0.666666666667 0 0
end kpoints
"""
CELL = 'ang\n5.2917720859 0 0\n0 5.2917720859 0\n0 0 10.5835441718'
ATOMS = 'begin atoms_frac\nGa 0 0 0\nAs 0.25 0.25 0.125\nend atoms_frac'
VARIANTS = {
    'upper case': CLEAN.upper(),
    'colons': CLEAN.replace(' = ', ' : '),
    'spaces and tabs': CLEAN.replace(' = ', '\t '),
    'comments': '! title\n# more\n' + CLEAN.replace('\n', ' ! end kpoints\n'),
    'bohr': CLEAN.replace(CELL, 'Bohr\n1d1 0 0\n0, 10., 0\n0 0 2.0E+01'),
    'no unit': CLEAN.replace('ang\n', ''),
    'cartesian atoms': CLEAN.replace(ATOMS, 'begin atoms_cart\nbohr\nGa1 0 0 0\nAS 2.5 2.5 25d-1\nend atoms_cart'),
    'few digits': CLEAN.replace('0.333333333333', '.333').replace('0.666666666667', '0.667'),
    'weights': CLEAN.replace('333 0 0', '333 0 0 0.33'),
    'joined end': CLEAN.replace('end unit_cell', 'end_unit_cell'),
}


def contents(text):
    win = Win(text)
    crystal, (shape, kpoints) = win.crystal(), win.mesh()
    numbers = np.vstack([crystal.cell, crystal.positions, kpoints]).round(9).tolist()
    return win.integers('num_wann'), crystal.symbols, shape, numbers


@pytest.mark.parametrize('name', VARIANTS)
def test_variants_read_as_the_clean_file(name):
    assert contents(VARIANTS[name]) == contents(CLEAN)


@pytest.mark.parametrize('encoding', ['utf-8-sig', 'utf-16', 'cp1252'])
@pytest.mark.parametrize('newline', ['\r\n', '\r'])
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    (tmp_path / 'a.win').write_text(CLEAN + '! in Å\n', encoding, newline=newline)
    assert contents(read_text(tmp_path / 'a.win')) == contents(CLEAN)


@pytest.mark.parametrize(
    ('text', 'cause'),
    [
        (CLEAN + 'NUM_WANN 3\n', 'already set on line 1'),
        (CLEAN.replace('end kpoints\n', ''), 'truncated'),
        (CLEAN.replace('0.666666666667', '0.5'), 'not on a uniform'),
        (CLEAN.replace('0.666666666667', '1.333333333'), 'listed twice'),
        (CLEAN.replace('0.25 0.25', '0,25 0,25'), 'three coordinates'),
        (CLEAN.replace('0.125', '****'), 'line 11'),
        (CLEAN.replace('3 1 1', '3000 1000 1000'), 'supported range'),
    ],
    ids=lambda value: value[-20:],
)
def test_mistakes_are_named(text, cause):
    with pytest.raises(InputError, match=cause):
        contents(text)


@given(st.sets(st.integers(1, 40)))
def test_ranges_survive_writing_and_reading(bands):
    assert Win(f'exclude_bands = {format_ranges(sorted(bands))}').indices('exclude_bands') == sorted(bands)


@given(st.integers(0, 1000), st.tuples(*[st.integers(1, 4)] * 3))
def test_a_win_survives_writing_and_reading(seed, shape):
    rng = np.random.default_rng(seed)
    crystal = Crystal(4 * np.eye(3) + rng.normal(size=(3, 3)), ('Bi', 'Se'), rng.normal(size=(2, 3)))
    kpoints = rng.permutation(regular_kpoints(shape)) - 0.5 / np.array(shape)
    win = Win(format_win({'mp_grid': shape, 'spinors': True}, crystal, kpoints))
    assert win.flag('spinors') and win.crystal().symbols == crystal.symbols
    assert win.crystal().fractional == pytest.approx(crystal.fractional)
    assert win.mesh()[1] == pytest.approx(kpoints)


@pytest.mark.parametrize('settings', [{'a': 'b\nnum_iter = 0'}, {'a = 1\nb': 2}, {'a': ['end a', 'b']}, {'a': {}}])
def test_no_value_adds_a_line_of_its_own(settings):
    with pytest.raises(InputError):
        format_settings(settings)


@pytest.mark.parametrize(
    ('lines', 'spinors', 'count'),
    [
        ('As:sp3\nga: s; p', False, 8),
        ('bohr\nc=1,2,3:l=2,mr=1,4\nf=0.5,0,0:pz,px:z=0,0,1', False, 4),
        ('Ga:p(u)\nAs:s;pz\nf=0,0,0.5:s(u,d)[1,0,0]', True, 9),
    ],
)
def test_sites_of_projections_are_those_that_wannier90_lists(tmp_path, lines, spinors, count):
    text = CLEAN.replace('= 4', f'= {count}') + f'spinors = {spinors}\nbegin projections\n{lines}\nend projections\n'
    (tmp_path / 'a.win').write_text(text)
    wannier90(tmp_path, 'a', '-pp')
    listed = nnkp_orbitals(parse_nnkp((tmp_path / 'a.nnkp').read_text(), 'a.nnkp'))[0]
    assert win_orbitals(Win(text)) == pytest.approx(listed, abs=1e-3)
