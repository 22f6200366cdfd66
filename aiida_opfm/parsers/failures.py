"""Saying why a step failed."""

import re

from aiida import orm

from ..formats.espresso.stdout import error_message
from .base import retrieved_text


def explain(node: orm.ProcessNode) -> str:
    """Return the cause of a process's failure: that of its last job, in the words of the code and the scheduler."""
    jobs = [job for job in (node, *node.called_descendants) if isinstance(job, orm.CalcJobNode)]
    last = max(jobs, key=lambda job: job.ctime, default=node)
    if last.is_finished_ok or not last.is_terminated:
        last = node
    causes = [last.exit_message or root_cause(last.exception) or f'It was {last.process_state.value}.']  # type: ignore[union-attr]
    if isinstance(last, orm.CalcJobNode) and 'retrieved' in last.outputs:
        stdout = retrieved_text(last.outputs.retrieved, last.get_option('output_filename') or '')
        stderr = [line.strip() for line in (last.get_scheduler_stderr() or '').splitlines() if _is_news(line)]
        detail = error_message(stdout + retrieved_text(last.outputs.retrieved, 'CRASH')) or ' '.join(stderr[:3])
        if detail and detail not in causes[0] and 'convergence NOT achieved' not in stdout:
            causes.append(f'It said: {detail[:400]}')
        if last.process_label == 'PwCalculation' and stdout and not (error_message(stdout) or 'JOB DONE' in stdout):
            causes.append('pw.x was killed before its end, as at its wall time or for lack of memory.')
    return f'{" ".join(causes)} (`verdi process report {last.pk}`)'


def root_cause(traceback: str | None) -> str:
    """Return the first exception in a traceback: those after it only pass it on."""
    match = re.search(r'^(?!Traceback)\S.*', traceback or '', re.M)
    return match[0] if match else ''


def _is_news(line: str) -> bool:
    """Return whether a line of standard error is more than a rule, or gfortran's note that every run ends with."""
    return any(character.isalpha() for character in line) and 'floating-point exceptions' not in line
