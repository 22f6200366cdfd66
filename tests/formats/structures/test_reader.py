import ase.io
import numpy as np
import pytest

from aiida_opfm.core import InputError
from aiida_opfm.formats.structures.reader import read_structure
from tests.support import STRUCTURES, silicon

CIF = (STRUCTURES / 'silicon.cif').read_text()
POSCAR = (STRUCTURES / 'bi2se3.vasp').read_text()
PW_INPUT = """&control
/
&SYSTEM
  ibrav = 2, celldm(1) = 10.26310d0, nat = 2, ntyp = 1, ecutwfc = 12 ! silicon
/
ATOMIC_SPECIES
 Si1 28.086 Si.upf
ATOMIC_POSITIONS {alat}
 Si1 0.00 0.00 0.00
 Si1 0.25 0.25 0.25
K_POINTS automatic
 4 4 4 0 0 0
"""


def shape_of(atoms):
    """Return what does not depend on the orientation or the order of the atoms."""
    return [atoms.get_volume(), *np.sort(atoms.get_all_distances(mic=True).ravel()), *np.sort(atoms.numbers)]


def read(tmp_path, text, **keywords):
    (tmp_path / 'file.txt').write_text(text, **keywords)
    return read_structure(tmp_path / 'file.txt')


@pytest.mark.parametrize('encoding', ['utf-8', 'utf-8-sig', 'utf-16'])
@pytest.mark.parametrize('kind', ['cif', 'vasp', 'extxyz', 'xsf'])
def test_each_format_is_known_by_its_content(tmp_path, kind, encoding):
    atoms = read_structure(STRUCTURES / 'bi2se3.vasp')
    ase.io.write(tmp_path / 'clean', atoms, format=kind)
    found = read(tmp_path, (tmp_path / 'clean').read_text(), encoding=encoding, newline='\r\n')
    assert shape_of(found) == pytest.approx(shape_of(atoms), abs=1e-4)


def test_pw_input_with_a_bravais_lattice(tmp_path):
    assert shape_of(read(tmp_path, PW_INPUT)) == pytest.approx(shape_of(silicon()), abs=1e-3)


@pytest.mark.parametrize(
    ('text', 'cause'),
    [
        (CIF.replace('0.0 1.0', '0.0 0.5'), 'partially occupied'),
        (CIF + 'Ge1 Ge 0.0 0.0 0.0 0.3\n', 'partially occupied'),
        (CIF[:150], 'file.txt'),
        (CIF + CIF.replace('data_silicon', 'data_other'), '2 structures'),
        ('\n'.join(POSCAR.splitlines()[:-1]), 'POSCAR'),
        (POSCAR.replace('0.2117', '0.0001'), 'apart'),
        ('2\n\nSi 0 0 0\nSi 1 1 1\n', 'no volume'),
        ('', 'is not a CIF'),
    ],
    ids=lambda value: value[-15:],
)
def test_unusable_structures_are_refused_with_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)
