"""Real runs with the coupling added to scalar states, and with the heavy steps as jobs."""

import ase.build
import pytest
from aiida import orm

from aiida_opfm.analysis import origin_of
from aiida_opfm.analysis.report.methods import methods_of
from aiida_opfm.analysis.report.steps import steps_of
from aiida_opfm.calculations.phase import classify_model, search_gap, stored_phase
from tests.support import bilayer, call_label, cheap, debian_pseudo, jobs, silicon, steps, write_case

SURVEY = ('--protocol', 'survey', '--starts', 1)


def pw_jobs(run):
    return [job for job in jobs(run) if job.process_label == 'PwCalculation']


def has_spinors(job):
    return job.outputs.output_parameters['non_colinear_calculation']


@pytest.fixture(scope='module')
def case(tmp_path_factory):
    return (*write_case(tmp_path_factory.mktemp('survey'), bilayer(c=9.0), cheap([3, 3, 1], 9)), '--mesh', 6, 6, 1)


@pytest.fixture(scope='module')
def result(profile, cli, case):
    return cli('launch', *case, *SURVEY)


def test_a_survey_gives_what_spinors_give(cli, case, result):
    spinors = cli('launch', *case, '--protocol', 'fast', '--unfold', '--starts', 1)
    assert (result['soc_from'], spinors['soc_from'], spinors['soc_error']) == ('states', 'scf', None)
    assert (result['phase'], result['status'], result['spinors']) == (spinors['phase'], 'localized', True)
    assert result['phase'] == 'qsh' and result['pseudo_family'] == 'opfm-demo'
    assert abs(result['minimum_gap'] - spinors['minimum_gap']) < 3 * result['soc_error'] < 0.15
    assert result['omega_final'] == pytest.approx(spinors['omega_final'], rel=0.02)


def test_only_the_check_has_spinors_and_the_scalar_files_are_a_recorded_step(result):
    run = orm.load_node(result['pk'])
    scf, *others, check = pw_jobs(run)
    assert not any(map(has_spinors, [scf, *others])) and has_spinors(check)
    assert check.outputs.output_parameters['number_of_k_points'] <= 2
    given = run.inputs.scf.pw.pseudos.Bi
    assert scf.inputs.pseudos.Bi.creator.inputs.pseudo.uuid == check.inputs.pseudos.Bi.uuid == given.uuid
    assert origin_of(run)['pseudos']['Bi'].uuid == given.uuid
    text = methods_of(run, result, steps_of(run), False).text
    assert 'The coupling was then added' in text and 'scalar-relativistic part' in text and '22.5 Ry' in text


def test_the_heavy_steps_are_jobs_with_the_outputs_of_their_calcfunctions(cli, result):
    run = orm.load_node(result['pk'])
    done = {job.process_label: job for job in jobs(run)}
    assert done.keys() >= {'build_model', 'search_gap', 'classify_model', 'OpfmCalculation', 'minimize_spread'}
    model, verdict = run.outputs.model, done['classify_model']
    assert stored_phase(model).uuid == run.outputs.phase.uuid
    assert steps(run, 'phase')[0].inputs.metal_indices.value is False
    assert search_gap(model).get_dict() == done['search_gap'].outputs.result.get_dict()
    inline = classify_model(**{name: verdict.inputs[name] for name in verdict.inputs if name not in ('code', 'step')})
    assert inline['phase'].get_dict() == run.outputs.phase.get_dict()
    again = cli('launch', run.pk, '--model', '--starts', 1)
    assert again['model_error'] == pytest.approx(result['model_error'], rel=1e-6)
    assert (again['soc_from'], again['soc_error']) == ('states', result['soc_error'])


