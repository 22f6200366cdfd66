import os
import signal
from pathlib import Path

import pytest
from aiida import orm
from aiida.engine.daemon.client import get_daemon_client

from aiida_opfm.analysis import find_runs
from aiida_opfm.data import ModelData
from aiida_opfm.launch.daemon import submit_to_daemon
from aiida_opfm.models import kane_mele
from aiida_opfm.workflows import LocalizeWorkChain
from tests.screening import SmallScreen, interrupt, wait_for
from tests.support import STRUCTURES, steps

pytestmark = pytest.mark.usefixtures('profile')


@pytest.fixture
def small(tmp_path):
    screen = SmallScreen(tmp_path)
    yield screen
    screen.stop_daemon()


def kill_worker():
    """Kill the one worker of the daemon that this test has started."""
    [worker] = get_daemon_client().get_worker_info(timeout=30)['info']
    os.kill(int(worker), signal.SIGKILL)


def running_jobs():
    filters = {'attributes.scheduler_state': 'running', 'attributes.process_state': 'waiting'}
    return orm.QueryBuilder().append(orm.CalcJobNode, filters=filters).count()


def test_a_screen_survives_an_interrupt_and_a_killed_worker(small, cli, tmp_path):
    small.hold.touch()
    first = small.start()
    wait_for(lambda: running_jobs() == 2 or first.poll() is not None)
    assert first.poll() is None, first.communicate()[1].decode()
    assert 'another screen' in cli(*small.command[1:], status=2)['message']
    assert interrupt(first)['finished'] is False
    started = find_runs(group='small')
    assert [run['label'] for run in started] == ['a_silicon.xyz', 'aluminium.xyz', 'bismuth.cif']
    assert [run['state'] == 'finished' for run in started] == [False, True, False]

    wait_for(lambda: running_jobs() == 2)
    kill_worker()
    small.hold.unlink()

    runs = {run['label']: run for run in small.finish()}
    assert {run['pk'] for run in started} <= {run['pk'] for run in runs.values()}
    assert 'no pseudopotential for Cu' in runs['copper.vasp']['message']
    assert 'CIF' in runs['corrupt.cif']['message']
    silicon = orm.load_node(runs['a_silicon.xyz']['pk'])
    jobs = [node for node in silicon.called_descendants if isinstance(node, orm.CalcJobNode)]
    assert len(jobs) == 5 and all(job.is_finished_ok for job in jobs)
    assert (runs['a_silicon.xyz']['overlaps_from'], runs['a_silicon.xyz']['model_orbitals']) == ('symmetry', 16)
    assert not orm.load_node(runs['aluminium.xyz']['pk']).called[0].called  # A screen makes no model of a metal.
    wait_for(lambda: all(job.outputs.remote_folder.is_empty for job in jobs))
    assert len(cli('export', silicon.pk, '--out', tmp_path / 'export')['files']) == 9

    count = orm.Node.collection.count()
    assert cli(*small.command[1:])['runs'] == list(runs.values())
    assert orm.Node.collection.count() == count
    retried = {run['label']: run['pk'] for run in cli(*small.command[1:], '--retry-failed')['runs']}
    assert {name for name in runs if retried[name] != runs[name]['pk']} == {'copper.vasp', 'corrupt.cif'}

    source = orm.Group('crystals').store()
    source.add_nodes(orm.load_node(runs['aluminium.xyz']['pk']).inputs.structure)
    assert [run['status'] for run in cli('screen', 'crystals', '--group', 'again')['runs']] == ['not_isolated']


def test_a_worker_killed_during_the_search_leaves_nothing_unfinished(small, tmp_path, monkeypatch):
    """The broker overlooks the death, as it does now and then on a busy machine."""
    monkeypatch.syspath_prepend(Path(__file__).with_name('faults'))  # AiiDA hands the path on to the daemon.
    monkeypatch.setenv('OPFM_TEST_FLAGS', str(tmp_path))
    builder = LocalizeWorkChain.get_builder()
    builder.model, builder.mesh = ModelData(kane_mele()), [6]
    run = submit_to_daemon(builder)
    wait_for((tmp_path / 'searching').exists)
    (tmp_path / 'overlook').touch()
    kill_worker()
    wait_for(lambda: run.is_terminated)
    assert not (tmp_path / 'overlook').exists()
    assert run.is_finished_ok and all(step.is_sealed for step in steps(run))
    assert [step.process_label for step in steps(run) if step.is_killed] == ['optimize_projections']


def test_a_run_reaches_a_daemon_that_has_been_restarted(small, cli):
    for _ in range(2):
        run = orm.load_node(cli('launch', STRUCTURES / 'aluminium.xyz', '--no-model', '--daemon')['pk'])
        wait_for(lambda run=run: run.is_terminated)
        assert cli('show', run.pk, status=1)['status'] == 'not_isolated'
        small.stop_daemon()


def test_a_mistake_in_the_options_stops_a_screen_before_it_starts(cli):
    assert (
        'no pseudopotential family'
        in cli('screen', STRUCTURES, '--group', 'none', '--pseudo-family', 'x', status=2)['message']
    )
    assert not orm.Group.collection.count(filters={'label': 'none'})
