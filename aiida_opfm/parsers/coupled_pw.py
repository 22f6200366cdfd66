"""The parser of a run of ``pw.x`` with the coupling added."""

from pathlib import Path
from typing import Any

from aiida.engine import ExitCode
from aiida_quantumespresso.parsers.pw import PwParser

from ..calculations.coupled_pw import LOG
from ..data.structures import bands_node
from ..jobs.folder import ATTRIBUTES, RESULT, read_record
from .base import retrieved_text


class CoupledPwParser(PwParser):
    """The parser of `CoupledPwCalculation`."""

    def parse(self, **kwargs: Any) -> ExitCode | None:
        """Attach the outputs of ``pw.x`` and, if it has ended well, the energies with the coupling."""
        if ((ending := super().parse(**kwargs)) and ending.status) or self.node.inputs.parameters['SYSTEM'].get(
            'noncolin'
        ):
            return ending
        result = Path(kwargs['retrieved_temporary_folder'], RESULT)
        if not (result / ATTRIBUTES).is_file():
            said = retrieved_text(self.retrieved, LOG).strip().splitlines() or ['the job ended before it']
            return self.exit_codes.ERROR_COUPLING.format(reason=said[-1][:300])
        arrays = read_record(result).arrays
        self.out('spinor_band', bands_node(arrays['kpoints'], self.outputs['output_band'].cell, arrays['energies']))
        return None
