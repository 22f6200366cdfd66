"""The profile, the local computer and its codes. Whatever exists is left as it is."""

import os
import shlex
import shutil
from pathlib import Path
from typing import Any

import psutil
from aiida import load_profile, orm
from aiida.manage import get_config, get_manager
from aiida.manage.configuration import create_profile
from aiida.plugins import BrokerFactory

from ..espresso.pseudos import DEMO_FAMILY
from ..workflows.protocols.codes import CODES, installed_codes
from .pseudos import extend_demo_family, missing_elements

_PARALLEL = ('pw', 'pw2wannier90', 'projwfc')


def set_up(profile: str | None = None) -> dict[str, Any]:
    """Make what is missing, and return the ``profile`` and the lists ``created``, ``existing`` and ``missing``.

    :param profile: the name of the profile. By default it is the loaded one, the default one, or a new ``opfm``.
    """
    report: dict[str, Any] = {'created': [], 'existing': [], 'missing': []}
    config, loaded = get_config(create=True), get_manager().get_profile()
    name = report['profile'] = profile or (loaded and loaded.name) or config.default_profile_name or 'opfm'
    known = name in config.profile_names
    if not known:
        _create_profile(name)
    report['existing' if known else 'created'].append(f'profile {name}')
    load_profile(name, allow_switch=True)

    computer = _local_computer(report, Path(config.dirpath) / 'scratch' / name)
    for step, (executable, plugin, *_) in CODES.items():
        if found := [code for code in installed_codes(step) if code.computer == computer]:
            report['existing'].append(f'code {found[0].full_label}')
        elif path := shutil.which(executable):
            report['created'].append(f'code {create_code(computer, step, plugin, path).full_label} ({path})')
        else:
            report['missing'].append(executable)

    _demo_family(report)
    return report


def _demo_family(report: dict[str, Any]) -> None:
    """Make the demonstration family, or add the elements that it lacks."""
    name = f'pseudopotential family {DEMO_FAMILY}'
    exists = orm.Group.collection.count(filters={'label': DEMO_FAMILY}) > 0
    if exists:
        report['existing'].append(name)
    if elements := missing_elements():
        if ld1 := shutil.which('ld1.x'):
            extend_demo_family(ld1, elements)
            report['created'].append(f'{", ".join(elements)} in the {name}' if exists else name)
        else:
            report['missing'].append('ld1.x')


def _create_profile(name: str) -> None:
    config = get_config()
    create_profile(
        config,
        name=name,
        email='aiida@localhost',
        storage_backend='core.sqlite_dos',
        storage_config={},
        broker_backend='core.zeromq',
        broker_config=BrokerFactory('core.zeromq').get_default_config(),
    )
    config.set_option('runner.poll.interval', 1, scope=name)
    config.set_default_profile(name, overwrite=False)
    config.store()


def _local_computer(report: dict[str, Any], workdir: Path) -> orm.Computer:
    """Return the computer named localhost, after making or configuring it if need be."""
    found = orm.Computer.collection.find(filters={'label': 'localhost'})
    report['existing' if found else 'created'].append('computer localhost')
    if found:
        computer = found[0]
    else:
        computer = orm.Computer('localhost', 'localhost', 'This machine', 'core.local', 'core.direct', str(workdir))
        computer.set_minimum_job_poll_interval(4)  # Each poll costs the daemon's worker 0.1 s. A launch needs none.
        computer.set_default_mpiprocs_per_machine(_count_cores())
        computer.store()
    if not computer.is_configured and computer.transport_type == 'core.local':
        computer.configure(safe_interval=0, use_login_shell=False)
    return computer


def _count_cores() -> int:
    """Return the physical cores that this process may use."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, 'sched_getaffinity') else os.cpu_count() or 1
    return min(allowed, psutil.cpu_count(logical=False) or allowed)


def create_code(computer: orm.Computer, step: str, plugin: str, path: str) -> orm.InstalledCode:
    """Return a new code for the executable of a step, which runs on one thread and under the right MPI."""
    # A conda environment brings an MPI of its own, and another one's mpirun would start its codes as serial copies.
    own_mpi = shutil.which('mpirun', path=os.path.dirname(os.path.realpath(path)))
    parallel = step in _PARALLEL and (own_mpi or shutil.which('mpirun')) is not None and _is_parallel(path)
    variables = ['OMP_NUM_THREADS=1', 'OPENBLAS_NUM_THREADS=1']
    if parallel and own_mpi and Path(own_mpi).parents[1].joinpath('conda-meta').is_dir():
        variables.append(f'PATH={shlex.quote(os.path.dirname(own_mpi))}:"$PATH"')
    if parallel:
        # Open MPI assumes that it has the machine to itself: it pins every job to the first cores, and spins on them.
        variables += ['OMPI_MCA_hwloc_base_binding_policy=none', 'OMPI_MCA_mpi_yield_when_idle=1']
        variables += ['OMPI_MCA_rmaps_base_oversubscribe=1']
        variables += [
            'PRTE_MCA_hwloc_default_binding_policy=none',
            'PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe',
        ]
        if os.geteuid() == 0:
            variables += ['OMPI_ALLOW_RUN_AS_ROOT=1', 'OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1']
    taken = orm.QueryBuilder().append(orm.AbstractCode, filters={'dbcomputer_id': computer.pk}, project='label')
    labels = taken.all(flat=True)
    return orm.InstalledCode(
        label=next(label for n in range(len(labels) + 1) if (label := f'{step}-{n + 1}' if n else step) not in labels),
        computer=computer,
        filepath_executable=os.path.abspath(path),
        default_calc_job_plugin=plugin,
        with_mpi=parallel,
        prepend_text=f'export {" ".join(variables)}',
    ).store()


def _is_parallel(path: str) -> bool:
    """Return whether an executable is a script, or was built with MPI. Under mpirun, a serial one runs many times."""
    content = Path(path).read_bytes()
    return content.startswith(b'#!') or b'mpi_init' in content.lower()
