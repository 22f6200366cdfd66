"""Ordinary files that leave something out, or state it wrongly."""

import shutil
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from aiida_opfm.core import Hamiltonian, InputError, classify, surface_spectrum
from aiida_opfm.core.topology import on_mesh
from aiida_opfm.models import from_wannier90, haldane, kane_mele, read_model
from tests.models.writers import write_hr
from tests.support import ROOT, with_onsite

MODELS = ROOT / 'tests' / 'data' / 'models'


def edited(name, folder, old, new):
    shutil.copytree(MODELS / name, folder, dirs_exist_ok=True)
    [path] = [*folder.glob('wt.in'), *folder.glob('m.win')]
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    return path


@pytest.mark.parametrize(
    ('name', 'warning'),
    [
        ('integer-flag', 'adds: Add_Delta_BdG = 3, Delta_BdG = 0.02'),
        ('no-numoccupied', 'the 2 bands below E_FERMI = 0 eV are taken as occupied'),
        ('wrong-package', "the spins are taken in the order of Package = 'QE'"),
    ],
)
def test_a_layer_gets_its_phase_and_a_warning(cli, name, warning):
    result = cli('model', MODELS / name / 'wt.in', '--no-store', '--mesh', 6, '--starts', 1)
    [found] = result['warnings']
    assert result['phase'] == 'qsh' and warning in found


def test_a_surface_is_drawn_around_the_fermi_level_of_the_file():
    spectrum = surface_spectrum(read_model(MODELS / 'fermi-level' / 'wt.in'), points=(4, 4), cuts=[])
    assert spectrum.fermi_energy == 0 and spectrum.window[0] == -spectrum.window[1]
    assert 'fills 0.5' in spectrum.notes[0]


@pytest.mark.parametrize(('level', 'fills'), [('0.0', r'0\.5\d* of 2'), ('50', '2 of 2')])
def test_a_fermi_level_that_is_in_no_gap_gives_no_count_of_bands(tmp_path, level, fills):
    path = edited('fermi-level', tmp_path, 'NumOccupied = 1\nSOC = 0\nE_FERMI = 0.0', f'E_FERMI = {level}')
    with pytest.raises(InputError, match=f'fills {fills}: set NumOccupied'):
        read_model(path)


def test_a_fermi_level_outside_all_bands_is_ignored(tmp_path):
    model = read_model(edited('fermi-level', tmp_path, 'E_FERMI = 0.0', 'E_FERMI = 50'))
    assert model.fermi_energy is None and 'is ignored' in model.notes[0]


def test_without_centres_a_model_gets_its_phase_and_a_warning():
    model = read_model(MODELS / 'no-centres' / 'm_hr.dat', 2)
    [note] = model.notes
    assert classify(model).phase == 'strong' and 'a crystalline phase may go unnoticed' in note


def test_a_win_may_give_the_fermi_level_in_place_of_the_count(tmp_path):
    model = read_model(edited('no-centres', tmp_path, 'write_hr', 'fermi_energy = 0.1\nwrite_hr').with_name('m_hr.dat'))
    assert (model.occupied, model.fermi_energy) == (2, 0.1)
    with pytest.raises(InputError, match='give --occupied N'):
        read_model(MODELS / 'no-centres' / 'm_hr.dat')


def test_at_gamma_alone_the_centres_are_needed(tmp_path):
    edited('no-centres', tmp_path, 'write_hr', 'mp_grid = 1 1 1\nwrite_hr')
    with pytest.raises(InputError, match='write_xyz'):
        from_wannier90(tmp_path / 'm', 2)


@pytest.mark.parametrize('field', [0, 0.05])
@pytest.mark.parametrize('package', ["Package = 'QE'", "Package = 'VASP'", ''])
@pytest.mark.parametrize('order', [[0, 1, 2, 3], [0, 2, 1, 3]], ids=['alternating', 'by spin'])
def test_the_hoppings_decide_the_order_of_the_spins(tmp_path, order, package, field):
    """Both sites have the same level, so that the on-site energies say nothing."""
    model = with_onsite(kane_mele(lambda_v=0), field * np.diag([1, -1, 1, -1]))
    path = edited('wrong-package', tmp_path, "Package = 'VASP'", package)
    write_hr(tmp_path / 'm_hr.dat', model.hamiltonian.cells, model.hamiltonian.hoppings[:, order][:, :, order])
    read = read_model(path)
    assert read.spins.tolist() == model.spins[order].tolist()
    assert read.labels == tuple(np.array(['Bi s', 'Bi s', 'Te s', 'Te s'])[order])
    assert any('spins are taken' in note for note in read.notes) == (('QE' in package) != (order[1] == 1))


def test_a_model_with_long_hoppings_is_solved_in_little_memory():
    model = kane_mele()
    cells = np.vstack([model.hamiltonian.cells, np.indices((25, 25, 1)).reshape(3, -1).T + 2])
    hoppings = np.vstack([model.hamiltonian.hoppings, np.zeros((625, 4, 4))])
    model = replace(model, hamiltonian=Hamiltonian(cells, hoppings))
    tracemalloc.start()
    model.solve([96])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16 * 96**2 * len(cells) / 2  # Half of the phases of all k-points at once.


def test_meshes_that_give_no_verdict_are_refined_only_while_they_are_small(monkeypatch):
    monkeypatch.setattr(on_mesh, '_MAX_OVERLAPS', 24**2)
    assert haldane(m=0, t2=0).topology().mesh == [24, 24, 1]
