"""The inputs, outputs and exit codes that `OpfmWorkChain` adds to those of the method."""

from typing import Any

from aiida import orm
from aiida_quantumespresso.workflows.pw.base import PwBaseWorkChain

from ..calculations.espresso import OverlapsCalculation, ProjectionsCalculation
from .functions import flag, optional

_FROM_NSCF = ('parent_folder', 'structure', 'selection', 'nnkp_file')


def _positive(value: orm.Float | None, _: Any) -> str | None:
    return 'must be a number above zero' if value is not None and not value.value > 0 else None


def _validate_mesh(value: orm.KpointsData | None, _: Any) -> str | None:
    if value is not None and ('mesh' not in value.base.attributes.all or any(value.get_kpoints_mesh()[1])):
        return 'must be a mesh with no offset'
    return None


def _validate_bands(value: orm.List | None, _: Any) -> str | None:
    if value is None or (len(value) == 2 and all(type(n) is int for n in value) and 1 <= value[0] <= value[1]):
        return None
    return 'must be the first and the last band, counted from 1'


def _validate_projection_type(value: orm.Str | None, _: Any) -> str | None:
    return None if value is None or value.value in ('atomic', 'hydrogenic') else 'must be atomic or hydrogenic'


def _validate_inputs(inputs: Any, _: Any) -> str | None:
    if ('structure' in inputs and 'scf' in inputs) == ('parent_folder' in inputs):
        return 'give either `structure` and `scf`, or the `parent_folder` of a finished SCF or NSCF'
    if 'kpoints' not in inputs and 'kpoints_distance' not in inputs:
        return 'give `kpoints` or `kpoints_distance`'
    if 'scf' in inputs and 'kpoints' not in inputs['scf'] and 'kpoints_distance' not in inputs['scf']:
        return 'give `scf.kpoints` or `scf.kpoints_distance`'
    if 'code' not in inputs.get('wannier90', {}):
        return 'give `wannier90.code`'
    return None


def define_inputs(spec: Any) -> None:
    """Define the inputs."""
    for name, kind, validator, help in (
        ('structure', orm.StructureData, None, 'The crystal.'),
        ('parent_folder', orm.RemoteData, None, 'A finished SCF or NSCF, instead of `structure` and `scf`.'),
        ('kpoints', orm.KpointsData, _validate_mesh, 'The mesh of the overlaps. Z₂ needs an even one.'),
        ('kpoints_distance', orm.Float, _positive, 'Without `kpoints`: the largest spacing of an even mesh, in 1/Å.'),
        ('bands', orm.List, _validate_bands, 'The first and last band. By default the occupied ones, less semicore.'),
        ('projection_type', orm.Str, _validate_projection_type, '`atomic`, where they exist, or `hydrogenic`.'),
        ('max_band_overlap', orm.Float, None, 'Leave as a metal if the bands reach this many eV into the next ones.'),
    ):
        spec.input(name, valid_type=kind, required=False, validator=validator, help=help)
    spec.input(
        'max_refinements',
        valid_type=orm.Int,
        default=lambda: orm.Int(1),
        help='How often to try a mesh 1.5 times finer when it is too coarse for a topological verdict.',
    )
    flag(spec, 'primitive', True, 'Work in the primitive cell of a bulk crystal.')
    flag(spec, 'check_bands', False, 'Compare interpolated and computed bands along the high-symmetry path.')
    flag(spec, 'only_topological', False, 'Stop after the topology if Z₂ is trivial or does not apply.')
    spec.expose_inputs(
        PwBaseWorkChain,
        namespace='scf',
        exclude=('clean_workdir', 'kpoints_force_parity', 'pw.structure', 'pw.parent_folder'),
        namespace_options=optional('The SCF run.'),
    )
    spec.inputs['scf']['kpoints_distance'].validator = _positive
    spec.expose_inputs(
        PwBaseWorkChain,
        namespace='nscf',
        include=('max_iterations', *(f'pw.{name}' for name in ('code', 'parameters', 'parallelization', 'metadata'))),
        namespace_options={'help': "The NSCF run and the one along the path. They inherit the SCF's SYSTEM namelist."},
    )
    spec.expose_inputs(
        OverlapsCalculation, 'pw2wannier90', exclude=_FROM_NSCF, namespace_options={'help': 'The overlaps.'}
    )
    spec.expose_inputs(
        ProjectionsCalculation,
        'projwfc',
        exclude=_FROM_NSCF,
        namespace_options=optional('The pseudo-atomic projections. Without it they are hydrogenic.'),
    )
    spec.inputs.validator = _validate_inputs


def define_results(spec: Any) -> None:
    """Define the outputs and exit codes."""
    for name, kind, help in (
        ('structure', orm.StructureData, 'The cell that the mesh, the indices and the Hamiltonian refer to.'),
        ('dft_bands', orm.BandsData, 'The computed bands along the high-symmetry path.'),
        ('interpolated_bands', orm.BandsData, 'The Wannier-interpolated bands at the same points.'),
        ('band_errors', orm.Dict, 'Their mean and largest difference, and the gap along the path.'),
    ):
        spec.output(name, valid_type=kind, required=False, help=help)
    spec.exit_code(401, 'ERROR_SCF_FAILED', message='The SCF failed: {reason}')
    spec.exit_code(402, 'ERROR_NSCF_FAILED', message='The NSCF failed: {reason}')
    spec.exit_code(403, 'ERROR_NEIGHBOURS_FAILED', message='wannier90.x -pp failed: {reason}')
    spec.exit_code(404, 'ERROR_PW2WANNIER90_FAILED', message='pw2wannier90.x failed: {reason}')
    spec.exit_code(405, 'ERROR_PROJWFC_FAILED', message='projwfc.x failed: {reason}')
    spec.exit_code(504, 'SKIPPED_NOT_TOPOLOGICAL', message='Skipped: only topological insulators were asked for.')
