"""The parser of the unfolding."""

import re
from pathlib import Path

from aiida import orm
from aiida.engine import ExitCode

from ..calculations.crystal import selected
from ..core.errors import InputError
from ..data.nodes import OverlapsData, ProjectionsData
from ..jobs.folder import ATTRIBUTES, REFUSAL, RESULT, read_record
from ..jobs.unfold import ADDED, BROKEN, OVERLAPS, PARAMETERS, PLAIN, PROJECTIONS
from .base import JobParser, retrieved_text

#: The lines by which a shell or Python says that the program is missing, lacks a library, or is of another release.
_INSTALLATION = re.compile(
    r'^(?:(?!Refused).*: .*(?:No such file|not found|Permission denied|interpreter|Illegal instruction|Exec format)'
    r'|.*: error while loading shared libraries|(?![\w.]*MemoryError)[\w.]+Error\b|.*: install h5py).*',
    re.M,
)


class UnfoldParser(JobParser):
    """The parser of `UnfoldCalculation`."""

    def read(self, folder: Path) -> ExitCode | None:
        """Attach the overlaps, the projections and the results of the check."""
        if not (folder / RESULT / PARAMETERS / ATTRIBUTES).is_file():
            stdout = retrieved_text(self.retrieved, self.output_filename)
            if BROKEN in stdout:
                return self.exit_codes.ERROR_SYMMETRY_BROKEN.format(reason=stdout.partition(BROKEN)[2].strip())
            if fault := _INSTALLATION.findall(f'{stdout}\n{self.node.get_scheduler_stderr() or ""}'):
                return self.exit_codes.ERROR_INSTALLATION.format(reason=fault[-1].strip()[:300])
            return self.stopped(stdout.partition(REFUSAL)[2].strip())
        names = [OVERLAPS, PROJECTIONS, PARAMETERS]
        names += [name for name in (PLAIN, ADDED) if (folder / RESULT / name).is_dir()]
        try:
            records = {name: read_record(folder / RESULT / name) for name in names}
        except (OSError, EOFError, ValueError) as error:
            raise InputError(f'a file of the result is missing or truncated ({error})') from error
        overlaps, selection = OverlapsData(), selected(self.node.inputs.selection)
        overlaps.set_record(records[OVERLAPS])
        overlaps.base.attributes.set_many({'bands': selection.first_and_last, 'indirect_gap': selection.indirect_gap})
        self.out('overlaps', overlaps)
        for name in records.keys() & {PROJECTIONS, PLAIN, ADDED}:
            projections = ProjectionsData()
            projections.set_record(records[name])
            self.out(name, projections)
        self.out('output_parameters', orm.Dict(records[PARAMETERS].attributes))
        return None
