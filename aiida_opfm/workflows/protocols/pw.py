"""The decisions about ``pw.x``: what it can be given, and the inputs of its runs."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from aiida import orm

from ...core.bands import BandSelection
from ...core.errors import InputError
from ...core.lattice.cells import change_basis, cheaper_basis
from ...core.lattice.mesh import Shape, even_mesh, infer_shape, snap_kpoints
from ...core.lattice.symmetry import irreducible_count, primitive
from ...core.numerics.linalg import Array
from ...data.structures import kpoints_list, kpoints_mesh, to_crystal
from ...formats.structures.reader import check_atoms
from .overrides import merged
from .pseudos import count_electrons

#: A pool gets at least one process for this many atoms, as each pool holds a copy of the large arrays.
_ATOMS_PER_PROCESS = 10
#: Bands computed above the selected ones: one Kramers pair, to measure the gap.
_EXTRA_BANDS = 2


def check_structure(structure: orm.StructureData) -> None:
    """Refuse a structure that DFT cannot run as it is."""
    if structure.is_alloy or structure.has_vacancies:
        raise InputError('a site is partially occupied, and DFT needs whole atoms: build an ordered cell')
    for name in structure.get_kind_names():
        if not re.fullmatch(r'[A-Za-z][A-Za-z0-9]{0,5}', name):
            raise InputError(f'pw.x cannot take a kind named `{name}`: use its symbol, and a digit if need be')
    crystal = to_crystal(structure)
    check_atoms(crystal)
    bulk = replace(crystal, pbc=(True, True, True)).extended
    for axis, (periodic, dense) in enumerate(zip(crystal.pbc, bulk, strict=True), 1):
        if dense and not periodic:
            raise InputError(f'lattice vector {axis} is marked as not periodic, but crosses no vacuum: lengthen it')


def is_magnetic(system: Mapping[str, Any]) -> bool:
    """Return whether the SYSTEM namelist breaks time reversal."""
    values = [value for key, value in system.items() if key.startswith('starting_magnetization')]
    return any(any(value.values()) if isinstance(value, Mapping) else value for value in values)


def has_spinors(system: Mapping[str, Any]) -> bool:
    """Return whether the SYSTEM namelist asks for two-component states."""
    return bool(system.get('noncolin') or system.get('nspin') == 4)


def check_system(system: Mapping[str, Any], structure: orm.StructureData | None = None) -> None:
    """Refuse a SYSTEM namelist whose bands we cannot treat. With a ``structure``, the namelist must be complete."""
    if system.get('nspin') == 2 or (structure is not None and is_magnetic(system) and not has_spinors(system)):
        raise InputError(
            'collinear magnetism gives two separate sets of bands, and one run treats one set: '
            'use `noncolin: true` with `starting_magnetization` instead of `nspin: 2`'
        )
    for key in ('ecutwfc', 'ecutrho', 'nbnd', 'tot_charge'):
        if isinstance(system.get(key, 0), str | bool | list | dict):
            raise InputError(f'`{key}` must be a number, not `{system[key]}`')
    for key, value in system.items():
        if structure is not None and isinstance(value, Mapping) and value.keys() - set(structure.get_kind_names()):
            raise InputError(f'`{key}` is set for {", ".join(value)}, but the kinds are {structure.get_kind_names()}')


def parent_jobs(folder: orm.RemoteData) -> list[orm.CalcJobNode]:
    """Return the run of ``pw.x`` that left this folder, and those before it back to the SCF."""
    job = folder.creator
    if job is None or job.process_label != 'PwCalculation' or not job.is_finished_ok:
        raise InputError(f'folder {folder.pk} was not left by a run of pw.x that finished well')
    if folder.is_cleaned:
        raise InputError(f'the folder of PwCalculation<{job.pk}> has been cleaned: start from the structure')
    jobs = [job]
    while calculation_type(jobs[-1]) in ('nscf', 'bands') and 'parent_folder' in jobs[-1].inputs:
        earlier = jobs[-1].inputs.parent_folder.creator
        if earlier is None or earlier.process_label != 'PwCalculation':
            break
        jobs.append(earlier)
    if calculation_type(job) not in ('scf', 'nscf', 'bands'):
        raise InputError(f'PwCalculation<{job.pk}> moved the atoms: start from its output structure')
    check_system(job.inputs.parameters.get('SYSTEM', {}), job.inputs.structure)
    return jobs


def calculation_type(job: orm.CalcJobNode) -> str:
    """Return ``scf``, ``nscf`` or whatever else a run of ``pw.x`` was."""
    return str(job.inputs.parameters.get('CONTROL', {}).get('calculation', 'scf'))


def whole_mesh(job: orm.CalcJobNode) -> tuple[Shape, Array] | None:
    """Return the shape and the points of a run's mesh, if it has states on every point of a mesh through Γ."""
    kpoints = job.outputs.output_band.get_kpoints()
    shape = infer_shape(kpoints)
    try:
        kpoints = snap_kpoints(kpoints, shape)
    except InputError:
        return None
    return (shape, kpoints) if (kpoints % 1 == 0).all(axis=1).any() else None


def mesh_of(inputs: Any, structure: orm.StructureData) -> Shape:
    """Return the shape of the mesh that ``kpoints`` or ``kpoints_distance`` stands for."""
    if 'kpoints' not in inputs:
        return even_mesh(to_crystal(structure), inputs['kpoints_distance'].value)
    return tuple(inputs['kpoints'].base.attributes.get('mesh', (1, 1, 1)))


