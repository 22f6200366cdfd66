"""The decisions about ``pw.x``: what it can be given, and the inputs of its runs."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from aiida import orm
from aiida.common import LinkType
from aiida.plugins import WorkflowFactory

from ..calculations.magnetism import merge_spins
from ..calculations.unfold import covers_mesh
from ..core.bands import BandSelection, merged_order
from ..core.errors import InputError
from ..core.lattice.cells import change_basis, cheaper_basis, keeps_mesh
from ..core.lattice.mesh import Shape, finer_mesh, infer_shape, regular_kpoints, snap_kpoints
from ..core.numerics.linalg import Array
from ..core.symmetry.crystals import irreducible_count, primitive, symmetric_mesh, without_moments
from ..core.symmetry.idealization import symmetrized
from ..core.symmetry.magnetism import ROUNDED, has_pairs_everywhere, is_magnet, with_symmetric_moments
from ..core.symmetry.orientation import oriented
from ..data.structures import check_size_of, kpoints_list, kpoints_mesh, to_crystal
from ..formats.overrides import merged
from ..formats.structures.atoms import KIND_NAME, check_atoms
from . import coupling, hamiltonian
from .hamiltonian import has_spinors, has_two_spins, is_coupled, is_magnetic, system_of
from .parallel import with_pools
from .pseudos import count_electrons, describe_pseudo

#: Bands computed above the selected ones: one Kramers pair, to measure the gap.
_EXTRA_BANDS = 2
#: The ports of `PwBaseWorkChain` that users set for the runs at fixed density.
LATER_RUN_PORTS = ('max_iterations', 'pw.code', 'pw.parameters', 'pw.parallelization', 'pw.metadata')
#: The threshold of the eigenvalues in Ry, far below the gap at which bands count as touching.
_DIAGONALIZATION = 1e-9
#: Without `diago_full_acc`, an SCF converges its empty states to this.
_EMPTY_STATES = 1e-5
#: The spacing of the high-symmetry path, in 1/Å.
PATH_SPACING = 0.06
_SYMMETRY_KEYWORDS = ('nosym', 'nosym_evc', 'noinv', 'force_symmorphic', 'use_all_frac')


def work_chain(coupled: bool = False) -> Any:
    """Return `PwBaseWorkChain`, or ours. A run with no DFT should not wait half a second for their import."""
    return WorkflowFactory('opfm.coupled_pw' if coupled else 'quantumespresso.pw.base')


def bands_of(job: orm.CalcJobNode) -> orm.BandsData:
    """Return the energies of a finished run: of both its spins, and with the spin-orbit coupling if that was added."""
    if is_coupled(job):
        return job.outputs.spinor_band
    return merge_spins(job.outputs.output_band) if has_two_spins(system_of(job)) else job.outputs.output_band


def count_computed(job: orm.CalcJobNode) -> int:
    """Return how many bands `bands_of` has."""
    if is_coupled(job):
        return int(job.outputs.spinor_band.get_shape('bands')[1])
    if has_two_spins(system_of(job)):
        return int(merged_order(job.outputs.output_band.get_bands()).shape[1])
    return int(job.outputs.output_parameters['number_of_bands'])


def check_structure(structure: orm.StructureData) -> None:
    """Refuse a structure that DFT cannot run as it is."""
    check_size_of(structure)
    if structure.is_alloy or structure.has_vacancies:
        raise InputError('a site is partially occupied, and DFT needs whole atoms: build an ordered cell')
    for name in structure.get_kind_names():
        if not KIND_NAME.fullmatch(name):
            raise InputError(f'pw.x cannot take a kind named `{name}`: use its symbol, and a digit if need be')
    crystal = to_crystal(structure)
    check_atoms(crystal)
    bulk = replace(crystal, pbc=(True, True, True)).extended
    for axis, (periodic, dense) in enumerate(zip(crystal.pbc, bulk, strict=True), 1):
        if dense and not periodic:
            raise InputError(f'lattice vector {axis} is marked as not periodic, but crosses no vacuum: lengthen it')


def why_half_filled(structure: orm.StructureData, pseudos: Mapping[str, Any], system: Mapping[str, Any]) -> str | None:
    """Return why the count of its electrons alone makes a crystal a metal, if it does."""
    electrons, crystal = count_electrons(structure, pseudos, system), to_crystal(structure)
    in_pairs = (
        not is_magnetic(system) if crystal.moments is None else not is_magnet(crystal) or has_pairs_everywhere(crystal)
    )
    if abs(math.remainder(electrons, 2 if in_pairs else 1)) <= 1e-4:
        return None
    return f'{electrons:g} electrons in the cell leave a band partly filled, so this is a metal'


def check_system(system: Mapping[str, Any], structure: orm.StructureData | None = None) -> None:
    """Refuse a SYSTEM namelist whose bands we cannot treat. With a ``structure``, the namelist must be complete."""
    if has_two_spins(system) and system.get('noncolin'):
        raise InputError('`nspin: 2` rules out spinors: give the moments with --moments, or use --no-soc')
    if structure is not None and is_magnetic(system) and not (has_spinors(system) or has_two_spins(system)):
        raise InputError('`starting_magnetization` needs `nspin: 2` or `noncolin: true`: or give --moments instead')
    for key in ('ecutwfc', 'ecutrho', 'nbnd', 'tot_charge'):
        if isinstance(system.get(key, 0), str | bool | list | dict):
            raise InputError(f'`{key}` must be a number, not `{system[key]}`')
    for key, value in system.items():
        if structure is not None and isinstance(value, Mapping) and value.keys() - set(structure.get_kind_names()):
            raise InputError(f'`{key}` is set for {", ".join(value)}, but the kinds are {structure.get_kind_names()}')


def check_scf(job: Mapping[str, Any], structure: orm.StructureData) -> None:
    """Refuse the complete inputs of a run of ``pw.x`` if later runs cannot go on from it."""
    system = job['parameters'].get('SYSTEM', {})
    check_system(system, structure)
    hamiltonian.check_can_be_carried(job['parameters'], job.get('settings'))
    if 'input_dft' not in system:
        for pseudo in job['pseudos'].values():
            hamiltonian.check_functional(describe_pseudo(pseudo).functional, f'the pseudopotential of {pseudo.element}')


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
    if 'output_band' not in job.outputs:
        raise InputError(f'PwCalculation<{job.pk}> was told not to keep its bands: start from the structure')
    check_scf(job.base.links.get_incoming(link_type=LinkType.INPUT_CALC).nested(), job.inputs.structure)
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


def _keeps_states(job: orm.CalcJobNode) -> bool:
    return job.inputs.parameters.get('CONTROL', {}).get('disk_io') not in ('none', 'nowf', 'minimal')


def has_whole_mesh(job: orm.CalcJobNode, mesh: Shape) -> bool:
    """Return whether a finished run has states that ``pw2wannier90.x`` can take for this mesh."""
    found = whole_mesh(job) if calculation_type(job) != 'scf' and _keeps_states(job) else None
    return found is not None and found[0] == mesh


def allows_rough_empty_states(requested: Mapping[str, Any]) -> bool:
    """Return whether the parameters of an NSCF ask for no better empty states than any SCF has."""
    return bool(requested.get('ELECTRONS', {}).get('diago_thr_init', 0) >= _EMPTY_STATES)


def can_be_unfolded(
    job: orm.CalcJobNode, requested: Mapping[str, Any], structure: orm.StructureData, mesh: Shape
) -> bool:
    """Return whether a finished run has the irreducible states that an NSCF with the ``requested`` inputs gives."""
    parameters = job.inputs.parameters
    if not _keeps_states(job):
        return False
    exact = calculation_type(job) != 'scf' or parameters.get('ELECTRONS', {}).get('diago_full_acc')
    if not (exact or allows_rough_empty_states(requested)):
        return False
    if count_computed(job) < requested.get('SYSTEM', {}).get('nbnd', 0):
        return False
    return not hamiltonian.deliberate_changes(job, requested) and covers_mesh(job, structure, mesh)


def mesh_of(inputs: Any, structure: orm.StructureData) -> Shape:
    """Return the shape of the mesh that ``kpoints`` or ``kpoints_distance`` stands for."""
    if 'kpoints' not in inputs:
        return symmetric_mesh(to_crystal(structure), inputs['kpoints_distance'].value)
    return tuple(inputs['kpoints'].base.attributes.get('mesh', (1, 1, 1)))


def overlaps_mesh(inputs: Any, structure: orm.StructureData) -> Shape:
    """Return the first mesh of the overlaps. Two points along a direction enclose no flux, so a spacing gives four."""
    mesh = mesh_of(inputs, structure)
    return mesh if 'kpoints' in inputs else tuple(4 if size == 2 else size for size in mesh)


def has_hidden_symmetry(structure: orm.StructureData) -> bool:
    """Return whether rounding has moved a plain structure's atoms or moments off their symmetric places."""
    if type(structure) is not orm.StructureData:
        return False
    if symmetrized(crystal := to_crystal(structure)) is not None:
        return True
    exact = with_symmetric_moments(crystal, ROUNDED)
    return is_magnet(crystal) and not np.allclose(np.asarray(exact.moments), np.asarray(crystal.moments), 0, 1e-8)


