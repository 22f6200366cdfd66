"""``pw2wannier90.x`` and ``projwfc.x``, with their matrices parsed into nodes."""

from pathlib import PurePosixPath
from typing import Any, ClassVar

from aiida import orm
from aiida.common import CalcInfo
from aiida.common.folders import Folder
from aiida_quantumespresso.calculations.namelists import NamelistsCalculation
from aiida_quantumespresso.calculations.pw2wannier90 import Pw2wannier90Calculation

from ..data.nodes import OverlapsData, ProjectionsData
from .jobs import SELECTION_HELP, define_failures, define_plain_spin

_SAVE = 'out/aiida.save'


def _define_common(spec: Any) -> None:
    spec.input('parent_folder', valid_type=orm.RemoteData, help='The folder of an NSCF run on a whole uniform mesh.')
    spec.input('structure', valid_type=orm.StructureData, help='The atoms of that run, in the cell of the results.')
    spec.input('selection', valid_type=orm.Dict, help=SELECTION_HELP)
    define_failures(spec)


def _link_wavefunctions(calcinfo: CalcInfo, folder: Folder, parent: orm.RemoteData) -> None:
    """Link the wavefunctions instead of copying them: file by file, because ``projwfc.x`` writes beside them."""
    folder.get_subfolder(_SAVE, create=True)
    source = PurePosixPath(parent.get_remote_path()) / _SAVE / '*'
    calcinfo.remote_copy_list = []
    calcinfo.remote_symlink_list = [(parent.computer.uuid, str(source), _SAVE)]  # type: ignore[union-attr]


class OverlapsCalculation(Pw2wannier90Calculation):
    """``pw2wannier90.x``: the overlaps and, if the ``.nnkp`` names orbitals, hydrogenic projections."""

    _default_parser = 'opfm.pw2wannier90'
    _retrieve_temporary_list: ClassVar = ['aiida.mmn', 'aiida.eig', 'aiida.amn']

    @classmethod
    def define(cls, spec: Any) -> None:
        """Define the inputs, outputs and exit codes."""
        super().define(spec)
        _define_common(spec)
        spec.output('overlaps', valid_type=OverlapsData, help='The overlaps and energies.')
        spec.output(
            'projections', valid_type=ProjectionsData, required=False, help='Written unless `write_amn` is off.'
        )

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        """Write the input file."""
        calcinfo = super().prepare_for_submission(folder)
        _link_wavefunctions(calcinfo, folder, self.inputs.parent_folder)
        return calcinfo


class ProjectionsCalculation(NamelistsCalculation):
    """``projwfc.x``: the projections on Löwdin-orthogonalised pseudo-atomic orbitals, with their phases."""

    _default_namelists: ClassVar = ['PROJWFC']
    _blocked_keywords: ClassVar = [
        ('PROJWFC', 'outdir', './out/'),
        ('PROJWFC', 'prefix', 'aiida'),
        ('PROJWFC', 'lsym', False),
        ('PROJWFC', 'pawproj', False),
    ]
    _default_parser = 'opfm.projwfc'

    @classmethod
    def define(cls, spec: Any) -> None:
        """Define the inputs, outputs and exit codes."""
        super().define(spec)
        _define_common(spec)
        spec.output('projections', valid_type=ProjectionsData, help='The projections of the selected bands.')
        spec.output('output_parameters', valid_type=orm.Dict, help='The version of the code.')
        define_plain_spin(spec)

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        """Write the input file. The standard output lists every projection once more, so it is not kept."""
        calcinfo = super().prepare_for_submission(folder)
        _link_wavefunctions(calcinfo, folder, self.inputs.parent_folder)
        calcinfo.retrieve_list = []
        calcinfo.retrieve_temporary_list = [self.options.output_filename, f'{_SAVE}/atomic_proj.xml']
        return calcinfo
