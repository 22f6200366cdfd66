import csv
import io
import json
import os
import signal
import subprocess

import psutil
import pytest
from aiida import orm

from aiida_opfm.cli import root
from aiida_opfm.core import keys
from aiida_opfm.core.verdict import Status
from tests.screening import wait_for
from tests.support import ROOT, STRUCTURES, copy_example, wannier90

KEYS = {'status', 'pk', 'formula', 'num_wann', 'num_orbitals', 'direct_gap', 'omega_i', 'omega_0', 'omega_final'}
KEYS |= {'mean_overlap_deviation', 'min_singular_value', 'z2', 'chern', 'theta_over_pi', 'theta_converged'}


@pytest.mark.parametrize(
    ('arguments', 'status', 'exit_status'),
    [
        ('kane-mele --mesh 9 9 --set lambda_so=0.5', 'localized', 0),
        ('haldane --mesh 9', 'chern_obstructed', 1),
        ('kane-mele --set lambda_so=0 --set lambda_v=0 --set lambda_r=0', 'not_isolated', 1),
        ('kane-mele --orbitals shells:0 --plain --starts 2 --lagrange 0.03', 'not_localized', 1),
        ('qhz --mesh 4 4 1', 'failed', 2),
        ('kane-mele --orbitals cells:0,3', 'failed', 2),
        ('kane-mele --set m=1', 'failed', 2),
        ('graphene', 'failed', 2),
    ],
)
def test_statuses_keys_and_exit_statuses_with_and_without_storage(cli, profile, arguments, status, exit_status):
    stored, plain = (cli('model', *arguments.split(), *flag, status=exit_status) for flag in ([], ['--no-store']))
    assert KEYS <= stored.keys() == plain.keys()
    assert (stored['status'], plain['status'], plain['pk'], plain['formula']) == (status, status, None, None)
    assert all(stored[key] == pytest.approx(plain[key]) for key in KEYS - {'pk'})
    if exit_status != 2:
        assert cli('show', stored['pk'], status=exit_status) == stored
        assert status in cli('show', stored['uuid'], status=exit_status, as_json=False).stdout


def test_with_no_profile_standard_output_is_still_one_json_object(tmp_path):
    def run(*arguments):
        environment = {**os.environ, 'AIIDA_PATH': str(tmp_path)}
        process = subprocess.run(['aiida-opfm', *arguments, '--json'], env=environment, capture_output=True, text=True)
        return process.returncode, json.loads(process.stdout), process.stderr

    status, result, progress = run('model', 'kane-mele', '--no-store')
    assert (status, result['z2']) == (0, [1]) and 'OPFM start 1' in progress
    status, result, errors = run('list')
    assert status == 2 and 'aiida-opfm setup' in errors and 'Traceback' not in errors


def test_the_commands_are_mounted_in_verdi_and_setup_can_be_repeated(profile):
    process = subprocess.run(
        ['verdi', '-p', profile, 'data', 'opfm', 'setup', '--json'], capture_output=True, check=True
    )
    report = json.loads(process.stdout)
    assert (report['created'], report['missing'], len(report['existing'])) == ([], [], 9)


def test_a_model_from_an_hr_dat(cli, tmp_path):
    seedname = copy_example('example02', tmp_path)
    seedname.with_suffix('.win').write_text(seedname.with_suffix('.win').read_text() + 'write_hr = t\nwrite_xyz = t\n')
    wannier90(tmp_path, 'lead')
    assert '--occupied' in cli('model', tmp_path / 'lead_hr.dat', '--no-store', status=2)['message']
    result = cli('model', tmp_path / 'lead_hr.dat', '--occupied', 1, '--mesh', 6, '--no-store')
    assert (result['formula'], result['num_wann'], result['chern']) == ('Pb', 1, [0, 0, 0])


def test_a_label_stays_text_in_a_spreadsheet(cli, profile):
    run = orm.load_node(cli('model', 'haldane', status=1)['pk'])
    run.label = '=1+1,"x"\n'
    orm.Group('100%_').store().add_nodes(run)
    [row] = csv.DictReader(io.StringIO(cli('list', '--group', '100%_', '--csv', as_json=False).stdout))
    assert (row['label'], row['status']) == ('\'=1+1,"x"\n', 'chern_obstructed')
    assert 'no group' in cli('list', '--group', '1%', status=2)['message']


def test_an_interrupt_ends_the_run_and_its_job(profile):
    command = ['aiida-opfm', 'launch', STRUCTURES / 'bi2se3.vasp', '--json']
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    filters = {'attributes.scheduler_state': 'running', 'attributes.process_state': 'waiting'}
    query = orm.QueryBuilder().append(orm.CalcJobNode, filters=filters)
    wait_for(query.count)
    job = query.one()[0]
    shell = psutil.Process(int(job.get_job_id()))
    wait_for(lambda: 'pw.x' in [child.name() for child in shell.children(recursive=True)])
    children = shell.children(recursive=True)
    process.send_signal(signal.SIGINT)
    output, errors = process.communicate(timeout=180)
    assert (process.returncode, json.loads(output)['state']) == (1, 'killed') and 'Traceback' not in errors
    assert job.is_killed
    wait_for(lambda: not any(child.is_running() and child.status() != 'zombie' for child in children), 60)


def test_the_docs_and_the_filter_know_every_key_and_status():
    text = (ROOT / 'docs' / 'command-line.md').read_text()
    assert [name for name in keys.KEYS if f'`{name}`' not in text] == []
    [option] = [option for option in root.get_command(None, 'list').params if '--status' in option.opts]
    assert set(option.type.choices) == {status.value for status in Status}
