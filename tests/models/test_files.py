"""Models in the files of Wannier90."""

import shutil

import numpy as np
import pytest

from aiida_opfm.core import InputError
from aiida_opfm.core.model.tight_binding import TightBindingModel
from aiida_opfm.core.topology.on_mesh import topology
from aiida_opfm.formats.wannier90.real_space import read_centres
from aiida_opfm.formats.wannier90.seed import read_seed
from aiida_opfm.formats.wannier90.win import Win
from aiida_opfm.models import from_wannier90, haldane, kane_mele
from tests.models.writers import SETS, write_hr
from tests.support import copy_example, in_cell, wannier90, with_onsite


def run(cli, folder, occupied, *options):
    return cli('model', folder / 'm_hr.dat', '--occupied', occupied, '--no-store', *options)


def write_set(folder, cell, centres, cells, hoppings, extra=''):
    write_hr(folder / 'm_hr.dat', cells, hoppings)
    (folder / 'm_centres.xyz').write_text('\n\n' + ''.join('X {} {} {}\n'.format(*centre) for centre in centres))
    vectors = ''.join('{} {} {}\n'.format(*vector) for vector in cell)
    (folder / 'm.win').write_text(f'begin unit_cell_cart\n{vectors}end unit_cell_cart\n{extra}')


@pytest.mark.parametrize('without', [(), ('*wsvec*',)], ids=['with wsvec', 'without'])
def test_the_hoppings_say_what_is_periodic(cli, tmp_path, without):
    shutil.copytree(SETS / 'mp-grid-one-drops-dimension', tmp_path / 'm', ignore=shutil.ignore_patterns(*without))
    result = run(cli, tmp_path / 'm', 6, '--mesh', 6)
    assert (result['mesh'], result['z2']) == ([6, 6, 6], [1, 0, 0, 0])


@pytest.mark.parametrize(('across', 'periodic'), [(1e-5, False), (0.1, True)])
def test_noise_across_a_vacuum_leaves_a_layer(tmp_path, across, periodic):
    model = kane_mele()
    cells = np.vstack([model.hamiltonian.cells, [[0, 0, 1], [0, 0, -1]]])
    hoppings = np.vstack([model.hamiltonian.hoppings, [across * np.eye(4)] * 2])
    write_set(tmp_path, model.crystal.cell * [1, 1, 15], model.centres, cells, hoppings, 'mp_grid 6 6 2')
    assert from_wannier90(tmp_path / 'm', 2).crystal.pbc == (True, True, periodic)


def test_centres_that_were_moved_to_the_home_cell_move_back(cli, tmp_path):
    result = run(cli, SETS / 'translate-home-cell', 1)
    assert (result['omega_final'], result['warnings']) == (pytest.approx(0.668, abs=1e-3), [])
    shutil.copytree(SETS / 'translate-home-cell', tmp_path / 'm')
    win = tmp_path / 'm' / 'm.win'
    win.write_text(Win(win.read_text()).edited({}, ['translate_home_cell']))
    assert 'nearest images' in run(cli, tmp_path / 'm', 1)['warnings'][-1]


def test_a_small_zeeman_field_is_named_and_is_a_magnet_unless_the_user_says_otherwise(cli):
    result = run(cli, SETS / 'spinors-ignored', 2)
    assert (result['spinors'], result['z2'], result['phase']) == (True, None, 'crystalline')
    assert '0.014 eV' in result['topology_reason'] and 'give --time-reversal' in result['phase_reason']
    result = run(cli, SETS / 'spinors-ignored', 2, '--time-reversal')
    assert (result['z2'], result['phase']) == ([1], 'qsh')
    assert result['symmetry_error'] == pytest.approx(0.007, rel=0.01)


def test_the_same_splitting_beside_a_small_gap_withholds_z2():
    zeeman = 0.01 * np.kron(np.eye(2), np.diag([1, -1]))
    assert with_onsite(kane_mele(0.1, 0, 0), zeeman).topology().z2 == [1]
    small_gap = with_onsite(kane_mele(0.1, 0, 0.5), zeeman).topology()
    assert small_gap.z2 is None and 'time reversal is broken' in small_gap.reason


