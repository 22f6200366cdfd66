"""Runs that end early, and input that is refused before anything runs."""

import ase.build
import numpy as np
import pytest
from aiida import orm
from aiida.engine import run_get_node

from aiida_opfm.core import Crystal
from aiida_opfm.core.lattice.mesh import regular_kpoints
from aiida_opfm.data.structures import kpoints_list, to_structure
from aiida_opfm.formats.overrides import merged
from aiida_opfm.workflows.wannier90 import Wannier90RestartWorkChain
from tests.support import STRUCTURES, bilayer, cheap, copy_example, debian_pseudo, silicon, write_case

SILICON = STRUCTURES / 'silicon.cif'


def jobs(result):
    return [node for node in orm.load_node(result['pk']).called_descendants if isinstance(node, orm.CalcJobNode)]


def test_an_odd_number_of_electrons_needs_no_calculation(cli):
    result = cli('launch', STRUCTURES / 'aluminium.xyz', '--no-model', status=1)
    assert (result['status'], result['formula'], jobs(result)) == ('not_isolated', 'Al', [])
    assert '3 electrons' in result['message']


def test_bands_that_touch_in_the_scf_end_there(cli, tmp_path):
    case = write_case(tmp_path, bilayer('Si', 3.87, 0.45, 8), cheap([3, 3, 1], 10))
    result = cli('launch', *case, '--no-soc', status=1)
    assert (result['status'], len(jobs(result)), orm.load_node(result['pk']).exit_status) == ('not_isolated', 1, 501)


@pytest.mark.parametrize(
    ('electrons', 'cause'),
    [({'electron_maxstep': 2}, 'did not reach self-consistency'), ({'mixing_betta': 0.3}, 'mixing_betta')],
    ids=['unconverged', 'misspelt'],
)
def test_a_failed_scf_says_why(cli, tmp_path, electrons, cause):
    overrides = merged(
        cheap([2, 2, 2], 8), {'scf': {'max_iterations': 1, 'pw': {'parameters': {'electrons': electrons}}}}
    )
    result = cli('launch', *write_case(tmp_path, silicon(), overrides), '--no-soc', status=1)
    assert (result['status'], orm.load_node(result['pk']).exit_status) == ('failed', 401)
    assert cause in result['message']


def test_an_exception_in_an_inner_work_chain_ends_the_run_with_its_cause(cli, monkeypatch):
    monkeypatch.setattr('aiida_opfm.jobs.steps.maximally_localize', lambda *_: 1 / 0)
    result = cli('model', 'kane-mele', '--mesh', 6, status=1)
    run = orm.load_node(result['pk'])
    assert result['status'] == 'failed' and result in cli('list', '--status', 'failed')
    assert 'ZeroDivisionError' in result['message'] and run.exit_status == 400 and 'opfm' in run.outputs


def test_an_exception_in_the_search_of_given_files_is_not_taken_for_bad_input(cli, monkeypatch, tmp_path):
    monkeypatch.setattr('aiida_opfm.jobs.steps.search', lambda *_: 1 / 0)
    result = cli('optimize', copy_example('example01', tmp_path), '--out', tmp_path / 'new', status=1)
    assert result['status'] == 'failed' and 'ZeroDivisionError' in result['message']
    assert not (tmp_path / 'new').exists()


def test_a_missing_executable_is_named(cli, script_code, tmp_path):
    code = script_code('quantumespresso.pw', 'no-such-pw.x')
    assert 'no-such-pw.x: command not found' in cli('launch', SILICON, '--pw-code', code, status=1)['message']
    (tmp_path / 'code.sh').unlink()
    assert 'code.sh of the code' in cli('launch', SILICON, '--pw-code', code, status=2)['message']


def test_a_killed_pw_is_named(cli, script_code):
    under_way = "until grep -q 'number of k points' aiida.out || ! kill -0 $!; do sleep 0.1; done"
    code = script_code('quantumespresso.pw', f'GFORTRAN_UNBUFFERED_ALL=1 pw.x "$@" <&0 & {under_way}; kill -KILL $!')
    assert 'wall time' in cli('launch', STRUCTURES / 'bi2se3.vasp', '--pw-code', code, status=1)['message']


def test_a_magnetic_crystal_has_chern_numbers_and_no_z2(cli, tmp_path):
    """A layer of far-apart half-filled p shells, each of which is fully polarised."""
    atoms = ase.Atoms('Bi', cell=[5.5, 5.5, 7], pbc=[True, True, False])
    overrides = cheap([2, 2, 1], 8, starting_magnetization={'Bi': 0.6}) | {'bands': '1-1'}
    result = cli('launch', *write_case(tmp_path, atoms, overrides), '--mesh', 4, 4, 1, '--no-model')
    assert (result['status'], result['chern'], result['z2']) == ('localized', [0], None)
    assert result['direct_gap'] > 0.3  # The exchange splitting of the s level.


