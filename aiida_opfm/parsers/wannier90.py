"""The parser of ``wannier90.x``."""

from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ExitCode

from ..calculations.wannier90 import SEEDNAME, lists_neighbours
from ..core.numerics.linalg import polar
from ..core.wannier.functions import WannierFunctions
from ..data.nodes import OpfmResultData, OverlapsData, WannierData
from ..formats.text import read_text
from ..formats.wannier90.wout import parse_u_matrix, parse_wout
from .base import JobParser, retrieved_text


def read_log(retrieved: orm.FolderData) -> dict[str, Any]:
    """Return the version, the spreads and any error in the ``.wout``."""
    names = [name for name in retrieved.base.repository.list_object_names() if name.endswith('.werr')]
    return parse_wout(
        retrieved_text(retrieved, f'{SEEDNAME}.wout'), ''.join(retrieved_text(retrieved, n) for n in names)
    )


def read_functions(text: str, overlaps: OverlapsData, start: OpfmResultData | WannierData, done: bool) -> WannierData:
    """Return the functions of the gauge in the ``text`` of a ``_u.mat``."""
    bloch = overlaps.get_overlaps()
    gauge = polar(parse_u_matrix(text, len(bloch.mesh), bloch.num_bands))
    return WannierData(WannierFunctions.from_gauge(bloch, gauge, start.get_array('centres').mean(axis=0), done))


class Wannier90Parser(JobParser):
    """The parser of `Wannier90Calculation`."""

    def read(self, folder: Path) -> ExitCode | None:
        """Attach the neighbours, or the final functions."""
        log = read_log(self.retrieved)
        self.out('output_parameters', orm.Dict(log))
        if log['bvector_error']:
            return self.exit_codes.ERROR_BVECTORS.format(reason=log['error'])
        if not log['finished']:
            return self.stopped(log['error'])
        inputs = self.node.inputs
        if lists_neighbours(inputs):
            text = read_text(folder / f'{SEEDNAME}.nnkp')
            self.out('nnkp_file', orm.SinglefileData.from_string(text, f'{SEEDNAME}.nnkp'))
            return None
        text = read_text(folder / f'{SEEDNAME}_u.mat')
        self.out('wannier', read_functions(text, inputs.overlaps, inputs.start, log['converged']))
        return None if log['converged'] else self.exit_codes.ERROR_NOT_CONVERGED
