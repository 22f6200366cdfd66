"""Screen crystals that others have labelled, and compare.

    python tests/benchmarks/catalogue.py screen TABLE.csv LABELS.csv FOLDER -- --protocol survey --symprec 0.05
    python tests/benchmarks/catalogue.py compare TABLE.csv

LABELS.csv has a column `file`, with names in FOLDER, and one with the labels. What follows `--` goes to
`aiida-opfm screen`. Each run that ends is added to TABLE.csv, and a crystal that the table holds is skipped: so the
screen may be interrupted, and go on in another profile. For the processor time of all jobs, and not only of pw.x, give
the computer the append text `times`.
"""

import argparse
import csv
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from tabulate import tabulate
from timing import job_seconds, pw_seconds

KEYS = ('phase', 'status', 'gap_from', 'soc_from')
#: The table has these in meV.
ENERGIES = ('band_gap', 'minimum_gap', 'model_error', 'soc_error')
COLUMNS = (
    'crystal',
    'label',
    *KEYS,
    'indices',
    *ENERGIES,
    'error_2eV',
    'model_mesh',
    'pw_seconds',
    'job_seconds',
    'reason',
)
INSULATORS = ('trivial', 'qsh', 'strong', 'weak', 'crystalline', 'chern')
#: The phases that Materiae's labels stand for. Any other label of an insulator stands for all but `trivial`.
CLASSES = {'ti': ('strong', 'qsh'), 'tci': ('weak', 'crystalline')}


def read(table):
    with open(table, encoding='utf-8', newline='') as stream:
        return list(csv.DictReader(stream))


def indices(row):
    from aiida_opfm.analysis.phrases import z2_text

    mirror = max((abs(plane['number']) for plane in row['mirror_chern'] or ()), default=0)
    parts = (
        row['z2'] and z2_text(row['z2']),
        any(row['chern'] or ()) and f'Chern {row["chern"]}',
        row['z4'] and f'z4 = {row["z4"]}',
        mirror and f'mirror ±{mirror}',
        row['axion'] and 'axion',
        row['nodes'] and f'{len(row["nodes"])} nodes',
    )
    return ', '.join(filter(None, parts))


def error_up_to_2_ev(node):
    """Return η with the weights of arXiv:2507.06840, which reach 2 eV above the lowest empty level, not 1 eV."""
    from aiida_opfm.calculations.crystal import selected
    from aiida_opfm.core.fit.accuracy import EDGE, CheckBands, model_error, reference_level
    from aiida_opfm.data.structures import reduced_kpoints

    given, model = node.creator.inputs, node.get_model()
    chosen, kpoints = selected(given.selection), reduced_kpoints(given.reference, model.crystal.cell)
    check = CheckBands(kpoints, given.reference.get_bands()[:, chosen.num_semicore :]).for_judging
    level = reference_level(given.overlaps.get_array('energies'), chosen.filling - chosen.bands.start)
    return model_error(check.energies, model.hamiltonian.energies(check.kpoints), level + 2 - EDGE).mean


def line_of(row, label):
    from aiida import orm

    run = orm.load_node(row['same_as'] or row['pk'])
    energies = {key: row[key] for key in ENERGIES}
    energies['error_2eV'] = error_up_to_2_ev(run.outputs.model) if 'model' in run.outputs else None
    return {
        'crystal': Path(row['label']).stem,
        'label': label,
        **{key: row[key] for key in KEYS},
        'indices': indices(row),
        **{key: None if value is None else round(1000 * value, 1) + 0 for key, value in energies.items()},
        'model_mesh': 'x'.join(map(str, row['model_mesh'] or ())),
        'pw_seconds': round(pw_seconds(run)),
        'job_seconds': job_seconds(run),
        'reason': row['message'] if row['status'] == 'failed' else row['phase_reason'],
    }


