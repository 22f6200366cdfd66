"""``wannier90.x``, with its large input files written from nodes at submission."""

from pathlib import Path
from typing import Any

from aiida import orm
from aiida.common import CalcInfo
from aiida.common.folders import Folder
from aiida.engine import CalcJob

from ..core.errors import InputError
from ..core.lattice.mesh import KMesh, choose_steps, infer_shape, snap_kpoints
from ..data.nodes import OpfmResultData, OverlapsData, WannierData, starting_gauge
from ..data.structures import to_crystal
from ..formats.wannier90.kshell import NEIGHBOUR_KEYWORDS, neighbours_of
from ..formats.wannier90.seed import write_matrices
from ..formats.wannier90.win import format_ranges, format_settings, format_win, minimisation_settings
from .jobs import define_failures, single_command
from .versions import code_version

SEEDNAME = 'aiida'
#: Keywords that follow from the other inputs.
RESERVED = ('unit_cell_cart', 'atoms_cart', 'atoms_frac', 'kpoints', 'mp_grid', 'postproc_setup', 'length_unit')
_SETTINGS_HELP = '`postproc_setup` stops after the neighbours. With `choose_steps` we choose those, and not Wannier90.'


def validate_parameters(value: orm.Dict | None, _: Any) -> str | None:
    """Return what keeps the parameters from being lines of a ``.win``."""
    parameters = {} if value is None else value.get_dict()
    for key in parameters:
        if key != key.lower() or key in RESERVED:
            return f'the Wannier90 keyword `{key}` is not in lower case, or is set by the calculation itself'
    try:
        format_settings(parameters)
    except InputError as error:
        return str(error)
    return None


def validate_inputs(inputs: Any, ports: Any) -> str | None:
    """Return what is missing for either kind of run, unless a work chain supplies it."""
    given = {name for name in ('structure', 'kpoints', 'overlaps', 'start') if name in inputs}
    if 'overlaps' in ports and given not in ({'structure', 'kpoints'}, {'overlaps', 'start'}):
        return 'give `structure` and `kpoints` to list the neighbours, or `overlaps` and `start` to minimise the spread'
    if 'overlaps' in given:
        try:
            neighbours_of(inputs['overlaps'].get_mesh())
        except InputError as error:
            return str(error)
    return None


def lists_neighbours(inputs: Any) -> bool:
    """Return whether these inputs ask for ``wannier90.x -pp``."""
    return 'overlaps' not in inputs or ('settings' in inputs and bool(inputs['settings'].get('postproc_setup')))


def imposed_mesh(inputs: Any) -> KMesh | None:
    """Return the mesh whose steps Wannier90 must take, or ``None`` if it chooses its own."""
    if 'overlaps' in inputs:
        return inputs['overlaps'].get_mesh()
    if 'settings' not in inputs or not inputs['settings'].get('choose_steps'):
        return None
    cell, kpoints = to_crystal(inputs['structure']).cell, inputs['kpoints'].get_kpoints()
    shape = infer_shape(kpoints)
    return KMesh(cell, shape, snap_kpoints(kpoints, shape), choose_steps(cell, shape))


def keywords(inputs: Any) -> dict[str, Any]:
    """Return the keywords of the ``.win``: the defaults for the kind of run, under the ``parameters``."""
    parameters = inputs['parameters'].get_dict() if 'parameters' in inputs else {}
    if (mesh := imposed_mesh(inputs)) is not None:
        parameters = {key: value for key, value in parameters.items() if key not in NEIGHBOUR_KEYWORDS}
        parameters |= neighbours_of(mesh).keywords(lambda: code_version(inputs['code'], connect=False))
    if 'overlaps' not in inputs:
        return {**parameters, 'mp_grid': list(infer_shape(inputs['kpoints'].get_kpoints()))}
    centres, overlaps = inputs['start'].get_array('centres'), inputs['overlaps']
    defaults = minimisation_settings(centres, overlaps.figures['spinors'], overlaps.get_mesh())
    return {**defaults, **parameters, 'write_u_matrices': True}