def has_smaller_cell(structure: orm.StructureData, job: Mapping[str, Any]) -> bool:
    """Return whether there is a primitive cell that can stand in for this one, in a job with these inputs."""
    if type(structure) is not orm.StructureData or hamiltonian.is_tied_to_cell(job):
        return False
    return primitive(to_crystal(structure)) is not None


def has_better_orientation(structure: orm.StructureData, job: Mapping[str, Any]) -> bool:
    """Return whether pw.x finds more symmetry if a crystal is turned, and nothing in its inputs has a direction."""
    if type(structure) is not orm.StructureData or hamiltonian.is_tied_to_cell(job) or hamiltonian.has_direction(job):
        return False
    return not is_magnet(crystal := to_crystal(structure)) and oriented(crystal) is not None


def cheaper_cell(scf: Mapping[str, Any], structure: orm.StructureData, mesh: Shape) -> Array | None:
    """Return the transform to a cell in which ``pw.x`` is faster, if one keeps ``mesh`` and what the SCF is given."""
    through_gamma = 'kpoints' not in scf or scf['kpoints'].base.attributes.get('offset', None) == [0, 0, 0]
    if type(structure) is not orm.StructureData or not through_gamma or hamiltonian.is_tied_to_axes(scf['pw']):
        return None
    return cheaper_basis(to_crystal(structure), [mesh_of(scf, structure), mesh])


