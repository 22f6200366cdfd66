"""The parser of the search as a job."""

from pathlib import Path

from aiida.engine import ExitCode

from ..data.nodes import OpfmResultData
from ..jobs.folder import ATTRIBUTES, REFUSAL, RESULT, read_record
from .base import JobParser, retrieved_text


class OpfmParser(JobParser):
    """The parser of `OpfmCalculation`."""

    def read(self, folder: Path) -> ExitCode | None:
        """Attach the result."""
        if not (folder / RESULT / ATTRIBUTES).is_file():
            stdout = retrieved_text(self.retrieved, self.output_filename)
            return self.stopped(stdout.partition(REFUSAL)[2].strip())
        node = OpfmResultData()
        node.set_record(read_record(folder / RESULT))
        self.out('result', node)
        return None