class Wannier90Calculation(CalcJob):
    """Lists the neighbours of the k-points, or minimises the spread of an isolated group of bands."""

    @classmethod
    def define(cls, spec: Any) -> None:
        """Define the inputs, outputs and exit codes."""
        super().define(spec)
        optional = {'required': False}
        spec.input('parameters', valid_type=orm.Dict, validator=validate_parameters, help='Keywords.', **optional)
        spec.input('settings', valid_type=orm.Dict, help=_SETTINGS_HELP, **optional)
        spec.input('structure', valid_type=orm.StructureData, help='The crystal, to list neighbours.', **optional)
        spec.input('kpoints', valid_type=orm.KpointsData, help='Every point of the mesh, as a list.', **optional)
        spec.input('overlaps', valid_type=OverlapsData, help='The overlaps, to minimise the spread.', **optional)
        spec.input('start', valid_type=(OpfmResultData, WannierData), help='The gauge to start from.', **optional)
        spec.input('states_folder', valid_type=orm.RemoteData, help='UNK files, for `wannier_plot`.', **optional)
        spec.input('metadata.options.parser_name', valid_type=str, default='opfm.wannier90')
        spec.input('metadata.options.input_filename', valid_type=str, default=f'{SEEDNAME}.win')
        spec.input('metadata.options.output_filename', valid_type=str, default=f'{SEEDNAME}.wout')
        general = spec.inputs.validator
        spec.inputs.validator = lambda inputs, ports: validate_inputs(inputs, ports) or general(inputs, ports)

        spec.output('output_parameters', valid_type=orm.Dict, help="Wannier90's version and its own spreads.")
        spec.output('nnkp_file', valid_type=orm.SinglefileData, help='The neighbours.', **optional)
        spec.output('wannier', valid_type=WannierData, help='The final gauge and Hamiltonian.', **optional)
        spec.default_output_node = 'output_parameters'
        define_failures(spec)
        spec.exit_code(401, 'ERROR_BVECTORS', message='Wannier90 found no usable neighbours: {reason}')
        spec.exit_code(410, 'ERROR_NOT_CONVERGED', message='The spread had not settled after the last iteration.')

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        """Write the input files. Those that repeat a node's arrays are not stored."""
        seedname = Path(folder.abspath, SEEDNAME)
        settings = keywords(self.inputs)
        if isinstance(settings.get('exclude_bands'), list):
            settings['exclude_bands'] = format_ranges(settings['exclude_bands'])
        if 'overlaps' in self.inputs:
            overlaps = self.inputs.overlaps.get_overlaps()
            crystal = overlaps.crystal
            write_matrices(seedname, overlaps, starting_gauge(self.inputs.start))
        else:
            crystal = to_crystal(self.inputs.structure)
        if (mesh := imposed_mesh(self.inputs)) is None:
            kpoints = self.inputs.kpoints.get_kpoints()
        else:
            kpoints = mesh.kpoints
            neighbours_of(mesh).write(seedname)
        seedname.with_suffix('.win').write_text(format_win(settings, crystal, kpoints))

        calcinfo = single_command(self.inputs.code, ['-pp', SEEDNAME] if lists_neighbours(self.inputs) else [SEEDNAME])
        calcinfo.provenance_exclude_list = [f'{SEEDNAME}{suffix}' for suffix in ('.mmn', '.amn', '.eig')]
        calcinfo.retrieve_list = [f'{SEEDNAME}.wout', f'{SEEDNAME}*.werr']
        if states := self.inputs.get('states_folder'):
            calcinfo.remote_symlink_list = [(states.computer.uuid, f'{states.get_remote_path()}/UNK*', '.')]
            calcinfo.retrieve_list += [f'{SEEDNAME}_*.{suffix}' for suffix in ('xsf', 'cube')]
        calcinfo.retrieve_temporary_list = [f'{SEEDNAME}.nnkp', f'{SEEDNAME}_u.mat']
        return calcinfo
