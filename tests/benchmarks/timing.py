"""What the benchmarks of whole runs share."""

import re

from aiida import orm

_SECONDS = {'d': 86400, 'h': 3600, 'm': 60, 's': 1}


def _seconds(text):
    return sum(float(value) * _SECONDS[unit] for value, unit in re.findall(r'([\d.]+)([dhms])', text))


def _outputs(run, name, label=None):
    """Yield a file of each finished job of a run, or of each one with this label."""
    for job in run.called_descendants:
        if isinstance(job, orm.CalcJobNode) and label in (None, job.process_label) and 'retrieved' in job.outputs:
            yield job.outputs.retrieved.base.repository.get_object_content(name)


def pw_seconds(run):
    """Return the processor time that pw.x itself reports, summed over the jobs of a run."""
    texts = _outputs(run, 'aiida.out', 'PwCalculation')
    return sum(_seconds(times) for text in texts for times in re.findall(r'PWSCF\s+:(.*)CPU', text)[-1:])


def job_seconds(run):
    """Return the processor time of all its jobs, or None unless each has ended with the shell's `times`."""
    found = [re.findall(r'^\d+m\S+s \d+m\S+s$', text, re.M) for text in _outputs(run, '_scheduler-stdout.txt')]
    return round(sum(_seconds(' '.join(lines)) for lines in found)) if all(found) else None
