import shutil

import numpy as np
import pytest
from aiida import orm

from aiida_opfm.core import InputError
from aiida_opfm.formats import read_seed
from aiida_opfm.formats.wannier90.real_space import read_hr
from aiida_opfm.formats.wannier90.win import Win
from tests.models.writers import SETS
from tests.support import copy_example, spreads_in, wannier90


@pytest.mark.parametrize(
    ('example', 'invariant', 'lowest'), [('example01', 3.95686, 4.46688), ('example02', 6.03910, 7.75125)]
)
@pytest.mark.parametrize('polish', [[], ['--polish']])
def test_wannier90_reaches_the_spread_of_its_own_examples(cli, tmp_path, example, invariant, lowest, polish):
    seedname = copy_example(example, tmp_path, unpack=False)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    result = cli('optimize', seedname, '--out', tmp_path / 'new', '--no-store', *polish)
    found = spreads_in(wannier90(tmp_path / 'new', seedname.name))
    assert found[:2] == pytest.approx([result['omega_i'], result['omega_final' if polish else 'omega_0']], rel=1e-5)
    assert found[0] == pytest.approx(invariant, abs=1e-5)
    assert max(found[2], result['omega_final']) < lowest + 1e-4
    assert {path: path.read_bytes() for path in before} == before


def test_a_stored_run_records_the_files_and_gives_the_same(cli, profile, tmp_path):
    seedname = copy_example('example02', tmp_path)
    stored = cli('optimize', seedname, '--out', tmp_path / 'a')
    plain = cli('optimize', seedname.with_suffix('.win'), '--out', tmp_path / 'b', '--no-store')
    assert stored['omega_final'] == pytest.approx(plain['omega_final']) and stored.keys() == plain.keys()
    assert (tmp_path / 'a' / 'lead.amn').read_text() == (tmp_path / 'b' / 'lead.amn').read_text()
    source = orm.load_node(stored['pk']).outputs.overlaps.creator.inputs.source
    assert source['sha256'].keys() == {'win', 'mmn', 'amn', 'eig'}


def test_nothing_is_overwritten_or_half_written(cli, profile, tmp_path):
    seedname = copy_example('example01', tmp_path)
    assert 'nothing is overwritten' in cli('optimize', seedname, '--out', tmp_path, status=2)['message']
    seedname.with_suffix('.mmn').write_text(seedname.with_suffix('.mmn').read_text()[:-400])
    assert 'truncated' in cli('optimize', seedname, '--out', tmp_path / 'new', status=2)['message']
    assert not (tmp_path / 'new').exists()


def test_an_isolated_group_is_chosen_from_entangled_input(cli, tmp_path):
    seedname = copy_example('example02', tmp_path)
    win = seedname.with_suffix('.win')
    entangled = {'num_wann': 2, 'num_bands': 4, 'dis_win_max': 20.0, 'slwf_num': 2}
    win.write_text(Win(win.read_text()).edited(entangled, ['projections']))
    options = ('optimize', seedname, '--out', tmp_path / 'new', '--no-store')
    with pytest.raises(InputError, match='gap above each of 1-1'):
        read_seed(seedname)
    assert cli(*options, '--bands', '1-2', status=1)['status'] == 'not_isolated'
    result = cli(*options, '--bands', '1-1')
    assert spreads_in(wannier90(tmp_path / 'new', 'lead'))[2] == pytest.approx(result['omega_final'], abs=1e-4)