def finer_mesh_for(job: orm.CalcJobNode, mesh: Shape, structure: orm.StructureData) -> Shape:
    """Return a finer mesh of ``structure`` that is a mesh also in the cell that a job has run in, as ``mesh`` is."""
    extended = to_crystal(structure).extended
    transform = np.rint(np.array(job.inputs.structure.cell) @ np.linalg.inv(structure.cell)).astype(int)
    finer = finer_mesh(mesh, extended)
    if keeps_mesh(transform, finer):
        return finer
    return tuple(2 * size if flag else size for size, flag in zip(mesh, extended, strict=True))


def in_cell_of(job: orm.CalcJobNode, kpoints: Array, structure: orm.StructureData | orm.KpointsData) -> Array:
    """Return reduced k-points of ``structure`` in the cell that a job has run in."""
    return change_basis(kpoints, np.array(structure.cell), np.array(job.inputs.structure.cell))


def all_points(job: orm.CalcJobNode, mesh: Shape, structure: orm.StructureData) -> Array:
    """Return every point of a mesh of ``structure``, in the cell that a job has run in."""
    return in_cell_of(job, regular_kpoints(mesh), structure) % 1


def scf_inputs(given: Mapping[str, Any], structure: orm.StructureData, mesh: Shape) -> dict[str, Any]:
    """Return the inputs of `PwBaseWorkChain` for the SCF."""
    inputs = {key: value for key, value in given.items() if key != 'kpoints_distance'}
    inputs.setdefault('kpoints', kpoints_mesh(mesh))
    parameters = inputs['pw']['parameters'].get_dict()
    system = parameters.setdefault('SYSTEM', {})
    electrons, crystal = count_electrons(structure, inputs['pw']['pseudos'], system), to_crystal(structure)
    system.setdefault('nbnd', scf_bands(electrons, system, crystal.moments))
    job = {**inputs['pw'], 'structure': structure, 'parameters': orm.Dict(parameters)}
    return inputs | {'pw': with_pools(job, count_irreducible(structure, mesh, parameters))}