def test_a_narrow_gap_goes_on_with_spinors(cli, tmp_path):
    case = write_case(tmp_path, bilayer('Ge', 4.06, 0.68, c=8.0), cheap([3, 3, 1], 8))
    result = cli('launch', *case, *SURVEY, '--mesh', 3, 3, 1, '--no-model', '--starts', 1)
    assert (result['soc_from'], result['soc_error']) == ('scf', None)
    assert any('went on with spinors' in warning for warning in result['warnings'])
    run = orm.load_node(result['pk'])
    [second] = steps(run, 'spinor_states')
    assert all(has_spinors(job) and job.inputs.parameters['SYSTEM']['ecutrho'] == 32 for job in pw_jobs(second))
    [spinors] = pw_jobs(second)  # No NSCF follows.
    assert 'The initial density is read from file' in spinors.outputs.retrieved.get_object_content('aiida.out')


def test_bands_that_touch_by_symmetry_need_only_the_check(cli, tmp_path):
    case = write_case(tmp_path, ase.build.bulk('Sn', 'diamond', a=6.65), cheap([4, 4, 4], 10))
    result = cli('launch', *case, *SURVEY, status=1)
    assert (result['phase'], result['soc_from']) == ('gapless', 'states') and result['soc_error'] < 0.03
    assert [has_spinors(job) for job in pw_jobs(orm.load_node(result['pk']))] == [False, True]


def test_a_metal_leaves_after_the_scalar_scf(cli, tmp_path):
    case = write_case(tmp_path, ase.build.bulk('Pb', a=4.95), cheap([6, 6, 6], 8))
    result = cli('launch', *case, *SURVEY, status=1)
    assert (result['phase'], result['soc_from'], result['soc_error']) == ('metal', 'states', None)
    assert [has_spinors(job) for job in pw_jobs(orm.load_node(result['pk']))] == [False]


def test_a_coupling_that_cannot_run_leaves_the_work_to_spinors(cli, script_code, tmp_path):
    case = write_case(tmp_path, ase.build.bulk('Pb', a=4.95), cheap([4, 4, 4], 6))
    code = script_code('opfm.unfold', 'echo No module named numpy; exit 1')
    result = cli('launch', *case, *SURVEY, '--unfold-code', code, status=1)
    assert (result['phase'], result['soc_from']) == ('metal', 'scf')
    assert any('No module named numpy' in warning for warning in result['warnings'])
    assert call_label(pw_jobs(orm.load_node(result['pk']))[-1].caller.caller) == 'spinor_states'


@pytest.mark.parametrize(
    ('options', 'reason'),
    [(['--no-unfold'], 'are not'), (['--bands', '1-2'], 'other bands')],
)
def test_what_needs_spinors_says_so_beforehand(cli, tmp_path, options, reason):
    result = cli('launch', *write_case(tmp_path, silicon(), {}), *SURVEY, *options, '--dry-run')
    assert 'soc_from' not in result['inputs']
    assert any('pw.x computes spinors' in warning and reason in warning for warning in result['warnings'])


def test_ultrasoft_files_take_spinors_with_a_note(cli, family, tmp_path):
    case = write_case(tmp_path, ase.build.bulk('Pt'), cheap([2, 2, 2]))
    label = family(debian_pseudo('Pt.rel-pz-n-rrkjus.UPF'))
    result = cli('launch', *case, '--soc-from', 'states', '--pseudo-family', label, '--dry-run')
    assert 'soc_from' not in result['inputs'] and 'ultrasoft or PAW' in result['warnings'][0]


def test_a_survey_with_no_coupling_has_no_source_of_it(cli, tmp_path):
    result = cli('launch', *write_case(tmp_path, silicon(), {}), *SURVEY, '--no-soc', '--dry-run')
    assert 'soc_from' not in result['inputs'] and result['warnings'] == []


def test_the_steps_have_the_cores_of_pw_x_as_threads(cli, tmp_path):
    result = cli('launch', *write_case(tmp_path, silicon(), {}), *SURVEY, '--num-mpiprocs', 2, '--dry-run')
    resources = result['inputs']['opfm']['metadata']['options']['resources']
    assert (resources['num_mpiprocs_per_machine'], resources['num_cores_per_mpiproc']) == (1, 2)
