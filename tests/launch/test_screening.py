import os
import shlex
import shutil
import signal
from pathlib import Path

import ase.build
import ase.io
import pytest
from aiida import orm
from aiida.engine.daemon.client import get_daemon_client

from aiida_opfm.analysis import find_runs
from aiida_opfm.data import ModelData
from aiida_opfm.launch.daemon import submit_to_daemon
from aiida_opfm.models import kane_mele
from aiida_opfm.workflows import LocalizeWorkChain
from tests.screening import SmallScreen, interrupt, wait_for
from tests.support import STRUCTURES, cheap, jobs, silicon, steps, write_case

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
    crystal = orm.load_node(runs['a_silicon.xyz']['pk'])
    assert [job.exit_status for job in jobs(crystal)] == [0] * 5
    assert (runs['a_silicon.xyz']['overlaps_from'], runs['a_silicon.xyz']['model_orbitals']) == ('symmetry', 16)
    assert not orm.load_node(runs['aluminium.xyz']['pk']).called[0].called  # A screen makes no model of a metal.
    wait_for(lambda: all(job.outputs.remote_folder.is_empty for job in jobs(crystal)))
    assert len(cli('export', crystal.pk, '--out', tmp_path / 'export')['files']) == 9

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


def test_a_restarted_daemon_takes_a_new_run_and_goes_on_with_one_that_waits_for_pw2wannier90(small, cli, tmp_path):
    """The default route, whose work chains and job the second daemon has to load from their checkpoints."""
    waiting, go_on = tmp_path / 'waiting', tmp_path / 'go-on'
    wait = f'touch {shlex.quote(str(waiting))}; until [ -e {shlex.quote(str(go_on))} ]; do sleep 0.2; done'
    overrides = cheap([2, 2, 2], 8) | {'pw2wannier90': {'metadata': {'options': {'prepend_text': wait}}}}
    case = write_case(tmp_path, silicon(), overrides)
    first = orm.load_node(cli('launch', *case, '--mesh', 2, 2, 2, '--no-soc', '--starts', 1, '--daemon')['pk'])
    try:
        wait_for(lambda: (waiting.exists() and running_jobs()) or first.is_terminated)
        small.stop_daemon()
        assert not first.is_terminated
    finally:
        go_on.touch()

    second = orm.load_node(cli('launch', STRUCTURES / 'aluminium.xyz', '--no-model', '--daemon')['pk'])
    wait_for(lambda: first.is_terminated and second.is_terminated)
    assert cli('show', second.pk, status=1)['status'] == 'not_isolated'
    assert cli('show', first.pk)['overlaps_from'] == 'pw2wannier90'
    assert [job.exit_status for job in jobs(first)] == [0] * 6


def test_subfolders_are_taken_and_a_crystal_that_is_there_twice_is_run_once(small, cli, tmp_path):
    """Aluminium is known to be a metal before any calculation."""
    folder, cubic = tmp_path / 'tree', ase.build.bulk('Al', a=4.05, cubic=True)
    cubic.translate([0.3, 0.2, 0.1])
    files = {
        'a/POSCAR': ase.build.bulk('Al', a=4.05),
        'b/deep/cubic.cif': cubic,
        'c/POSCAR': ase.build.bulk('Al', a=4.06),
    }
    for name, atoms in files.items():
        (folder / name).parent.mkdir(parents=True)
        ase.io.write(folder / name, atoms)
    (folder / 'a' / 'INCAR').write_text('ENCUT = 400')
    shutil.copy(folder / 'a' / 'POSCAR', folder / 'a' / 'CHGCAR')
    (folder / 'b' / 'loop').symlink_to(folder)

    said = cli('screen', folder, '--group', 'tree', as_json=False).stderr
    assert "passing over 2 files in subfolders that are no structures, such as 'CHGCAR', 'INCAR'" in said
    assert 'running (a/POSCAR' in said
    runs = {run['label']: run for run in find_runs(group='tree')}
    first, second, other = (runs.pop(name) for name in files)
    assert not runs and [run['same_as'] for run in (first, second, other)] == [None, first['pk'], None]
    assert (
        second
        == first | {key: second[key] for key in ('pk', 'uuid', 'label', 'same_as')}
        == cli('show', second['pk'], status=1)
    )

    shutil.copy(folder / 'c' / 'POSCAR', folder / 'later.vasp')
    assert [run['same_as'] for run in cli('screen', folder, '--group', 'tree')['runs']][3:] == [other['pk']]
    assert cli('report', '--group', 'tree', '--out', tmp_path / 'tree.html')['files']


def test_a_mistake_in_the_options_stops_a_screen_before_it_starts(cli):
    assert (
        'no pseudopotential family'
        in cli('screen', STRUCTURES, '--group', 'none', '--pseudo-family', 'x', status=2)['message']
    )
    assert not orm.Group.collection.count(filters={'label': 'none'})
