"""The small screen, run as a user runs it, in whatever profile an environment names."""

import json
import os
import shlex
import shutil
import signal
import subprocess
import time
from functools import partial
from pathlib import Path

import ase.build
import ase.io

from tests.support import STRUCTURES, bilayer, cheap, silicon

EXPECTED = {
    'a_silicon.xyz': ('localized', [0, 0, 0, 0]),
    'aluminium.xyz': ('not_isolated', None),
    'bismuth.cif': ('localized', [1]),
    'corrupt.cif': ('failed', None),
    'copper.vasp': ('failed', None),
}


class SmallScreen:
    def __init__(self, folder, environment=None):
        self.environment = {**os.environ, **(environment or {})}
        self.source = folder / 'structures'
        self.source.mkdir()
        for name in ('aluminium.xyz', 'corrupt.cif'):
            shutil.copy(STRUCTURES / name, self.source)
        for name, atoms in {
            'a_silicon.xyz': silicon(),
            'bismuth.cif': bilayer(),
            'copper.vasp': ase.build.bulk('Cu'),
        }.items():
            ase.io.write(self.source / name, atoms)
        overrides = cheap(None, 10) | {'kpoints_distance': 0.51, 'check_bands': False, 'model_refinements': 0}
        overrides['scf']['kpoints_distance'] = 0.51
        # While this file exists every NSCF waits, so that a test can count on finding runs under way.
        self.hold = folder / 'hold'
        wait = f'while [ -e {shlex.quote(str(self.hold))} ]; do sleep 0.2; done'
        overrides['nscf'] = {'pw': {'metadata': {'options': {'prepend_text': wait}}}}
        (folder / 'cheap.yaml').write_text(json.dumps(overrides))
        self.command = ['aiida-opfm', 'screen', self.source, '--group', 'small', '--max-concurrent', '2', '--json']
        self.command += ['--overrides', folder / 'cheap.yaml']

    def call(self, *command):
        run = subprocess.run(command, env=self.environment, capture_output=True, text=True, timeout=600)
        assert run.returncode == 0, run.stdout + run.stderr
        return run.stdout

    def start(self):
        # Tests that run in the background of a shell would hand down an interrupt that is ignored.
        allow_interrupt = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
        pipes = {'stdout': subprocess.PIPE, 'stderr': subprocess.PIPE}
        return subprocess.Popen(self.command, env=self.environment, preexec_fn=allow_interrupt, **pipes)

    def finish(self, *options):
        """Run the screen to its end, check it, and return its runs."""
        runs = json.loads(self.call(*self.command, *options))['runs']
        assert sorted((run['label'], run['status'], run['z2']) for run in runs) == sorted(
            (name, *verdict) for name, verdict in EXPECTED.items()
        )
        return runs

    def stop_daemon(self):
        self.hold.unlink(missing_ok=True)
        for pid_file in Path(self.environment['AIIDA_PATH']).glob('.aiida/daemon/circus-*.pid'):
            self.call('verdi', 'daemon', 'stop', '--timeout', '120')
            # It answers before it has gone, and a command that comes between waits for its whole timeout.
            wait_for(lambda pid_file=pid_file: not pid_file.exists())


def wait_for(condition, seconds=300):
    deadline = time.time() + seconds
    while not condition():
        assert time.time() < deadline, 'timed out'
        time.sleep(0.2)


def interrupt(process):
    process.send_signal(signal.SIGINT)
    output, errors = process.communicate(timeout=120)
    assert errors.count(b'starting the daemon') == 1
    return json.loads(output)
