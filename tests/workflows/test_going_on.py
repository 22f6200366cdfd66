"""Nothing that has been computed is lost: in a run that broke off, in a late step, or in a folder from outside."""

import hashlib
import signal
import subprocess

import pytest
from aiida import orm

from aiida_opfm.analysis.report.methods import methods_of
from aiida_opfm.analysis.report.steps import steps_of
from aiida_opfm.formats.espresso.scalar import scalar_part
from tests.screening import wait_for
from tests.support import cheap, jobs, silicon, steps, write_case
from tests.unfolding import demo_pseudo

QUICK = ('--mesh', 2, 2, 2, '--no-soc', '--unfold', '--starts', 1)


def programs(result):
    """Return what each job of a run was: for pw.x, its kind of calculation."""
    found = jobs(orm.load_node(result['pk']))
    return [
        job.inputs.parameters['CONTROL']['calculation'] if 'pseudos' in job.inputs else job.process_label
        for job in found
    ]


def test_a_failed_run_goes_on_after_its_scf_and_then_after_its_search(cli, script_code, tmp_path):
    overrides = cheap([3, 3, 3], 8) | {'nscf': {'pw': {'parameters': {'electrons': {'misspelt': 1}}}}}
    file, *options = write_case(tmp_path, silicon(), overrides)
    file = file.rename(tmp_path / 'going-on.xyz')
    first = cli('launch', file, *options, *QUICK, '--clean-workdir', status=1)
    assert 'NSCF failed' in first['message']
    assert 'its own protocol' in cli('launch', first['pk'], '--soc', status=2)['message']

    (tmp_path / 'mend.yaml').write_text('nscf: {pw: {parameters: {electrons: {misspelt: null}}}}')
    broken = script_code('opfm.wannier90', 'exit 1')
    second = cli('launch', first['pk'], '--overrides', tmp_path / 'mend.yaml', '--wannier90-code', broken, status=1)
    assert programs(second)[:3] == ['nscf', 'UnfoldCalculation', 'Wannier90Calculation']

    third = cli('launch', second['pk'], '--wannier90-code', 'wannier90@localhost')
    run = orm.load_node(third['pk'])
    assert (programs(third), third['label'], third['overlaps_from']) == (
        ['Wannier90Calculation'],
        file.name,
        'symmetry',
    )
    assert 'optimize_projections' not in [step.process_label for step in steps(run)]
    assert 'The ground state was computed' in methods_of(run, third, steps_of(run), False).text
    assert jobs(orm.load_node(first['pk']))[0].outputs.remote_folder.is_empty

    # With its folders gone, the first run has to start anew. That fails as it did, and the label passes it over.
    assert programs(cli('launch', first['pk'], status=1))[0] == 'scf'
    shown = cli('show', file.name, as_json=False)
    assert f'(run {third["pk"]})' in shown.stdout and f'Taking run {third["pk"]}' in shown.stderr


@pytest.mark.parametrize('number', [signal.SIGINT, signal.SIGKILL], ids=['interrupt', 'power-cut'])
def test_a_killed_run_goes_on(cli, tmp_path, number):
    waiting, go_on = tmp_path / 'waiting', tmp_path / 'go-on'
    wait = f'touch {waiting}; until [ -e {go_on} ]; do sleep 0.2; done'
    overrides = cheap([2, 2, 2], 8) | {'unfolding': {'metadata': {'options': {'prepend_text': wait}}}}
    command = ['aiida-opfm', 'launch', *map(str, (*write_case(tmp_path, silicon(), overrides), *QUICK))]
    process = subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    )
    try:
        wait_for(lambda: waiting.exists() or process.poll() is not None)
        pk = cli('list')[-1]['pk']
        assert 'still under way' in cli('launch', pk, status=2)['message']
        process.send_signal(number)
        said = process.communicate(timeout=120)[1]
    finally:
        go_on.touch()
    assert number == signal.SIGKILL or f'`aiida-opfm launch {pk}` goes on' in said
    assert programs(cli('launch', pk)) == ['UnfoldCalculation', 'Wannier90Calculation']
    assert orm.load_node(pk).is_killed


def test_late_steps_that_fail_leave_the_functions(cli, script_code, monkeypatch, tmp_path):
    """Wannier90 dies in its plot, and the comparison of the bands raises."""
    script = 'wannier90.x "$@"; grep -q fermi_surface_plot aiida.win && rm aiida_u.mat && sed -i /All.done/d *.wout'
    monkeypatch.setattr('aiida_opfm.workflows.wannierize.band_path', lambda *_: 1 / 0)
    plot = {'wannier90': {'parameters': {'fermi_surface_plot': True, 'fermi_energy': 0, 'fermi_surface_num_points': 2}}}
    case = write_case(tmp_path, silicon(), cheap([2, 2, 2], 8) | plot)
    result = cli('launch', *case, *QUICK, '--check-bands', '--wannier90-code', script_code('opfm.wannier90', script))
    bands, extras = result['warnings'][:2]
    assert 'could not be checked: ZeroDivisionError' in bands and 'without these settings: fermi_surface_plot' in extras
    assert result['band_error_mean'] is None and cli('export', result['pk'], '--out', tmp_path / 'out')['files']


