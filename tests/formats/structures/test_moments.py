"""The moments in each kind of file, and their magnetic groups. pymatgen is the independent reader."""

import csv
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from pymatgen.core import Lattice, Structure
from pymatgen.io.cif import CifParser, CifWriter

from aiida_opfm.core import InputError
from aiida_opfm.core.lattice.crystal import Crystal, Neighbours
from aiida_opfm.core.symmetry.crystals import primitive, space_group
from aiida_opfm.core.symmetry.idealization import symmetrized
from aiida_opfm.core.symmetry.magnetism import (
    ROUNDED,
    as_found,
    departure,
    magnetic_group,
    with_magnetic_kinds,
    with_symmetric_moments,
)
from aiida_opfm.formats.structures.reader import read_crystal
from tests.structures import FILES
from tests.support import ROOT, STRUCTURES

pytestmark = pytest.mark.filterwarnings('ignore::UserWarning')
MNTE = (STRUCTURES / 'mnte.mcif').read_text()
POSCAR = 'Cr\n1\n2.9 0 0\n0 2.9 0\n0 0 2.9\nCr\n2\nDirect\n0 0 0{}\n0.5 0.5 0.5{}\n'
PW = """&system
ibrav = 1, A = 2.9, nat = 2, ntyp = 2, {}
/
ATOMIC_SPECIES
Cr1 52 Cr.upf
Cr2 52 Cr.upf
ATOMIC_POSITIONS crystal
Cr2 0 0 0
Cr1 0.5 0.5 0.5
"""
#: A triangle of moments, as in Mn₃Ir, in units of their size over √6.
TRIANGLE = np.array([[2, -1, -1], [-1, 2, -1], [-1, -1, 2], [0, 0, 0]])


@pytest.fixture
def read(tmp_path):
    def read(text, name='POSCAR', incar=None):
        (tmp_path / name).write_text(text)
        if incar:
            (tmp_path / 'INCAR').write_text(incar)
        return read_crystal(tmp_path / name)

    return read


def as_run(crystal):
    crystal = with_symmetric_moments(symmetrized(crystal) or crystal, ROUNDED)
    return primitive(crystal) or crystal


def assert_as_in_pymatgen(path):
    ours, theirs = read_crystal(path), CifParser(path).parse_structures(primitive=False)[0]
    distances, atoms = Neighbours(ours.cell, ours.positions).nearest(theirs.frac_coords @ ours.cell)
    moments = np.array([moment.global_moment for moment in theirs.site_properties['magmom']])
    assert len(theirs) == len(ours.symbols) and distances.max() < 0.01
    assert abs(moments @ np.linalg.inv(theirs.lattice.matrix) @ ours.cell - ours.moments[atoms[:, 0]]).max() < 0.02


@pytest.mark.parametrize('path', [STRUCTURES / 'mnte.mcif', FILES / 'magnetic.mcif'])
def test_an_mcif_has_the_moments_that_pymatgen_reads(path):
    assert_as_in_pymatgen(path)


@pytest.mark.slow
def test_a_catalogue_of_mcifs_has_its_groups(pytestconfig):
    table = Path(pytestconfig.getoption('magnets') or pytest.skip('give --magnets'))
    for row in csv.DictReader(table.read_text().splitlines()):
        crystal = as_run(read_crystal(table.with_suffix('') / row['file']))
        assert (magnetic_group(crystal), len(crystal.symbols)) == (row['msg_bns'], int(row['atoms'])), row['file']
        assert_as_in_pymatgen(table.with_suffix('') / row['file'])


def test_what_pymatgen_writes_of_an_oblique_cell(tmp_path):
    lattice, moments = Lattice.from_parameters(4, 5, 6, 80, 105, 115), [[1, 2, 0.5], [-2, 0, 1]]
    given = Structure(lattice, ['Fe', 'Fe'], [[0, 0, 0], [0.4, 0.5, 0.6]], site_properties={'magmom': moments})
    CifWriter(given, write_magmoms=True).write_file(tmp_path / 'Fe.mcif')
    crystal = read_crystal(tmp_path / 'Fe.mcif')
    assert np.allclose(crystal.moments @ crystal.cell.T, moments @ lattice.matrix.T, atol=1e-3)