def test_wannier90_searches_further_along_a_long_cell():
    cell, shape = np.diag([3.0, 3.0, 90.0]), (2, 2, 6)
    inputs = {
        'code': orm.load_code('wannier90@localhost'),
        'structure': to_structure(Crystal(cell, ('Si',), np.zeros((1, 3)))),
        'kpoints': kpoints_list(regular_kpoints(shape), cell),
        'parameters': orm.Dict({'num_wann': 1, 'search_shells': 12}),
        'metadata': {'options': {'resources': {'num_machines': 1}}},
    }
    outputs, node = run_get_node(Wannier90RestartWorkChain, wannier90=inputs)
    assert sorted(job.exit_status for job in node.called) == [0, 401]
    assert 'begin nnkpts\n   6' in outputs['nnkp_file'].get_content()


@pytest.mark.parametrize(
    ('text', 'cause'),
    [
        ('kpoint_distance: 0.2', 'did you mean `kpoints_distance`'),
        ('kpoints_distance: -1', 'above zero'),
        ('kpoints_distance: 0.0001', 'supported range'),
        ('nscf: {pw: {parallelization: {npool: 7}}}', '7 pools'),
        ('scf: {pw: {code: wannier90@localhost}}', 'not for pw.x'),
        ('kpoints: [4, 4]', 'three positive'),
        ('check_bands: maybe', 'check_bands'),
        ('scf: {pw: {parameters: {ecutwfc: 30}}}', 'where a namelist belongs'),
        ('scf: {pw: {parameters: {system: {nspin: 2, noncolin: true}}}}', 'rules out spinors'),
        ('scf: {pw: {parameters: {system: {ecutwfc: high}}}}', 'must be a number'),
        ('scf: {pw: {parameters: {control: {title: "a\'\\n/"}}}}', 'without quotes'),
        ('scf: {pw: {parameters: {control: {outdir: here}}}}', 'sets itself'),
        ('wannier90: {parameters: {mp_grid: [1, 1, 1]}}', 'set by the calculation'),
        ('opfm: {settings: {starts: 0}}', 'starts'),
        ('pseudo_family: nothing', 'opfm-demo'),
    ],
)
def test_bad_overrides_are_refused_before_anything_is_stored(cli, tmp_path, text, cause):
    (tmp_path / 'o.yaml').write_text(text)
    before = orm.Node.collection.count()
    assert cause in cli('launch', SILICON, '--overrides', tmp_path / 'o.yaml', status=2)['message']
    assert orm.Node.collection.count() == before


def test_pseudopotentials_that_do_not_fit_are_refused(cli, family, tmp_path):
    scalar, platinum = (family(debian_pseudo(name)) for name in ('Si.pz-vbc.UPF', 'Pt.rel-pz-n-rrkjus.UPF'))
    assert 'scalar-relativistic' in cli('launch', SILICON, '--soc', '--pseudo-family', scalar, status=2)['message']
    assert 'no recommended cutoffs' in cli('launch', SILICON, '--pseudo-family', scalar, status=2)['message']
    case = write_case(tmp_path, ase.build.bulk('Pt'), {})
    assert 'no pseudopotential for Pt' in cli('launch', *case, status=2)['message']
    assert 'only with spin-orbit' in cli('launch', *case, '--no-soc', '--pseudo-family', platinum, status=2)['message']


def test_a_dry_run_shows_the_choices_and_options_reach_every_step(cli):
    before = orm.Node.collection.count()
    scheduler = ('--queue', 'short', '--num-mpiprocs', 8, '--pools', 4, '--max-wallclock-seconds', 600)
    plan = cli('launch', SILICON, '--protocol', 'fast', '--opfm-code', 'opfm@localhost', *scheduler, '--dry-run')
    assert (plan['formula'], plan['mesh'], plan['pk'], orm.Node.collection.count()) == ('Si2', [8, 8, 8], None, before)
    inputs = plan['inputs']
    assert inputs['scf']['pw']['parameters']['SYSTEM'].items() >= {'ecutwfc': 20, 'lspinorb': True}.items()
    assert inputs['nscf']['pw']['parallelization'] == {'npool': 4}
    steps = [
        inputs['scf']['pw'],
        inputs['nscf']['pw'],
        *map(inputs.get, ('pw2wannier90', 'projwfc', 'wannier90', 'opfm')),
    ]
    options = [step['metadata']['options'] for step in steps]
    assert {(one['queue_name'], one['max_wallclock_seconds']) for one in options} == {('short', 600)}
    assert [one['resources']['num_mpiprocs_per_machine'] for one in options] == [8, 8, 8, 8, 1, 1]