def count_irreducible(structure: orm.StructureData, mesh: Shape, parameters: Mapping[str, Any]) -> int:
    """Return how many points of a mesh ``pw.x`` computes, at least."""
    crystal, joined = to_crystal(structure), parameters.get('CONTROL', {}).get(hamiltonian.JOINED_SPECIES)
    return irreducible_count(without_moments(crystal) if joined else crystal, mesh)


def scf_bands(electrons: float, system: Mapping[str, Any], moments: Array | None = None) -> int:
    """Return enough bands for smearing, which also show the gap above the occupied ones.

    The majority spin of a ferromagnet has more than half of the electrons, and so gets more bands.
    """
    per_band, net = 1 if has_spinors(system) else 2, 0.0 if moments is None else math.hypot(*moments.sum(axis=0))
    count = math.ceil((max(electrons + 8, 1.1 * electrons) + round(net, 3)) / per_band)
    return count + count % 2


def count_bands(selection: BandSelection) -> int:
    """Return how many bands a run needs to show the gaps around the selected ones."""
    return max(selection.bands.stop, selection.num_occupied) + _EXTRA_BANDS


def fixed_density_inputs(
    given: Mapping[str, Any],
    earlier: orm.CalcJobNode,
    density: orm.RemoteData,
    calculation: str,
    num_bands: int,
    kpoints: Array | Shape,
) -> dict[str, Any]:
    """Return the inputs of `PwBaseWorkChain` for further states, with the Hamiltonian of an earlier job.

    :param calculation: ``nscf`` or ``bands``.
    :param kpoints: reduced points, each of which is computed; or the shape of a mesh, whose irreducible points are.
    """
    requested, structure = given['pw']['parameters'].get_dict(), earlier.inputs.structure
    carried = hamiltonian.carried_inputs(earlier, requested)
    # Occupations play no part here. With smearing, pw.x takes any number of electrons.
    system: dict[str, Any] = {'occupations': 'smearing', 'smearing': 'gaussian', 'degauss': 0.005}
    own: dict[str, Any] = {'nbnd': max(num_bands, requested.get('SYSTEM', {}).get('nbnd', 0))}
    if is_coupled(earlier) or has_two_spins(system_of(earlier)):
        # The coupling's error depends on the number of bands, and must be the same at every k-point.
        results = earlier.outputs.output_parameters
        excess = round(abs(results.get('total_magnetization', 0))) if calculation_type(earlier) == 'scf' else 0
        own['nbnd'] = max(coupling.scalar_bands(own['nbnd'] + excess), results['number_of_bands'])
    if isinstance(kpoints, tuple):
        # The density has the symmetry that the SCF gave it, and may have no more.
        scf = parent_jobs(density)[-1].inputs.parameters.get('SYSTEM', {})
        system |= {key: scf[key] for key in _SYMMETRY_KEYWORDS if key in scf}
        points, count = kpoints_mesh(kpoints), count_irreducible(structure, kpoints, carried['parameters'])
    else:
        own |= {'nosym': True, 'noinv': True}
        points, count = kpoints_list(kpoints, structure.cell), len(kpoints)
    ours = {'CONTROL': {'calculation': calculation}, 'SYSTEM': own}
    parameters = orm.Dict(merged(carried['parameters'], {'SYSTEM': system}, requested, ours))
    return {
        **given,
        'pw': with_pools({**given['pw'], **carried, 'parent_folder': density, 'parameters': parameters}, count),
        'kpoints': points,
        # That handler would run everything again when the top band of a semimetal is occupied.
        'handler_overrides': orm.Dict({'sanity_check_insufficient_bands': {'enabled': False}}),
    }


def with_tight_threshold(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the inputs of a later run of pw.x, with eigenvalues exact enough to tell a node from a narrow gap."""
    parameters = given['pw']['parameters'].get_dict()
    electrons = parameters.setdefault('ELECTRONS', {})
    electrons['diago_thr_init'] = min(electrons.get('diago_thr_init', _DIAGONALIZATION), _DIAGONALIZATION)
    return {**given, 'pw': {**given['pw'], 'parameters': orm.Dict(parameters)}}
