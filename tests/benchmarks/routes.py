"""Both routes to the overlaps of one crystal, on one process each: their results, and their times.

verdi run tests/benchmarks/routes.py -- STRUCTURE [options of `aiida-opfm launch`]
"""

import json
import os
import subprocess
import sys
import time

from aiida import orm

SAME = ('status', 'z2', 'chern', 'mesh')


def launch(*arguments):
    """Return the summary of a launch, and its wall time."""
    start = time.monotonic()
    command = ['aiida-opfm', 'launch', *arguments, '--num-mpiprocs', '1', '--json']
    row = json.loads(subprocess.run(command, stdout=subprocess.PIPE).stdout)
    if row['pk'] is None:
        sys.exit(row['message'])
    return row, time.monotonic() - start


def seconds_after_scf(run):
    """Return the time from the end of the SCF until the overlaps and the projections are stored."""
    jobs = [node for node in run.called_descendants if node.process_label == 'PwCalculation']
    end_of_scf = min(jobs, key=lambda job: job.ctime).outputs.output_parameters.ctime
    return (max(run.outputs.overlaps.ctime, run.outputs.projections.ctime) - end_of_scf).total_seconds()


def cost_of_unfolding(run):
    """Run the job's program once more, and return its processor time in seconds and its peak memory in MB."""
    [job] = [node for node in run.called_descendants if node.process_label == 'UnfoldCalculation']
    process = subprocess.Popen(['aiida-opfm-unfold'], cwd=job.get_remote_workdir(), stdout=subprocess.DEVNULL)
    usage = os.wait4(process.pid, 0)[2]
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1000


rows, totals = zip(*(launch(*sys.argv[1:], '--no-model', flag) for flag in ('--no-unfold', '--unfold')), strict=True)
runs = [orm.load_node(row['pk']) for row in rows]
print(f'{rows[0]["formula"]}: runs {runs[0].pk} and {runs[1].pk}')
print(f'{"":28}{"pw2wannier90":>14}{"symmetry":>14}{"ratio":>10}')
figures = {key: [row[key] for row in rows] for key in ('omega_i', 'omega_final')}
figures |= {'seconds after the SCF': list(map(seconds_after_scf, runs)), 'seconds of the whole launch': totals}
for name, (whole, unfolded) in figures.items():
    if None not in (whole, unfolded):
        print(f'{name:28}{whole:14.4f}{unfolded:14.4f}{whole / unfolded:10.5f}')
for key in SAME:
    print(f'{key:28}{rows[0][key]!s:>14}{rows[1][key]!s:>14}')
print('aiida-opfm-unfold: {:.1f} s of the processor, {:.0f} MB'.format(*cost_of_unfolding(runs[1])))