def test_gamma_only_data(cli, tmp_path):
    """Two s functions in a box, with only one of each pair of neighbours, as pw2wannier90.x writes them at Γ."""
    centres, angle = np.array([[4.0, 5, 5], [6, 5.5, 5]]), 0.4
    rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    blocks = ''
    for step in np.eye(3, dtype=int):
        matrix = rotation @ np.diag(0.95 * np.exp(-2j * np.pi * centres @ step / 10)) @ rotation.T
        blocks += '1 1 {} {} {}\n'.format(*step) + ''.join(f'{z.real} {z.imag}\n' for z in matrix.T.ravel())
    (tmp_path / 'h.mmn').write_text(f'\n2 1 3\n{blocks}')
    (tmp_path / 'h.amn').write_text(
        '\n2 1 2\n' + ''.join(f'{m + 1} {n + 1} 1 {x} 0\n' for (m, n), x in np.ndenumerate(rotation))
    )
    (tmp_path / 'h.win').write_text(
        'num_wann 2\nmp_grid 1 1 1\ngamma_only T\nbegin kpoints\n0 0 0\nend kpoints\n'
        'begin unit_cell_cart\n10 0 0\n0 10 0\n0 0 10\nend unit_cell_cart\n'
        'begin atoms_cart\nH 4 5 5\nH 6 5.5 5\nend atoms_cart\n'
    )
    exact = 2 * 3 * (1 - 0.95**2) / (2 * np.pi / 10) ** 2
    assert cli('optimize', tmp_path / 'h', '--out', tmp_path / 'new', '--no-store')['omega_final'] == pytest.approx(
        exact, abs=1e-4
    )
    assert spreads_in(wannier90(tmp_path / 'new', 'h'))[2] == pytest.approx(exact, abs=1e-4)


def optimized(cli, seedname, out, *options):
    """Return our result, and the spread at which wannier90.x ends on the new set."""
    result = cli('optimize', seedname, '--out', out, '--no-store', *options)
    return result, spreads_in(wannier90(out, seedname.name))[2]


def test_guiding_centres_are_switched_on(cli, tmp_path):
    result, found = optimized(cli, SETS / 'guiding-centres-false' / 'm', tmp_path)
    assert [result['omega_final'], found] == pytest.approx([3.483] * 2, abs=1e-3)


def test_a_set_that_needs_a_kshell_file(cli, tmp_path):
    result, found = optimized(cli, SETS / 'kshell-not-copied' / 'm', tmp_path)
    assert found == pytest.approx(result['omega_final'], rel=1e-5)


HOSTILE = {
    'stops early': {'num_iter': 0, 'conv_tol': 10.0, 'conv_window': 2, 'num_print_cycles': 0},
    'steps': {'fixed_step': 50.0, 'num_cg_steps': 0, 'precond': True, 'conv_noise_amp': 5.0, 'conv_noise_num': 9},
    'guides': {'guiding_centres': True, 'num_guide_cycles': 1, 'num_no_guide_iter': 500, 'projections': ['random']},
    'another start': {'restart': 'plot', 'use_bloch_phases': True, 'site_symmetry': True, 'auto_projections': True},
    'no minimisation': {'postproc_setup': True, 'transport': True, 'tran_read_ht': True, 'effective_model': True},
    'neighbours': {'shell_list': [2, 3], 'num_shells': 2, 'search_shells': 1, 'kmesh_tol': 0.5},
    'a lost kshell': {'devel_flag': 'kmesh_degen'},
    'functions by number': {'slwf_num': 1, 'wannier_plot_list': 7, 'bands_plot_project': 5, 'dos_project': 9},
    'missing files': {'wannier_plot': True, 'write_vdw_data': True, 'bands_plot': True},
    'other versions': {'hr_plot': True, 'dis_froz_proj': True, 'higher_order_n': 1, 'use_ss_functional': False},
    'units': {'length_unit': 'bohr'},
}


@pytest.mark.parametrize('settings', HOSTILE.values(), ids=HOSTILE)
def test_wannier90_ends_at_our_spread_whatever_the_win_held(cli, tmp_path, settings):
    shutil.copytree(SETS / 'guiding-centres-false', tmp_path / 'old')
    win = tmp_path / 'old' / 'm.win'
    win.write_text(Win(win.read_text()).edited(settings | {'write_xyz': True}, []))
    result, found = optimized(cli, win.with_suffix(''), tmp_path / 'new')
    assert found == pytest.approx(result['omega_final'], rel=1e-5)
    assert (tmp_path / 'new' / 'm_centres.xyz').exists()
    assert (tmp_path / 'new' / 'm_hr.dat').exists() == ('hr_plot' in settings)