def has_smaller_cell(structure: orm.StructureData, system: Mapping[str, Any]) -> bool:
    """Return whether there is a primitive cell that can stand in for this one."""
    if type(structure) is not orm.StructureData or system.get('tot_charge'):
        return False
    return primitive(to_crystal(structure, kinds=True)) is not None


def cheaper_cell(scf: Mapping[str, Any], structure: orm.StructureData, mesh: Shape) -> Array | None:
    """Return the transform to a cell in which ``pw.x`` is faster, if one keeps ``mesh`` and what the SCF is given."""
    through_gamma = 'kpoints' not in scf or scf['kpoints'].base.attributes.get('offset', None) == [0, 0, 0]
    names_axes = {'ibrav', 'nr1', 'edir'} & scf['pw']['parameters'].get('SYSTEM', {}).keys()
    if type(structure) is not orm.StructureData or not through_gamma or names_axes:
        return None
    return cheaper_basis(to_crystal(structure), [mesh_of(scf, structure), mesh])


def in_cell_of(job: orm.CalcJobNode, kpoints: Array, structure: orm.StructureData) -> Array:
    """Return reduced k-points of ``structure`` in the cell that a job has run in."""
    return change_basis(kpoints, np.array(structure.cell), np.array(job.inputs.structure.cell))


def scf_inputs(given: Mapping[str, Any], structure: orm.StructureData, mesh: Shape) -> dict[str, Any]:
    """Return the inputs of `PwBaseWorkChain` for the SCF."""
    inputs = {key: value for key, value in given.items() if key != 'kpoints_distance'}
    inputs.setdefault('kpoints', kpoints_mesh(mesh))
    parameters = inputs['pw']['parameters'].get_dict()
    system = parameters.setdefault('SYSTEM', {})
    system.setdefault('nbnd', _scf_bands(count_electrons(structure, inputs['pw']['pseudos'], system), system))
    job = {**inputs['pw'], 'structure': structure, 'parameters': orm.Dict(parameters)}
    return inputs | {'pw': with_pools(job, irreducible_count(to_crystal(structure, kinds=True), mesh))}


def _scf_bands(electrons: float, system: Mapping[str, Any]) -> int:
    """Return enough bands for smearing, which also show the gap above the occupied ones."""
    per_band = 1 if has_spinors(system) else 2
    count = math.ceil(max(electrons + 8, 1.1 * electrons) / per_band)
    return count + count % 2


def fixed_density_inputs(
    given: Mapping[str, Any],
    earlier: orm.CalcJobNode,
    density: orm.RemoteData,
    calculation: str,
    selection: BandSelection,
    kpoints: Array,
) -> dict[str, Any]:
    """Return the inputs of `PwBaseWorkChain` for the states at ``kpoints``, with the Hamiltonian of an earlier job.

    :param calculation: ``nscf`` or ``bands``.
    """
    requested = given['pw']['parameters'].get_dict()
    system = dict(earlier.inputs.parameters.get('SYSTEM', {}))
    # Occupations play no part here. With smearing, pw.x takes any number of electrons.
    system |= {'occupations': 'smearing', 'smearing': 'gaussian', 'degauss': 0.005}
    num_bands = max(selection.bands.stop, selection.num_occupied) + _EXTRA_BANDS
    num_bands = max(num_bands, requested.get('SYSTEM', {}).get('nbnd', 0))
    own = {'CONTROL': {'calculation': calculation}, 'SYSTEM': {'nosym': True, 'noinv': True, 'nbnd': num_bands}}
    job = {
        **given['pw'],
        'structure': earlier.inputs.structure,
        'pseudos': dict(earlier.inputs.pseudos),
        'parent_folder': density,
        'parameters': orm.Dict(merged({'SYSTEM': system}, requested, own)),
    }
    return {
        **given,
        'pw': with_pools(job, len(kpoints)),
        'kpoints': kpoints_list(kpoints, earlier.inputs.structure.cell),
        # That handler would run everything again when the top band of a semimetal is occupied.
        'handler_overrides': orm.Dict({'sanity_check_insufficient_bands': {'enabled': False}}),
    }


def count_processes(inputs: Mapping[str, Any]) -> int:
    """Return the number of MPI processes that a job with these inputs has."""
    options = inputs['metadata']['options']
    if inputs['code'].with_mpi is False or options.get('withmpi') is False:
        return 1
    resources = options.get('resources', {})
    per_machine = resources.get('num_mpiprocs_per_machine', 1)
    return int(resources.get('tot_num_mpiprocs') or resources.get('num_machines', 1) * per_machine)


def check_pools(pw: Mapping[str, Any]) -> None:
    """Refuse a number of pools among which the processes cannot be shared out."""
    given = pw.get('parallelization')
    pools, processes = given.get('npool', 1) if isinstance(given, Mapping) else 1, count_processes(pw)
    if isinstance(pools, int) and (pools < 1 or processes % pools):
        raise InputError(f'{processes} MPI processes cannot form {pools} pools: choose a number that divides them')


def with_pools(pw: dict[str, Any], num_kpoints: int) -> dict[str, Any]:
    """Return the inputs of ``pw.x`` with as many pools as its processes, k-points and memory allow."""
    settings = {key.upper() for key in pw['settings'].keys()} if 'settings' in pw else set()  # noqa: SIM118
    if 'parallelization' in pw or 'CMDLINE' in settings:
        return pw
    processes = count_processes(pw)
    most = min(num_kpoints, processes // math.ceil(len(pw['structure'].sites) / _ATOMS_PER_PROCESS))
    pools = max((count for count in range(1, most + 1) if processes % count == 0), default=1)
    return pw | {'parallelization': orm.Dict({'npool': pools})} if pools > 1 else pw