def test_degeneracies_past_the_count_are_passed_over(cli):
    assert run(cli, SETS / 'surplus-degeneracies', 2)['z2'] == [1]


def test_spinors_that_are_not_declared_show_by_their_pairs():
    model = kane_mele()
    assert TightBindingModel(model.crystal, model.hamiltonian, model.centres, model.labels, 2).topology().z2 == [1]
    assert not haldane().has_spinors


@pytest.mark.parametrize('shift', range(3))
def test_cycling_the_axes_keeps_the_chern_number(tmp_path, shift):
    model = in_cell(haldane(), np.roll(np.eye(3, dtype=int), shift, axis=0))
    write_set(tmp_path, model.crystal.cell, model.centres, model.hamiltonian.cells, model.hamiltonian.hoppings)
    assert topology(from_wannier90(tmp_path / 'm', 1).solve([12])[0]).chern == haldane().topology().chern


@pytest.mark.parametrize(('side', 'pbc', 'gap'), [(3, (True, False, False), 1.0), (12, (True, True, True), None)])
def test_a_run_at_gamma_alone(cli, tmp_path, side, pbc, gap):
    """A chain of four sites with the bonds 1, 0.5, 1, 0.5 that closes over the cell's edge, or two lone dimers."""
    hoppings = np.zeros((4, 4))
    hoppings[[0, 1, 2, 3], [1, 2, 3, 0]] = [1, 0.5, 1, 0.5] if gap else [1, 0, 1, 0]
    centres = np.outer([-0.7, 0, 0.8, 1.5], [1, 0, 0]) % side
    write_set(tmp_path, np.diag([side, 12, 12]), centres, [[0, 0, 0]], [hoppings + hoppings.T], 'mp_grid 1 1 1')
    assert from_wannier90(tmp_path / 'm', 2).crystal.pbc == pbc
    result = run(cli, tmp_path, 2, '--mesh', 6)
    assert result['direct_gap'] == pytest.approx(gap or 2) and 'one k-point' in result['warnings'][-1]
    if gap is None:  # Each function is half on either end of a bond of 0.7 Å.
        assert result['omega_final'] == pytest.approx(2 * 0.35**2, rel=1e-2)


def test_the_wsvec_of_a_shifted_mesh_is_read_with_its_phases(cli, tmp_path):
    cli('optimize', SETS / 'shifted-mesh-wsvec' / 'm', '--out', tmp_path, '--no-store')
    settings = {'use_ws_distance': True, 'write_hr': True, 'write_xyz': True}
    (tmp_path / 'm.win').write_text(Win((tmp_path / 'm.win').read_text()).edited(settings, []))
    wannier90(tmp_path, 'm')
    overlaps = read_seed(tmp_path / 'm')[0]
    energies = from_wannier90(tmp_path / 'm', 1).hamiltonian.energies(overlaps.mesh.kpoints)
    assert energies == pytest.approx(overlaps.energies, abs=1e-4)


def test_a_tb_dat_stands_alone(tmp_path):
    seedname = copy_example('example02', tmp_path)
    win = seedname.with_suffix('.win')
    win.write_text(win.read_text() + 'write_hr = t\nwrite_xyz = t\nwrite_tb = t\n')
    wannier90(tmp_path, 'lead')
    expected, centres = from_wannier90(seedname, 1), read_centres(tmp_path / 'lead_centres.xyz')
    for name in ('lead.win', 'lead_centres.xyz', 'lead_hr.dat'):
        (tmp_path / name).unlink()
    model, kpoints = from_wannier90(seedname, 1), np.random.default_rng(0).random((3, 3))
    assert model.hamiltonian.at(kpoints) == pytest.approx(expected.hamiltonian.at(kpoints), abs=1e-4)
    assert model.centres == pytest.approx(centres, abs=1e-5)
    assert model.crystal.cell == pytest.approx(expected.crystal.cell)
    (tmp_path / 'lead_tb.dat').write_text((tmp_path / 'lead_tb.dat').read_text()[:-300])
    with pytest.raises(InputError, match='truncated'):
        from_wannier90(seedname, 1)
