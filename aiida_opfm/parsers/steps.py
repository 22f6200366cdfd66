"""The parser of a heavy step as a job."""

from pathlib import Path

from aiida.engine import ExitCode

from ..calculations.steps import output_node
from ..jobs.folder import ATTRIBUTES, REFUSAL, RESULT, read_record
from .base import JobParser, retrieved_text


class OpfmParser(JobParser):
    """The parser of `StepCalculation` and `OpfmCalculation`."""

    def read(self, folder: Path) -> ExitCode | None:
        """Attach the outputs."""
        if not (folder / RESULT / ATTRIBUTES).is_file():
            stdout = retrieved_text(self.retrieved, self.output_filename)
            return self.stopped(stdout.partition(REFUSAL)[2].strip())
        step = self.node.process_class.step_name(self.node.inputs)  # type: ignore[attr-defined]
        for name in read_record(folder / RESULT).attributes['outputs']:
            self.out(name, output_node(step, name, read_record(folder / RESULT / name)))
        return None
