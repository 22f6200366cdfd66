"""The limit on the number of atoms holds before anything large is made."""

import resource
import subprocess
import sys

import numpy as np
import pytest
from aiida import orm

from aiida_opfm.core import InputError
from aiida_opfm.core.numerics.limits import MAX_ATOMS
from aiida_opfm.data.structures import load_structure, to_crystal
from tests.structures import cif, pw_input, read_crystal

MILLION = 10**6
MEMORY = 1500 * 2**20
READ = """
import pathlib, sys
from aiida_opfm.core import InputError
from aiida_opfm.formats.structures.reader import read_structure
try:
    read_structure(pathlib.Path(sys.argv[1]))
except InputError as error:
    print(error)
"""
VECTORS = '300 0 0\n0 300 0\n0 0 300'


def grid_file(kind, count):
    """Return a file with ``count`` atoms, 3 Å apart."""
    step = 0.01 if kind in ('cif', 'pw', 'poscar') else 3
    values = [f'{step * index:.6f}' for index in range(100)]
    name = '' if kind == 'poscar' else 'Si '
    rows = [f'{name}{values[n % 100]} {values[n // 100 % 100]} {values[n // 10_000]}' for n in range(count)]
    if kind == 'cif':
        return cif((300, 300, 300, 90, 90, 90), '', rows)
    if kind == 'pw':
        return pw_input('ibrav = 1, A = 300', rows)
    headers = {
        'poscar': f'Si\n1\n{VECTORS}\nSi\n{count}\nDirect',
        'xsf': f'CRYSTAL\nPRIMVEC\n{VECTORS}\nPRIMCOORD\n{count} 1',
        'xyz': f'{count}\nLattice="300 0 0 0 300 0 0 0 300"',
    }
    return '\n'.join([headers[kind], *rows, ''])


def read_in_little_memory(path):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))

    command = [sys.executable, '-c', READ, path]
    return subprocess.run(command, preexec_fn=cap, timeout=60, check=True, stdout=subprocess.PIPE, text=True).stdout


@pytest.mark.parametrize('kind', ['cif', 'pw', 'poscar', 'xsf', 'xyz'])
def test_a_file_of_a_million_atoms_is_refused(tmp_path, kind):
    (tmp_path / 'large').write_text(grid_file(kind, MILLION))
    assert f'the limit is {MAX_ATOMS}' in read_in_little_memory(tmp_path / 'large')


@pytest.mark.parametrize('kind', ['cif', 'pw'])
def test_sites_that_symmetry_would_make_a_million_atoms_are_refused(tmp_path, kind):
    rows = [f'Si {x} {y} {z}' for x, y, z in np.random.default_rng(0).random((MAX_ATOMS, 3))]
    texts = {
        'cif': cif((300, 300, 300, 90, 90, 90), "_space_group_name_H-M_alt 'F m -3 m'", rows),
        'pw': pw_input('space_group = 225, A = 300', rows, unit='crystal_sg'),
    }
    (tmp_path / 'large').write_text(texts[kind])
    assert f'the limit is {MAX_ATOMS}' in read_in_little_memory(tmp_path / 'large')


@pytest.mark.parametrize('kind', ['cif', 'pw', 'poscar', 'xsf', 'xyz'])
def test_the_limit_itself_is_read(kind):
    assert len(read_crystal(grid_file(kind, MAX_ATOMS)).symbols) == MAX_ATOMS


@pytest.mark.usefixtures('profile')
@pytest.mark.parametrize('use', [load_structure, to_crystal])
def test_a_node_above_the_limit_is_refused(use):
    structure = orm.StructureData(cell=300 * np.eye(3))
    structure.append_atom(symbols='Si', position=(0, 0, 0))
    structure.base.attributes.set('sites', structure.base.attributes.get('sites') * (MAX_ATOMS + 1))
    with pytest.raises(InputError, match=f'the limit is {MAX_ATOMS}'):
        use(structure)