def test_rounded_kpoints_and_output_that_needs_a_missing_eig(cli, tmp_path):
    shutil.copytree(SETS / 'guiding-centres-false', tmp_path / 'old', ignore=shutil.ignore_patterns('*.eig*'))
    path = tmp_path / 'old' / 'm.win'
    win = Win(path.read_text())
    kpoints = ['{:.3f} {:.3f} {:.3f}'.format(*kpoint) for kpoint in win.mesh()[1]]
    path.write_text(win.edited({'kpoints': kpoints, 'write_hr': True}, []))
    text = cli('optimize', path, '--out', tmp_path / 'new', '--no-store', as_json=False).stdout
    assert 'now comments: write_hr' in text
    assert spreads_in(wannier90(tmp_path / 'new', 'm'))[2] == pytest.approx(3.483, abs=1e-3)


def test_bands_without_spin_have_no_z2(cli, tmp_path):
    result = cli('optimize', SETS / 'spinless-z2' / 'm', '--out', tmp_path, '--no-store')
    assert (result['z2'], result['chern']) == (None, [0])
    assert 'needs spinors' in result['topology_reason']


def test_z2_is_withheld_where_neighbouring_states_hardly_overlap(cli, tmp_path):
    result = cli('optimize', SETS / 'coarse-mesh-wrong-z2' / 'm', '--bands', '1-2', '--out', tmp_path, '--no-store')
    assert result['z2'] is None and 'finer mesh' in result['topology_reason']


def test_the_chern_number_of_a_layer_with_its_vacuum_along_b(cli, tmp_path):
    result = cli('optimize', SETS / 'chern-sign-vacuum-b' / 'm', '--out', tmp_path, '--no-store', status=1)
    assert result['chern'] == [-1]


def test_the_export_of_a_shifted_mesh_is_exact_on_it(cli, profile, tmp_path):
    result = cli('optimize', SETS / 'shifted-mesh-wsvec' / 'm', '--out', tmp_path / 'new')
    cli('export', result['pk'], '--out', tmp_path, '--seedname', 'm')
    overlaps = orm.load_node(result['pk']).outputs.overlaps.get_overlaps()
    hamiltonian = read_hr(tmp_path / 'm_hr.dat', tmp_path / 'm_wsvec.dat')
    assert hamiltonian.energies(overlaps.mesh.kpoints) == pytest.approx(overlaps.energies, abs=1e-7)


def test_without_spin_the_hamiltonian_is_real_from_either_minimiser(cli, profile, tmp_path):
    seedname = copy_example('example02', tmp_path)
    seedname.with_suffix('.win').write_text(seedname.with_suffix('.win').read_text() + 'write_hr = true\n')
    result = cli('optimize', seedname, '--out', tmp_path / 'new')
    cli('export', result['pk'], '--out', tmp_path / 'ours', '--seedname', 'lead')
    assert max(result['omega_final'], spreads_in(wannier90(tmp_path / 'new', 'lead'))[2]) < 7.75125 + 1e-4
    for folder in ('new', 'ours'):
        hoppings = read_hr(tmp_path / folder / 'lead_hr.dat').hoppings
        assert abs(hoppings.imag).max() < 1e-4 < abs(hoppings.real).max()


def test_the_export_of_a_layer_runs_in_wannier90(cli, profile, tmp_path):
    result = cli('model', 'kane-mele', '--mesh', 6)
    cli('export', result['pk'], '--out', tmp_path, '--seedname', 'm')
    assert spreads_in(wannier90(tmp_path, 'm'))[2] == pytest.approx(result['omega_final'], rel=1e-4)
