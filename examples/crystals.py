"""Screen the crystals of examples/crystals, and print their phases beside those of the literature.

    verdi run examples/crystals.py -- --demo           # The 16 that the demonstration family covers.
    verdi run examples/crystals.py -- SnTe HgTe        # Some, by name.
    verdi run examples/crystals.py                     # All 35. The others need PseudoDojo.

Every part adds to one group. Interrupt it at any time, and run it again to go on.
"""

import argparse
import csv
import logging
import shutil
import sys
import tempfile
from pathlib import Path

import ase.io
from aiida import orm
from tabulate import tabulate

from aiida_opfm.analysis import find_runs
from aiida_opfm.workflows import screen

FOLDER = Path(sys.argv[0]).with_name('crystals')
DEMO = 'opfm-demo'
HEADINGS = ('crystal', 'phase', 'Z₂', 'band gap (meV)', 'direct (meV)', 'gap from', 'η (meV)', 'status', 'expected')


def in_mev(energy):
    return '' if energy is None else f'{1000 * energy:.{1 if abs(energy) < 0.1 else 0}f}'


with FOLDER.with_suffix('.csv').open(encoding='utf-8') as stream:
    expected = {row['name']: row['phase'] for row in csv.DictReader(stream)}

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument('names', nargs='*', metavar='NAME', help='The crystals to run. By default all.')
parser.add_argument('--demo', action='store_true', help='Only those that the demonstration family covers.')
parser.add_argument('--family', default='PseudoDojo/0.4/PBE/FR/standard/upf', help='The family for the others.')
parser.add_argument('--group', default='crystals', help='The group that collects the runs.')
parser.add_argument('--max-concurrent', type=int, default=2, help='Runs at a time.')
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(expected):
    parser.error(f'there is no crystal {", ".join(sorted(unknown))}: choose from {", ".join(expected)}')

logging.basicConfig(format='%(message)s', force=True)
logging.getLogger('aiida_opfm').setLevel(logging.INFO)

covered = set(orm.load_group(DEMO).elements)
parts = {DEMO: [], arguments.family: []}
for name in arguments.names or expected:
    path = FOLDER / f'{name}.vasp'
    if set(ase.io.read(path).symbols) <= covered:
        parts[DEMO].append(path)
    elif not arguments.demo:
        parts[arguments.family].append(path)
if not any(parts.values()):
    parser.error('the demonstration family covers none of these crystals: leave out --demo')

for family, paths in parts.items():
    if paths:
        with tempfile.TemporaryDirectory() as folder:
            for path in paths:
                shutil.copy(path, folder)
            options = {'max_concurrent': arguments.max_concurrent, 'protocol': 'fast', 'pseudo_family': family}
            screen(folder, arguments.group, **options)

lines = []
for row in find_runs(group=arguments.group, sort='label'):
    name, gaps = Path(row['label']).stem, (in_mev(row['band_gap']), in_mev(row['minimum_gap']))
    figures = *gaps, row['gap_from'], in_mev(row['model_error']), row['status']
    lines.append((name, row['phase'], row['z2'], *figures, expected.get(name)))
print(tabulate(lines, HEADINGS, tablefmt='github', disable_numparse=True))
