"""The unfolding as a job that runs where the wavefunctions are."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from aiida import orm
from aiida.common import CalcInfo
from aiida.common.folders import Folder
from aiida.engine import CalcJob
from aiida.engine.processes.calcjobs.calcjob import validate_calc_job

from ..core.errors import InputError
from ..core.states.sources import find_sources
from ..data.nodes import OverlapsData, ProjectionsData
from ..data.structures import to_crystal
from ..formats.espresso.schema import SCHEMA_FILE, parse_schema
from ..formats.records import pack_crystal
from ..jobs.folder import RESULT, SETTINGS, write_record
from ..jobs.unfold import AXIS, CRYSTAL
from .jobs import SELECTION_HELP, define_failures, define_plain_spin, link_to_states, single_command


def covers_mesh(job: orm.CalcJobNode, structure: orm.StructureData, shape: Sequence[int]) -> bool:
    """Return whether the k-points of a finished ``PwCalculation`` unfold to the mesh through Γ of ``structure``.

    Only its retrieved XML file is read. A run without that file, or of a kind that cannot be unfolded, covers none.
    """
    files = job.outputs.retrieved.base.repository
    if SCHEMA_FILE not in files.list_object_names():
        return False
    try:
        run = parse_schema(files.get_object_content(SCHEMA_FILE, 'rb'))
        sources = find_sources(run.kpoints, run.operations, run.crystal.cell, np.array(structure.cell), tuple(shape))
    except InputError:
        return False
    return sources.num_missing == 0


def validate_mesh(value: orm.KpointsData | None, _: Any) -> str | None:
    """Return what keeps some k-points from being a mesh through Γ."""
    if value is not None and ('mesh' not in value.base.attributes.all or any(value.get_kpoints_mesh()[1])):
        return 'must be a mesh with no offset'
    return None


def _validate_selection(value: orm.Dict | None, _: Any) -> str | None:
    if value is None:
        return None
    bands = value.get('bands')
    if not (isinstance(bands, list) and [type(band) for band in bands] == [int, int] and 1 <= bands[0] <= bands[1]):
        return '`bands` must be the first and the last band, counted from 1'
    return None if isinstance(value.get('spinors'), bool) else '`spinors` must be true or false'


def _validate_inputs(inputs: Any, ports: Any) -> str | None:
    code, parent = inputs.get('code'), inputs.get('parent_folder')
    if code is not None and parent is not None and code.computer not in (None, parent.computer):
        return f'the wavefunctions are on {parent.computer.label}: choose a code there, not {code.full_label}'
    return validate_calc_job(inputs, ports)


class UnfoldCalculation(CalcJob):
    """Overlaps and projections from the irreducible k-points of ``pw.x``. Its code is ``aiida-opfm-unfold``."""

    @classmethod
    def define(cls, spec: Any) -> None:
        """Define the inputs, outputs and exit codes."""
        super().define(spec)
        spec.input('parent_folder', valid_type=orm.RemoteData, help='The folder of an SCF or NSCF run on the mesh.')
        spec.input('structure', valid_type=orm.StructureData, help='The atoms of that run, in the cell of the results.')
        spec.input('kpoints', valid_type=orm.KpointsData, validator=validate_mesh, help='The mesh, in that cell.')
        spec.input('selection', valid_type=orm.Dict, validator=_validate_selection, help=SELECTION_HELP)
        for name, kind, help in (
            ('hydrogenic', orm.Bool, 'Project on hydrogenic orbitals even where the pseudopotentials have their own.'),
            ('add_coupling', orm.Bool, 'Make spinors of scalar states, with the coupling of their pseudopotentials.'),
            ('axis', orm.List, 'For that, the Cartesian direction of spin up in collinear states. By default z.'),
            ('added_shells', orm.List, 'The atom, from 0, and the l of hydrogenic shells to project on as well.'),
        ):
            spec.input(name, valid_type=kind, required=False, help=help)
        spec.input('metadata.options.parser_name', valid_type=str, default='opfm.unfold')
        spec.input('metadata.options.output_filename', valid_type=str, default='aiida.out')
        spec.input('metadata.options.withmpi', valid_type=bool, default=False)
        spec.inputs.validator = _validate_inputs
        spec.output('overlaps', valid_type=OverlapsData, help='The overlaps and energies of the selected bands.')
        spec.output('projections', valid_type=ProjectionsData, help='Their projections on orthogonalised orbitals.')
        spec.output('added_projections', valid_type=ProjectionsData, required=False, help='Those on `added_shells`.')
        spec.output(
            'output_parameters',
            valid_type=orm.Dict,
            help='`num_operations`, `num_irreducible`, `symmetry_defect` (eV), and whether orbitals are `hydrogenic`.',
        )
        define_plain_spin(spec)
        define_failures(spec)
        spec.exit_code(330, 'ERROR_SYMMETRY_BROKEN', message='Symmetry does not give the whole mesh: {reason}')
        spec.exit_code(
            331, 'ERROR_INSTALLATION', message='Its installation is at fault: {reason}', invalidates_cache=True
        )

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        """Write the crystal and the settings, and link the folder of ``pw.x``, which the job only reads."""
        root = Path(folder.abspath)
        settings = {
            'mesh': self.inputs.kpoints.get_kpoints_mesh()[0],
            'selection': self.inputs.selection.get_dict(),
            'hydrogenic': 'hydrogenic' in self.inputs and self.inputs.hydrogenic.value,
            'plain_spin': bool(self.inputs.get('plain_spin')),
            'added_shells': list(self.inputs.get('added_shells', ())),
        }
        if self.inputs.get('add_coupling'):
            settings['add_coupling'] = True
        if 'axis' in self.inputs:
            settings[AXIS] = self.inputs.axis.get_list()
        (root / SETTINGS).write_text(json.dumps(settings))
        write_record(root / CRYSTAL, pack_crystal(to_crystal(self.inputs.structure)))
        calcinfo = single_command(self.inputs.code, [], self.options.output_filename)
        calcinfo.remote_symlink_list = [link_to_states(self.inputs.parent_folder)]
        calcinfo.retrieve_list = [self.options.output_filename]
        calcinfo.retrieve_temporary_list = [RESULT]
        return calcinfo
