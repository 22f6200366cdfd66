"""A run of ``pw.x`` without spinors, after which the same job adds the spin-orbit coupling to its energies."""

import json
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.common import CalcInfo
from aiida.common.escaping import escape_for_bash
from aiida.common.folders import Folder
from aiida_quantumespresso.calculations.pw import PwCalculation

from ..jobs.folder import RESULT, SAVE, SETTINGS
from ..jobs.unfold import AXIS, ENERGIES_OF, SPINORS_FOR

#: The file that holds what the coupling has printed.
LOG = 'coupling.out'


class CoupledPwCalculation(PwCalculation):
    """``pw.x`` on the scalar parts of fully relativistic pseudopotentials, with ``spinor_band`` as one more output.

    A run with spinors is the check of that: it has the density of its parent rewritten for them, and no such output.
    """

    @classmethod
    def define(cls, spec: Any) -> None:
        """Define the further input, output and exit code."""
        super().define(spec)
        spec.input('coupling_code', valid_type=orm.AbstractCode, help='The code for aiida-opfm-unfold.')
        spec.input('axis', valid_type=orm.List, required=False, help='The direction of spin up in a collinear magnet.')
        spec.inputs['metadata']['options']['parser_name'].default = 'opfm.coupled_pw'
        spec.output('spinor_band', valid_type=orm.BandsData, required=False, help='The energies with the coupling.')
        spec.exit_code(390, 'ERROR_COUPLING', message='The coupling was not added: {reason}', invalidates_cache=True)

    def _build_process_label(self) -> str:
        """Return the label of any run of pw.x, so that a query for those finds this one too."""
        return PwCalculation.__name__

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        """Have the coupling follow ``pw.x``. As a second entry of ``codes_info`` it would have to run under MPI too."""
        calcinfo, code = super().prepare_for_submission(folder), self.inputs.coupling_code
        spinors = self.inputs.parameters['SYSTEM'].get('noncolin')
        settings = {
            SPINORS_FOR if spinors else ENERGIES_OF: f'out/{SAVE}',
            AXIS: list(self.inputs.get('axis', (0, 0, 1))),
        }
        Path(folder.abspath, SETTINGS).write_text(json.dumps(settings))
        words = (*code.get_prepend_cmdline_params([], []), *code.get_executable_cmdline_params())
        command = ' '.join(escape_for_bash(word, code.use_double_quotes) for word in words)
        if spinors:
            calcinfo.prepend_text = f'{command} > {LOG} 2>&1 || exit'
        else:
            calcinfo.append_text = f'{command} > {LOG} 2>&1'
        calcinfo.retrieve_list.append(LOG)
        calcinfo.retrieve_temporary_list = [*(calcinfo.retrieve_temporary_list or ()), RESULT]
        return calcinfo
