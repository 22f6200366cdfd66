"""What the benchmarks of whole runs share."""

import re

_SECONDS = {'d': 86400, 'h': 3600, 'm': 60, 's': 1}


def pw_seconds(run):
    """Return the processor time that pw.x itself reports, summed over the jobs of a run."""
    seconds = 0.0
    for job in run.called_descendants:
        if job.process_label == 'PwCalculation' and 'retrieved' in job.outputs:
            text = job.outputs.retrieved.base.repository.get_object_content('aiida.out')
            for times in re.findall(r'PWSCF\s+:(.*)CPU', text)[-1:]:
                seconds += sum(float(value) * _SECONDS[unit] for value, unit in re.findall(r'([\d.]+)([dhms])', times))
    return seconds
