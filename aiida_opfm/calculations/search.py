"""The search as a job for a scheduler."""

import json
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.common import CalcInfo
from aiida.common.folders import Folder
from aiida.engine import CalcJob

from ..core.errors import InputError
from ..core.opfm.settings import SearchSettings
from ..data.nodes import OpfmResultData, OverlapsData, ProjectionsData
from ..jobs.folder import ATTRIBUTES, RESULT, SETTINGS
from .jobs import define_failures, single_command


def validate_settings(value: orm.Dict | None, _: Any) -> str | None:
    """Return what is wrong with the settings of a search."""
    try:
        SearchSettings.from_dict({} if value is None else value.get_dict())
    except InputError as error:
        return str(error)
    return None


class OpfmCalculation(CalcJob):
    """`optimize_projections` on a remote computer, whose code is the program ``aiida-opfm-search``."""

    @classmethod
    def define(cls, spec: Any) -> None:
        """Define the inputs, outputs and exit codes."""
        super().define(spec)
        spec.input('overlaps', valid_type=OverlapsData, help='The overlaps of an isolated group of bands.')
        spec.input('projections', valid_type=ProjectionsData, help='Their projections on the orbitals of one cell.')
        spec.input(
            'settings',
            valid_type=orm.Dict,
            required=False,
            validator=validate_settings,
            help='Any of the fields of `SearchSettings`.',
        )
        spec.input('metadata.options.parser_name', valid_type=str, default='opfm.search')
        spec.input('metadata.options.output_filename', valid_type=str, default='aiida.out')
        spec.output('result', valid_type=OpfmResultData, help='W, the set, A·W and every attempt.')
        define_failures(spec)

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        """Write the attributes, and have the arrays copied straight from the repository."""
        root = Path(folder.abspath)
        settings = self.inputs.settings.get_dict() if 'settings' in self.inputs else {}
        (root / SETTINGS).write_text(json.dumps(settings))
        calcinfo = single_command(self.inputs.code, [], self.options.output_filename)
        calcinfo.local_copy_list = []
        for name in ('overlaps', 'projections'):
            node = self.inputs[name]
            (root / name).mkdir()
            (root / name / ATTRIBUTES).write_text(json.dumps(node.figures))
            files = [f'{array}.npy' for array in node.get_arraynames()]
            calcinfo.local_copy_list += [(node.uuid, file, f'{name}/{file}') for file in files]
        calcinfo.retrieve_list = [self.options.output_filename]
        calcinfo.retrieve_temporary_list = [RESULT]
        return calcinfo
