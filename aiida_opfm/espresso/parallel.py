"""How the jobs of Quantum ESPRESSO share their work among processes."""

import math
from collections.abc import Mapping
from typing import Any

from aiida import orm

from ..core.errors import InputError

#: A pool gets at least one process for this many atoms, as each pool holds a copy of the large arrays.
_ATOMS_PER_PROCESS = 10


def count_processes(inputs: Mapping[str, Any]) -> int:
    """Return the number of MPI processes that a job with these inputs has."""
    options = inputs['metadata']['options']
    if inputs['code'].with_mpi is False or options.get('withmpi') is False:
        return 1
    resources, computer = options.get('resources', {}), inputs['code'].computer
    default = computer and computer.get_default_mpiprocs_per_machine()
    per_machine = int(resources.get('num_mpiprocs_per_machine') or default or 1)
    return int(resources.get('tot_num_mpiprocs') or resources.get('num_machines', 1) * per_machine)


def check_pools(pw: Mapping[str, Any]) -> None:
    """Refuse a number of pools among which the processes cannot be shared out."""
    given = pw.get('parallelization')
    pools, processes = given.get('npool', 1) if isinstance(given, Mapping) else 1, count_processes(pw)
    if isinstance(pools, int) and (pools < 1 or processes % pools):
        raise InputError(f'{processes} MPI processes cannot form {pools} pools: choose a number that divides them')


def has_command_line(inputs: Mapping[str, Any]) -> bool:
    """Return whether the user has chosen how a job shares its work."""
    return 'settings' in inputs and 'CMDLINE' in map(str.upper, inputs['settings'].keys())


def with_pools(pw: dict[str, Any], num_kpoints: int) -> dict[str, Any]:
    """Return the inputs of ``pw.x`` with as many pools as its processes, k-points and memory allow."""
    if 'parallelization' in pw or has_command_line(pw):
        return pw
    processes = count_processes(pw)
    most = min(num_kpoints, processes // math.ceil(len(pw['structure'].sites) / _ATOMS_PER_PROCESS))
    pools = max((count for count in range(1, most + 1) if processes % count == 0), default=1)
    return pw | {'parallelization': orm.Dict({'npool': pools})} if pools > 1 else pw


def count_planes(job: orm.CalcJobNode) -> int:
    """Return the planes of a run's smooth FFT grid. From version 6.8, a pool with more processes cannot read it."""
    return int(job.outputs.output_parameters['smooth_fft_grid'][2])


def with_at_most(inputs: Mapping[str, Any], processes: int) -> dict[str, Any]:
    """Return the inputs of a job that has no more than this many processes, on as few machines as hold them."""
    if count_processes(inputs) <= processes:
        return dict(inputs)
    options = inputs['metadata']['options']
    resources = dict(options.get('resources', {}))
    if resources.keys() & {'num_machines', 'num_mpiprocs_per_machine'}:
        per_machine = resources.get('num_mpiprocs_per_machine') or count_processes(inputs) // resources['num_machines']
        per_machine = min(per_machine, processes)
        resources.pop('tot_num_mpiprocs', None)
        resources.update(num_machines=processes // per_machine, num_mpiprocs_per_machine=per_machine)
    else:  # The scheduler counts processes, not machines.
        resources['tot_num_mpiprocs'] = processes
    return {**inputs, 'metadata': {**inputs['metadata'], 'options': {**options, 'resources': resources}}}