@pytest.mark.parametrize(
    ('old', 'new', 'cause'),
    [
        ('Mn1 0 0 5', 'Mn1 3 0 4', 'forbids its moment'),
        ('Mn1 0 0 5', 'Mn2 0 0 5', 'label of no one site'),
        ('Mn1 0 0 5', 'Mn1 0 0 50', 'up to 15'),
        ('8 -y,-x,z,-1\n', '', 'form no group'),
        ('8 -y,-x,z,-1', '8 -y,-x,z', 'not written as'),
        ('_space_group_symop_magn_operation.xyz', '_space_group_symop_magn_ssg_operation.algebraic', 'incommensurate'),
        ('_space_group_symop_magn_operation.', '_other.', 'lists no operations'),
    ],
)
def test_an_mcif_that_cannot_be_used_says_why(read, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read(MNTE.replace(old, new), 'MnTe.mcif')


@pytest.mark.parametrize('name', ['magmom-line.vasp', 'moments-after-positions.vasp'])
def test_a_poscar_with_moments_is_an_antiferromagnet(name):
    crystal = read_crystal(ROOT / 'tests' / 'data' / 'dft' / name)
    assert crystal.moments.tolist() == [[0, 0, 3], [0, 0, -3]] and magnetic_group(as_run(crystal)) == '164.88'


@pytest.mark.parametrize(
    ('incar', 'first'),
    [
        ('ISPIN = 2; magmom = 1*2.5 \\\n -2.5 ! for Cr', [0, 0, 2.5]),
        ('LSORBIT = .TRUE.\nMAGMOM = 2*0 2 2*0 -2\nSAXIS = 1 0 0', [2, 0, 0]),
        ('LNONCOLLINEAR = T\nMAGMOM = 0 1 2 0 -1 -2', [0, 1, 2]),
        ('ISPIN = 1\nMAGMOM = 2 -2', None),
        ('# MAGMOM = 2 -2', None),
    ],
)
def test_the_incar_beside_a_poscar(read, incar, first):
    moments = read(POSCAR.format('', ''), incar=incar).moments
    assert moments is None if first is None else np.allclose(moments, np.outer([1, -1], first))


def test_an_incar_for_other_atoms_is_refused_only_beside_a_file_that_vasp_would_read(read, caplog):
    assert read(POSCAR.format('', ''), 'Cr.vasp', 'MAGMOM = 3*1').moments is None and 'without the INCAR' in caplog.text
    with pytest.raises(InputError, match='3 numbers for 2 atoms'):
        read(POSCAR.format('', ''))


@pytest.mark.parametrize('columns', [(' 1', ' 2'), (' 24', ' 24'), (' Cr', ' Cr'), (' ! 3.0', ' ! -3.0')])
def test_numbers_that_name_the_atoms_are_no_moments(read, columns):
    assert read(POSCAR.format(*columns)).moments is None


@pytest.mark.parametrize(
    ('system', 'first'),
    [
        ('nspin = 2, starting_magnetization = 0.5, -0.5', [0, 0, -3]),
        ('nspin = 2, starting_magnetization = 4, -4', [0, 0, -4]),
        ('noncolin = T, starting_magnetization = 2*0.5, angle1 = 2*90, angle2 = 270, 90', [0, 3, 0]),
    ],
)
def test_the_species_of_pw_x_are_sublattices(read, system, first):
    crystal = read(PW.format(system), 'pw.in')
    assert np.allclose(crystal.moments, np.outer([1, -1], first))
    assert (space_group(crystal), magnetic_group(crystal)) == (229, '128.410')


@pytest.fixture
def triangle(tmp_path):
    """Its moments are rounded to two decimals."""
    sites = [[0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0], [0, 0, 0]]
    atoms = Atoms('Mn3Ir', scaled_positions=sites, cell=[3.8] * 3, magmoms=(TRIANGLE * 1.1125).round(2), pbc=True)
    ase.io.write(tmp_path / 'Mn3Ir.xyz', atoms)
    return as_run(read_crystal(tmp_path / 'Mn3Ir.xyz'))


def test_each_moment_gets_a_species(triangle):
    assert (magnetic_group(triangle), with_magnetic_kinds(triangle).kinds) == ('166.101', ('Mn1', 'Mn2', 'Mn3', 'Ir'))


def test_the_symmetry_is_that_of_the_moments_that_were_found(triangle):
    noise = 0.004 * np.random.default_rng(0).normal(size=(4, 3))
    kept, aligned = 1.2 * triangle.moments + noise, np.outer([1, 1, 1, 0], [0, 0, 3.0]) + noise
    assert departure(triangle, kept) is None and magnetic_group(as_found(triangle, kept)) == '166.101'
    assert 'Mn 1, Mn 2, Mn 3 have turned' in departure(triangle, aligned)
    assert magnetic_group(as_found(triangle, aligned)) == '123.345'
    assert 'collapsed' in departure(triangle, noise) and not as_found(triangle, noise).moments.any()


def test_the_group_of_a_magnet_is_found_in_a_skewed_basis():
    a, height = 4.3, 27.0
    cell = np.array([[-a, 0, 0], [a / 2, -a * 3**0.5 / 2, 0], [-2 * a, -2 * a / 3**0.5, height]])
    positions = np.array([[0, 0, 0], [0, 0, 1.5 * height]]) @ np.linalg.inv(cell) % 1 @ cell
    stacked = Crystal(cell, ('Mn', 'Mn'), positions, moments=np.array([[0, 0, 4.0], [0, 0, -4.0]]))
    assert magnetic_group(stacked) == '167.108'