def add_finished(table, group, labels):
    from aiida import orm

    from aiida_opfm.analysis import find_runs

    known = {line['crystal'] for line in read(table)}
    rows = find_runs(group=group) if orm.Group.collection.count({'label': group}) else []
    with table.open('a', encoding='utf-8', newline='') as stream:
        for row in rows:
            if row['status'] and row['label'] in labels and Path(row['label']).stem not in known:
                csv.DictWriter(stream, COLUMNS, lineterminator='\n').writerow(line_of(row, labels[row['label']]))


def screen(arguments):
    from aiida import load_profile

    load_profile()
    table, group = arguments.table, arguments.group or arguments.table.stem
    listed = [row for row in read(arguments.labels) if int(row.get('atoms') or 0) <= arguments.max_atoms]
    labels = {row['file']: row[arguments.column] for row in listed}
    if not table.exists():
        table.write_text(','.join(COLUMNS) + '\n')
    known = {line['crystal'] for line in read(table)}
    if not (names := [name for name in labels if Path(name).stem not in known]):
        return
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            shutil.copy(arguments.folder / name, folder)
        command = [Path(sys.executable).with_name('aiida-opfm'), 'screen', folder, '--group', group, *arguments.options]
        process = subprocess.Popen(command)
        try:
            while process.poll() is None:
                time.sleep(20)
                add_finished(table, group, labels)
        finally:
            process.terminate()
            add_finished(table, group, labels)


def differs(line):
    """Return whether a phase contradicts its label. Labels ignore overlaps, so a metal can only if its bands touch."""
    label, phase = line['label'].lower(), line['phase']
    if phase == 'metal' and line['minimum_gap'] and float(line['minimum_gap']) == 0:
        phase = 'gapless'
    if 'sm' in label or 'semimetal' in label:
        return phase not in ('gapless', 'metal')
    if label.startswith('triv'):
        return phase not in ('trivial', 'metal')
    return phase not in (*CLASSES.get(label, set(INSULATORS) - {'trivial'}), 'metal')


def spread(lines, key, limit=None):
    if not (values := {line['crystal']: float(line[key]) for line in lines if line[key]}):
        return [key, 0]
    worst = max(values, key=values.get)
    under = limit and f'{sum(value < limit for value in values.values())} under {limit}'
    return [key, len(values), statistics.median(values.values()), f'{values[worst]:g} ({worst})', under]


def compare(arguments):
    lines = read(arguments.table)
    counts = Counter((line['label'], line['phase'] or line['status']) for line in lines)
    labels, phases = (sorted(set(column)) for column in zip(*counts, strict=True))
    cross = [[label, *(counts[label, phase] or None for phase in phases)] for label in labels]
    limits = {'model_error': 10, 'error_2eV': 20, 'soc_error': None, 'pw_seconds': None, 'job_seconds': None}
    shown = 'crystal', 'label', 'phase', 'indices', 'minimum_gap', 'reason'
    for rows, headings in (
        (cross, ['label', *phases]),
        ([spread(lines, *item) for item in limits.items()], ['', 'crystals', 'median', 'worst', '']),
        ([[line[key] for key in shown] for line in lines if differs(line)], shown),
    ):
        print(tabulate(rows, headings, tablefmt='github'), end='\n\n')
    wide = [line for line in lines if line['phase'] in INSULATORS and float(line['minimum_gap']) > 100]
    others = [line['crystal'] for line in wide if line['status'] != 'localized']
    print(f'Of {len(wide)} insulators with a direct gap above 0.1 eV, {len(others)} are not localized:', *others)


if __name__ == '__main__':
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    tasks = parser.add_subparsers(required=True)
    for function in (compare, screen):
        task = tasks.add_parser(function.__name__)
        task.add_argument('table', type=Path)
        task.set_defaults(function=function)
    task.add_argument('labels', type=Path)
    task.add_argument('folder', type=Path)
    task.add_argument('options', nargs='*')
    task.add_argument('--column', default='label', help='the column with the labels')
    task.add_argument('--max-atoms', type=int, default=sys.maxsize, help='if there is a column `atoms`')
    task.add_argument('--group', help="by default the table's name")
    given = parser.parse_args()
    given.function(given)
