"""The processor time of a screen for each crystal: that of pw.x, and that of everything. For Linux.

    python tests/benchmarks/survey.py measure survey.csv FILES... --protocol survey --family LABEL
    python tests/benchmarks/survey.py measure fast.csv FILES... --protocol fast --family LABEL
    python tests/benchmarks/survey.py compare fast.csv survey.csv

It screens one crystal at a time, on one process, in the default profile, whose daemon it restarts. A crystal that the
table holds is skipped. `measure` also runs with the Python of an earlier release.
"""

import argparse
import csv
import ctypes
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
from tabulate import tabulate
from timing import pw_seconds

KEYS = ('phase', 'status', 'mesh', 'band_gap', 'minimum_gap', 'omega_final', 'model_error', 'soc_from', 'soc_error')
_PR_SET_CHILD_SUBREAPER = 36


def seconds_so_far():
    """Return the processor time of this process and of all that it has started, living or not."""
    own = psutil.Process()
    for child in own.children():
        if child.status() == psutil.STATUS_ZOMBIE:
            os.waitpid(child.pid, 0)
    return sum(sum(process.cpu_times()[:4]) for process in (own, *own.children(recursive=True)))


def read(table):
    with open(table, encoding='utf-8') as stream:
        return {row['crystal']: row for row in csv.DictReader(stream)}


def measure(table, files, protocol, family):
    from aiida import load_profile

    from aiida_opfm.workflows import screen

    load_profile()
    ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1)  # The daemon and its jobs then stay our descendants.
    verdi = str(Path(sys.executable).with_name('verdi'))
    subprocess.run([verdi, 'daemon', 'stop'], capture_output=True)
    subprocess.run([verdi, 'daemon', 'start'], check=True, capture_output=True)
    if not table.exists():
        table.write_text(','.join(('crystal', 'pw_seconds', 'all_seconds', *KEYS)) + '\n')
    options = {'resources': {'num_mpiprocs_per_machine': 1}}
    try:
        for path in (path for path in files if path.stem not in read(table)):
            with tempfile.TemporaryDirectory() as folder:
                shutil.copy(path, folder)
                start = seconds_so_far()
                group = screen(folder, Path(folder).name, protocol=protocol, pseudo_family=family, options=options)
                seconds = seconds_so_far() - start
            [run] = group.nodes
            summary = run.outputs.summary.get_dict()
            with table.open('a', encoding='utf-8') as stream:
                times = round(pw_seconds(run), 1), round(seconds, 1)
                csv.writer(stream).writerow([path.stem, *times, *map(summary.get, KEYS)])
    finally:
        subprocess.run([verdi, 'daemon', 'stop'], capture_output=True)


def compare(slow, quick):
    before, after, lines = read(slow), read(quick), []
    for name in (name for name in after if name in before):
        pairs = {key: (before[name][key], after[name][key]) for key in after[name]}
        times = [[float(value) for value in pairs[key]] for key in ('pw_seconds', 'all_seconds')]
        gaps = ', '.join(f'{1000 * float(gap):.1f}' for gap in pairs['minimum_gap'] if gap)
        error = after[name]['soc_error'] and f'{1000 * float(after[name]["soc_error"]):.1f}'
        figures = [figure for old, new in times for figure in (old, new, old / new)]
        lines.append([name, *figures, ', '.join(dict.fromkeys(pairs['phase'])), after[name]['soc_from'], gaps, error])
    medians = [statistics.median(line[column] for line in lines) for column in (3, 6)]
    lines.append(['median', None, None, medians[0], None, None, medians[1]])
    headings = ('', 'pw.x (s)', 'now', 'ratio', 'all (s)', 'now', 'ratio', 'phase', 'from', 'gaps (meV)', 'error')
    print(tabulate(lines, headings, tablefmt='github', floatfmt='.1f'))


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument('task', choices=['measure', 'compare'])
parser.add_argument('table', type=Path)
parser.add_argument('files', type=Path, nargs='+')
parser.add_argument('--protocol', default='survey')
parser.add_argument('--family', default='PseudoDojo/0.4/PBE/FR/standard/upf')
arguments = parser.parse_args()
if arguments.task == 'measure':
    measure(arguments.table, arguments.files, arguments.protocol, arguments.family)
else:
    compare(arguments.table, arguments.files[0])
