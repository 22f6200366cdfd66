"""Whole runs with Quantum ESPRESSO 7.5 and Wannier90 4, beside the codes on the PATH."""

import os
import re

import pytest
from aiida import orm

from aiida_opfm.analysis import origin_of
from aiida_opfm.analysis.report.methods import methods_of
from aiida_opfm.analysis.report.steps import steps_of
from aiida_opfm.formats.wannier90.orbital_sites import nnkp_kpoints, parse_nnkp
from aiida_opfm.formats.wannier90.win import Win
from tests.models.writers import SETS
from tests.support import (
    bilayer,
    cheap,
    copy_example,
    debian_pseudo,
    jobs,
    newest,
    silicon,
    spreads_in,
    wannier90,
    write_case,
)


def test_the_default_route_on_two_processes_gives_what_the_codes_on_the_path_give(cli, newest_codes, tmp_path):
    arguments = ('launch', *write_case(tmp_path, silicon(), cheap([2, 2, 2], 8)), '--mesh', 2, 2, 2, '--no-soc')
    old, new = cli(*arguments, '--unfold'), cli(*arguments, *newest_codes, '--num-mpiprocs', 2)
    run = orm.load_node(new['pk'])
    assert {step['code_version'] for step in origin_of(run)['codes'] if step['code']} == {'7.5', '4.0.1'}
    assert re.search(r'MPI processes: +2', jobs(run)[0].outputs.retrieved.get_object_content('aiida.out'))
    assert new['overlaps_from'] == 'pw2wannier90'
    for key in ('direct_gap', 'omega_i', 'omega_final'):
        assert new[key] == pytest.approx(old[key], rel=1e-3)


@pytest.mark.parametrize(
    ('size', 'cutoff', 'error'), [(6, 7, 0.03), pytest.param(12, 16, 0.01, marks=pytest.mark.slow)]
)
def test_hdf5_states_are_unfolded_and_a_hubbard_term_reaches_every_run_of_pw(
    cli, newest_codes, tmp_path, size, cutoff, error
):
    case = write_case(tmp_path, bilayer(c=8.5), cheap([size // 2, size // 2, 1], cutoff))
    result = cli(
        'launch', *case, *newest_codes, '--mesh', size, size, 1, '--unfold', '--hubbard', 'Bi-6p=1', '--starts', 1
    )
    run = orm.load_node(result['pk'])
    assert (result['phase'], result['overlaps_from'], result['space_group']) == ('qsh', 'symmetry', 164)
    assert result['model_error'] < error
    runs = [job for job in jobs(run) if job.process_label == 'PwCalculation']
    assert len(runs) == 3 and all('U\tBi-6p\t1.0' in job.base.repository.get_object_content('aiida.in') for job in runs)
    assert 'wfc1.hdf5' in runs[1].outputs.remote_folder.listdir('out/aiida.save')
    assert 'U = 1 eV on Bi-6p, with ortho-atomic projectors' in methods_of(run, result, steps_of(run), False).text


@pytest.mark.slow
def test_ultrasoft_files_give_a_model(cli, newest_codes, family, tmp_path):
    case = write_case(tmp_path, silicon(), cheap([4, 4, 4], 18, ecutrho=108))
    label = family(debian_pseudo('Si.pbe-nl-rrkjus_psl.1.0.0.UPF'))
    result = cli('launch', *case, *newest_codes, '--pseudo-family', label, '--mesh', 12, 12, 12, '--model')
    assert result['model_error'] < 0.01


@pytest.fixture
def on_path(monkeypatch):
    """Put Wannier90 4 first on the PATH."""
    monkeypatch.setenv('PATH', f'{newest("wannier90.x").parent}{os.pathsep}{os.environ["PATH"]}')


def test_a_set_with_a_kshell_file_is_for_the_wannier90_on_the_path_and_says_so(cli, on_path, tmp_path):
    said = cli('optimize', SETS / 'kshell-not-copied' / 'm', '--out', tmp_path / 'new', as_json=False).stderr
    assert 'for Wannier90 4.0.1' in said and 'devel_flag = kmesh_degen' in said
    result = cli('list')[-1]
    assert 'for Wannier90 4.0.1' in cli('export', result['pk'], '--out', tmp_path / 'export', as_json=False).stderr
    for folder, seedname in (('new', 'm'), ('export', 'wannier90')):
        log = wannier90(tmp_path / folder, seedname)
        assert 'Release: 4' in log and spreads_in(log)[2] == pytest.approx(result['omega_final'], rel=1e-5)


def test_any_other_set_runs_in_both_versions(cli, request, tmp_path):
    result = cli('optimize', copy_example('example01', tmp_path), '--out', tmp_path / 'new', '--no-store')
    first = spreads_in(wannier90(tmp_path / 'new', 'gaas'))[2]
    request.getfixturevalue('on_path')
    assert [first, spreads_in(wannier90(tmp_path / 'new', 'gaas'))[2]] == pytest.approx(
        [result['omega_final']] * 2, rel=1e-5
    )


def test_a_win_without_k_points_has_those_that_wannier90_makes(on_path, tmp_path):
    text = 'num_wann = 1\nmp_grid = 2 3 4\nbegin unit_cell_cart\n3 0 0\n0 3.3 0\n0 0 3.7\nend unit_cell_cart\n'
    (tmp_path / 'm.win').write_text(text)
    wannier90(tmp_path, 'm', '-pp')
    listed = nnkp_kpoints(parse_nnkp((tmp_path / 'm.nnkp').read_text(), 'm.nnkp'))[1]
    assert Win(text).mesh()[1] == pytest.approx(listed, abs=1e-7)
