"""Models that come with a wt.in."""

import os
import shutil
import tarfile
from pathlib import Path

import pytest

from aiida_opfm.core import InputError
from aiida_opfm.models import from_wanniertools, kane_mele
from tests.models.writers import write_hr

MODEL = kane_mele()
#: The Kane-Mele model's orbitals with one spin after the other.
BY_SPIN = [0, 2, 1, 3]
TEXT = """\
&TB_FILE
Hrfile = 'km_hr.dat'  ! it's here/not there
Package = 'VASP'
/
&CONTROL
BulkBand_calc = T
/
&SYSTEM
SOC = 1, NumOccupied = 2
E_FERMI = 0.d0
/

LATTICE
Angstrom
 0.5 0.8660254038 0  ! a1
-0.5 0.8660254038 0
 0 0 1

ATOM_POSITIONS
2
Direct
B1 0.3333333333 0.3333333333 0
N 0.6666666667 0.6666666667 0 0 0 1

PROJECTORS
2*1
B pz
N pz

SURFACE
1 0 0
0 1 0
"""
A, B = '0 0.5773502692 0\n', '0 1.1547005384 0\n'
ELSEWHERE = TEXT.replace('0.3333333333', '0.3').replace('0.6666666667', '0.7')


def write(folder, text=TEXT, order=BY_SPIN):
    write_hr(folder / 'km_hr.dat', MODEL.hamiltonian.cells, MODEL.hamiltonian.hoppings[:, order][:, :, order])
    (folder / 'wt.in').write_text(text)
    return folder / 'wt.in'


@pytest.mark.parametrize('name', ['wt.in', 'km_hr.dat'])
def test_either_file_gives_z2_with_no_option(cli, tmp_path, name):
    write(tmp_path)
    result, expected = (
        cli('model', tmp_path / name, '--no-store'),
        cli('model', 'kane-mele', '--mesh', 12, '--no-store'),
    )
    assert (result['formula'], result['z2'], result['mesh'], result['spinors']) == ('BN', [1], [12, 12, 1], True)
    assert result['omega_final'] == pytest.approx(expected['omega_final'], rel=1e-4)
    assert result['warnings'] == ['these settings of wt.in are ignored: &CONTROL, SURFACE']


def test_a_stored_run_says_which_fields_it_leaves_out(cli, profile, tmp_path):
    fields = 'SOC = 1\nAdd_Zeeman_Field = .true.\nZeeman_energy_in_eV = 0.5, Bx = 0\n!Electric_field_in_eVpA = 1\n'
    result = cli('model', write(tmp_path, TEXT.replace('SOC = 1,', fields)), '--mesh', 6)
    assert result['z2'] == [1] and cli('show', result['pk'])['warnings'] == result['warnings']
    assert any(
        note.endswith('adds: Add_Zeeman_Field = .true., Zeeman_energy_in_eV = 0.5') for note in result['warnings']
    )


@pytest.mark.parametrize(
    ('text', 'order', 'unit'),
    [
        (TEXT.replace('VASP', 'QE'), [0, 1, 2, 3], 1),
        (TEXT.replace('Angstrom', 'bohr'), BY_SPIN, 0.529177),
        (TEXT.lower(), BY_SPIN, 1),
        (TEXT.replace('2*1', '1\n100*1'), BY_SPIN, 1),
        (ELSEWHERE + 'WANNIER_CENTRES\nCartesian\n' + (A + B) * 2, BY_SPIN, 1),
        (ELSEWHERE.replace('Angstrom', 'Bohr') + 'WANNIER_CENTERS\nCartisen\n' + (A + B) * 2, BY_SPIN, 0.529177),
        (ELSEWHERE + 'WANNIER_CENTRES\nDirect\n' + '2*0.333333 0\n2*0.666667 0\n' * 2, BY_SPIN, 1),
        (ELSEWHERE.replace('VASP', 'QE') + 'WANNIER_CENTRES\nCartesian\n' + (A + B) * 2, [0, 1, 2, 3], 1),
        (ELSEWHERE.replace('VASP', 'VASP6') + 'WANNIER_CENTRES\nCartesian\n' + A * 2 + B * 2, [0, 1, 2, 3], 1),
    ],
    ids=range(9),
)
def test_units_centres_and_spin_order(tmp_path, text, order, unit):
    model = from_wanniertools(write(tmp_path, text, order))
    assert model.crystal.cell == pytest.approx(unit * MODEL.crystal.cell, abs=1e-5)
    assert model.centres == pytest.approx(unit * MODEL.centres[order], abs=1e-5)
    assert (model.spins.tolist(), model.occupied, len(model.notes)) == (MODEL.spins[order].tolist(), 2, 1)


def test_what_contradicts_the_hamiltonian_earns_a_warning(tmp_path):
    assert any("Package = 'QE'" in note for note in from_wanniertools(write(tmp_path, order=[0, 1, 2, 3])).notes)
    assert 'set NumOccupied' in from_wanniertools(write(tmp_path, TEXT.replace('0.d0', '3'))).notes[-1]


def test_a_field_doubles_the_count_of_bands_without_spin(tmp_path):
    text = TEXT.replace('SOC = 1, NumOccupied = 2', 'SOC = 0, NumOccupied = 4, Add_Zeeman_Field = T')
    assert from_wanniertools(write(tmp_path, text.replace('2*1', '2*2'))).occupied == 2


@pytest.mark.parametrize(
    ('old', 'new', 'cause'),
    [
        ('SOC = 1', 'SOC = 0', 'has 4 orbitals, but wt.in has 2'),
        (', NumOccupied = 2\nE_FERMI = 0.d0', '', 'set NumOccupied'),
        ('km_hr.dat', 'other/km_hr.dat', 'unpack it'),
        ("Package = 'VASP'", 'Is_Sparse = T', 'sparse'),
        ("Package = 'VASP'", 'Orthogonal_Basis = F', 'not orthogonal'),
        ("Package = 'VASP'", "Particle = 'phonon'", 'phonon'),
        ('0.d0\n/', '0.d0', '&SYSTEM does not end'),
        ('Angstrom', 'a.u.', 'line 14: expected Angstrom or Bohr'),
        ('LATTICE', 'CELL', 'no LATTICE card'),
        ('2\nDirect', '3\nDirect', 'ATOM_POSITIONS card of wt.in ends early'),
        ('-0.5 0.8660254038', '-0,5 0,8660254038', 'decimal points'),
        ('SURFACE', 'WANNIER_CENTRES\nCartesian', 'each of 4 orbitals'),
    ],
)
def test_refusals_name_their_cause(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=cause):
        from_wanniertools(write(tmp_path, TEXT.replace(old, new)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ('name', 'z2'), [('Bi2Se3', [1, 0, 0, 0]), ('BHZ-model', [1]), ('MoS2-1Tp', [1]), ('WSe2-1Tp', [1])]
)
def test_the_examples_of_wanniertools(cli, tmp_path, name, z2):
    if 'WANNIERTOOLS_EXAMPLES' not in os.environ:
        pytest.skip('set WANNIERTOOLS_EXAMPLES to the folder `examples` of WannierTools')
    folder = shutil.copytree(Path(os.environ['WANNIERTOOLS_EXAMPLES'], name), tmp_path / name)
    for path in folder.glob('*.tar.gz'):
        with tarfile.open(path) as archive:
            for member in archive:
                if member.isfile():
                    (folder / Path(member.name).name).write_bytes(archive.extractfile(member).read())
    result = cli('model', folder / 'wt.in', '--no-store')
    assert (result['status'], result['z2']) == ('localized', z2)
