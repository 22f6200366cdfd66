"""Every test process gets an AiiDA folder of its own, before anything imports AiiDA."""

import atexit
import gc
import json
import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

#: The files that take longest, in that order. They start first, so that parallel workers end together.
_LONGEST = (
    'workflows/test_model.py',
    'workflows/test_newest_codes.py',
    'workflows/test_unfolding.py',
    'workflows/test_silicon.py',
    'launch/test_screening.py',
    'workflows/test_going_on.py',
    'workflows/test_survey.py',
    'workflows/test_magnets.py',
    'workflows/test_phase.py',
    'workflows/test_hamiltonian.py',
    'workflows/test_spin_orbit.py',
    'release/test_archives.py',
    'workflows/test_endings.py',
    'core/phase/test_noise.py',
    'core/opfm/test_search.py',
    'core/states/test_unfold.py',
    'models/test_paper.py',
)


def _memory_folder():
    """Return a folder in memory if there is one with room, unless TMPDIR names another: a disk slows each commit."""
    if 'TMPDIR' not in os.environ and os.access('/dev/shm', os.W_OK) and shutil.disk_usage('/dev/shm').free > 4e9:
        return '/dev/shm'
    return None


_HOME = tempfile.mkdtemp(prefix='opfm-', dir=_memory_folder())
atexit.register(shutil.rmtree, _HOME, ignore_errors=True)
os.mkdir(os.path.join(_HOME, '.aiida'))
os.environ.update(AIIDA_PATH=_HOME, OMP_NUM_THREADS='1', OPENBLAS_NUM_THREADS='1')
os.environ['PATH'] = os.path.dirname(sys.executable) + os.pathsep + os.environ['PATH']
os.environ.pop('AIIDA_OPFM_THREADS', None)
# Open MPI would begin each job with a search for fast networks.
os.environ.update(OMPI_MCA_pml='ob1', OMPI_MCA_btl='^openib,ofi,uct,usnic', OMPI_MCA_osc='^ucx')
# AiiDA makes millions of short-lived objects, and the collector would go through all the others again and again.
gc.set_threshold(50_000, 20, 20)

settings.register_profile('seeded', derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile('seeded')


def pytest_addoption(parser):
    parser.addoption('--pseudodojo', help='A folder with the fully relativistic PBE files of PseudoDojo.')
    parser.addoption(
        '--magnets', help='A table with the `file`, `atoms` and `msg_bns` of mCIFs in a folder of its name.'
    )
    parser.addoption('--plain-aiida', action='store_true', help='Leave out the shortcuts of tests/shortcuts.py.')


def pytest_configure(config):
    config.option.loadscopereorder = False  # pytest-xdist would start with the files that have the most tests.


def pytest_collection_modifyitems(items):
    ranks = {Path(__file__).parent / name: rank for rank, name in enumerate(_LONGEST)}
    items.sort(key=lambda item: ranks.get(item.path, len(ranks)))


@pytest.fixture(scope='session')
def profile(pytestconfig):
    """A profile as `aiida-opfm setup` makes it, with one process for each job. A missing executable fails."""
    from aiida import orm

    from aiida_opfm.installation import set_up
    from tests import shortcuts

    if not pytestconfig.getoption('plain_aiida'):
        shortcuts.install()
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
