"""Every test process gets an AiiDA folder of its own, before anything imports AiiDA."""

import atexit
import json
import os
import shutil
import sys
import tempfile

import pytest
from hypothesis import settings

_HOME = tempfile.mkdtemp(prefix='opfm-')
atexit.register(shutil.rmtree, _HOME, ignore_errors=True)
os.mkdir(os.path.join(_HOME, '.aiida'))
os.environ.update(AIIDA_PATH=_HOME, OMP_NUM_THREADS='1', OPENBLAS_NUM_THREADS='1')
os.environ['PATH'] = os.path.dirname(sys.executable) + os.pathsep + os.environ['PATH']
os.environ.pop('AIIDA_OPFM_THREADS', None)

settings.register_profile('seeded', derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile('seeded')


def pytest_addoption(parser):
    parser.addoption('--pseudodojo', help='A folder with the fully relativistic PBE files of PseudoDojo.')


@pytest.fixture(scope='session')
def profile():
    """A profile as `aiida-opfm setup` makes it, with one process for each job. A missing executable fails."""
    from aiida import orm

    from aiida_opfm.installation import set_up

    report = set_up()
    assert report['missing'] == [], 'install Quantum ESPRESSO and Wannier90: `make test` does'
    computer = orm.load_computer('localhost')
    computer.set_default_mpiprocs_per_machine(1)
    computer.set_minimum_job_poll_interval(0.5)
    return report['profile']


@pytest.fixture(scope='session')
def cli():
    """Run a command in this process, check its exit status, and return its JSON, or else its result."""
    from click.testing import CliRunner

    from aiida_opfm.cli import root

    def run(*arguments, status=0, as_json=True):
        result = CliRunner().invoke(root, [*map(str, arguments), *['--json'] * as_json], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return json.loads(result.stdout) if as_json else result

    return run