def test_a_faulty_installation_of_the_unfolding_keeps_the_model(cli, script_code, tmp_path):
    code = script_code('opfm.unfold', 'python -c "import h5py_of_another_name"')
    case = write_case(tmp_path, silicon(), cheap([2, 2, 2], 6))
    result = cli('launch', *case, *QUICK, '--model', '--unfold-code', code)
    assert (result['overlaps_from'], result['model_orbitals']) == ('pw2wannier90', 8)
    assert (
        'aiida-opfm-unfold could not run' in result['warnings'][0] and 'h5py_of_another_name' in result['warnings'][0]
    )


OUTSIDE = """&control
  calculation = '{calculation}', prefix = 'mine', outdir = './tmp', pseudo_dir = '.'
/
&system
  ibrav = 2, A = 5.65, nat = 2, ntyp = 2, ecutwfc = 8, input_dft = 'pbesol', nbnd = 6
  qcutz = 2.0, ecfixed = 3.0, q2sigma = 1.0
/
&electrons
  conv_thr = 1e-8, electron_maxstep = {steps}
/
ATOMIC_SPECIES
Ga1 69.7 Ga.upf
As 74.9 As.upf
ATOMIC_POSITIONS alat
Ga1 0 0 0
As 0.25 0.25 0.25
K_POINTS {kpoints}
"""


def run_outside(folder, calculation='scf', kpoints='automatic\n3 3 3 0 0 0', steps=50):
    for element in ('Ga', 'As'):
        (folder / f'{element}.upf').write_text(scalar_part(demo_pseudo(element).read_text()))
    (folder / 'pw.in').write_text(OUTSIDE.format(calculation=calculation, kpoints=kpoints, steps=steps))
    subprocess.run(['pw.x', '-in', 'pw.in'], cwd=folder, capture_output=True)
    return folder / 'tmp' / 'mine.save'


def checksums(folder):
    return {path.name: hashlib.md5(path.read_bytes()).hexdigest() for path in folder.iterdir()}


def test_a_folder_from_outside_is_recorded_and_gives_what_its_input_gives(cli, tmp_path):
    save, options = run_outside(tmp_path), ('--mesh', 2, 2, 2, '--starts', 1)
    before, count = checksums(save), orm.Node.collection.count()
    plan = cli('launch', save, *options, '--dry-run')
    assert plan['inputs']['scf']['pw']['parameters']['SYSTEM'].items() >= {'ecutwfc': 8, 'qcutz': 2}.items()
    assert 'has fixed' in cli('launch', save, '--soc', status=2)['message']
    assert orm.Node.collection.count() == count

    result = cli('launch', save, *options, '--unfold', '--clean-workdir')
    run = orm.load_node(result['pk'])
    source = run.inputs.parent_folder.creator
    assert programs(result) == ['nscf', 'UnfoldCalculation', 'Wannier90Calculation'] and result['label'] == 'mine.save'
    assert source.is_imported and str(save) in source.description and checksums(save) == before
    text = methods_of(run, result, steps_of(run), False).text
    assert all(part in text for part in ('PBESOL', 'made outside AiiDA', 'qcutz = 2', '3×3×3'))

    anew = cli('launch', tmp_path / 'pw.in', *options, '--unfold', '--no-soc')
    for key in ('direct_gap', 'omega_final'):
        assert result[key] == pytest.approx(anew[key], rel=1e-3)

    points = '\n'.join(f'{x / 2} {y / 2} {z / 2} 1' for x in (0, 1) for y in (0, 1) for z in (0, 1))
    run_outside(tmp_path, 'nscf', f'crystal\n8\n{points}')
    whole = cli('launch', tmp_path / 'tmp', '--starts', 1, '--max-refinements', 0, '--projections', 'hydrogenic')
    assert 'nscf' not in programs(whole) and whole['omega_final'] == pytest.approx(anew['omega_final'], rel=1e-3)


def test_a_folder_that_cannot_serve_is_refused_with_the_cause(cli, old_pw, newest_codes, tmp_path):
    assert 'holds no data-file-schema.xml' in cli('launch', tmp_path, status=2)['message']
    assert 'has not converged' in cli('launch', run_outside(tmp_path, steps=1), status=2)['message']
    save = run_outside(tmp_path)
    assert 'built with HDF5' in cli('launch', save, *newest_codes, status=2)['message']
    (save / 'As.upf').unlink()
    assert 'As.upf is not in' in cli('launch', save, status=2)['message']
