"""The parser of a run of ``pw.x`` with the coupling added."""

from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ExitCode
from aiida_quantumespresso.parsers.pw import PwParser

from ..calculations.coupled_pw import LOG
from ..jobs.folder import ATTRIBUTES, RESULT, read_record
from .base import retrieved_text


class CoupledPwParser(PwParser):
    """The parser of `CoupledPwCalculation`."""

    def parse(self, **kwargs: Any) -> ExitCode | None:
        """Attach the outputs of ``pw.x`` and, if it has ended well, the energies with the coupling."""
        if (ending := super().parse(**kwargs)) and ending.status:
            return ending
        result = Path(kwargs['retrieved_temporary_folder'], RESULT)
        if not (result / ATTRIBUTES).is_file():
            said = retrieved_text(self.retrieved, LOG).strip().splitlines() or ['the job ended before it']
            return self.exit_codes.ERROR_COUPLING.format(reason=said[-1][:300])
        bands = orm.BandsData()
        bands.set_kpointsdata(self.outputs['output_band'])
        bands.set_bands(read_record(result).arrays['energies'], units='eV')
        self.out('spinor_band', bands)
        return None
