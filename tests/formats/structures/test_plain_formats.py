"""POSCAR, XSF and extended XYZ: each way of writing one crystal gives that crystal."""

import numpy as np
import pytest

from aiida_opfm.core import InputError
from tests.structures import read_crystal

CELL = np.array([[4, 0, 0], [1, 5, 0], [0, 2, 6]])
POSITIONS = np.array([[0, 0, 0], [1.5, 3.5, 3]])
VECTORS = '4 0 0\n1 5 0\n0 2 6'
HALVES = '2 0 0\n0.5 2.5 0\n0 1 3'
DIRECT = 'Direct\n0 0 0\n0.25 0.5 0.5'
POSCAR = f'title\n1.0\n{VECTORS}\nGa As\n1 1\n{DIRECT}\n'
XSF = f'CRYSTAL\nPRIMVEC\n{VECTORS}\nPRIMCOORD\n2 1\n31 0 0 0\n33 1.5 3.5 3\n'
LATTICE = 'Lattice="4 0 0 1 5 0 0 2 6"'
XYZ = f'2\n{LATTICE}\nGa 0 0 0\nAs 1.5 3.5 3\n'

FORMS = {
    'POSCAR': POSCAR,
    'a number as the title': POSCAR.replace('title', '2'),
    'no title': POSCAR.replace('title', ''),
    'scale and Cartesian': f'x\n2\n{HALVES}\nGa As\n1 1\nCartesian\n0 0 0\n0.75 1.75 1.5\n',
    'volume': f'x\n-120\n{HALVES}\nGa As\n1 1\nk\n0 0 0\n0.75 1.75 1.5\n',
    'three scales': f'x\n1 5 2\n4 0 0\n1 1 0\n0 .4 3\nGa As\n1 1\n{DIRECT}\n',
    'selective': f'x\n1\n{VECTORS}\nGa As\n1 1\nSelective\nDirect\n0 0 0 T T F\n2.5E-01 .5 5d-1 F F F\n',
    'names of POTCARs': POSCAR.replace('Ga As', 'Ga_d/1a2b3c As/4d5e6f'),
    'velocities': POSCAR + ' \n0.1 0.1 0.1\n0.2 0.2 0.2\n',
    'VASP 4': f'Ga As\n1\n{VECTORS}\n1 1\n{DIRECT}\n',
    'names after positions': f'x\n1\n{VECTORS}\n1 1\nDirect\n0 0 0 Ga\n0.25 0.5 0.5 ! As\n',
    'XSF': XSF,
    'symbols and forces': XSF.replace('31 0 0 0', '# atoms\nGa 0 0 0 .1 .1 .1').replace('33', 'AS'),
    'conventional cell': XSF.replace('PRIMCOORD', f'CONVVEC\n{HALVES}\nPRIMCOORD'),
    'XYZ': XYZ,
    'other columns': f'2\n{LATTICE} Properties=pos:R:3:charge:R:1:Z:I:1\n0 0 0 .1 31\n1.5 3.5 3 -.1 33\n',
    'vectors below': '2\nfree text\nGa 0 0 0\nAs 1.5 3.5 3\nVEC1 4 0 0\nVEC2 1 5 0\nVEC3 0 2 6\n',
}


@pytest.mark.parametrize('form', FORMS)
def test_each_form_gives_the_same_crystal(form):
    crystal = read_crystal(FORMS[form])
    assert crystal.symbols == ('Ga', 'As')
    assert crystal.cell == pytest.approx(CELL)
    assert crystal.positions == pytest.approx(POSITIONS)


@pytest.mark.parametrize('text', [XSF.replace('CRYSTAL', 'SLAB'), XYZ.replace(LATTICE, f'{LATTICE} pbc="T T F"')])
def test_a_layer_stays_one(text):
    assert read_crystal(text).pbc == (True, True, False)


@pytest.mark.parametrize(
    ('text', 'cause'),
    [
        (POSCAR.replace('Ga As\n', ''), 'elements are not named'),
        (POSCAR.replace('Ga As\n', '').replace('title', 'Ga2As3'), 'does not fit the counts'),
        (POSCAR.replace('Ga As', 'Ga As P'), 'names 3 species and counts 2'),
        (POSCAR.replace('Direct\n', ''), 'lacks the line `Direct`'),
        (POSCAR + '0.7 0.7 0.7\n', 'one more'),
        (POSCAR.replace('As', 'Xx'), 'no element'),
        (XSF.replace('2 1', '3 1'), 'counts 3 atoms, and lists 2'),
        (XYZ + XYZ, '2 structures'),
        (XYZ + 'As 2 2 2\n', 'counts 2 atoms, and lists 3'),
    ],
    ids=lambda value: '' if '\n' in value else value,
)
def test_what_is_wrong_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        read_crystal(text)
