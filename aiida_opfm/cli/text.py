"""Summaries as text: one run for a person, and many as a table or CSV."""

import csv
import io
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from tabulate import tabulate

from ..core.keys import KEYS

Row = Mapping[str, Any]

#: The heading of each column of the table, by key. A number's unit is added to it.
_COLUMNS = {
    'pk': 'PK',
    'label': 'label',
    'formula': 'formula',
    'status': 'status',
    'z2': 'Z₂',
    'direct_gap': 'gap',
    'num_wann': 'N',
    'omega_final': 'Ω',
    'band_error_mean': 'error',
    'note': 'note',
}
#: The lines of a report, each a topic of the keys.
_TOPICS = ('cell', 'bands', 'gap', 'topology', 'evidence', 'search', 'overlap s', 'spread', 'θ', 'band error', 'model')


def report(row: Row) -> str:
    """Return the summary of one run."""
    lines = [('status', row['status'] or f'not finished ({row.get("state")})'), ('reason', row['message'])]
    lines += [(topic, ', '.join(_phrases(topic, row))) for topic in _TOPICS]
    lines += [('warning', warning) for warning in row['warnings'] or ()]
    body = [
        textwrap.fill(text, 110, initial_indent=f'  {name:<12}', subsequent_indent=' ' * 14, break_on_hyphens=False)
        for name, text in lines
        if text
    ]
    run = None if row.get('pk') is None else f'(run {row["pk"]})'
    title = ' '.join(filter(None, (row['formula'], row.get('label'), run)))
    return _printable('\n'.join([title, *body] if title else body))


def _phrases(topic: str, row: Row) -> Iterator[str]:
    """Yield what is known about one topic. Most are lists of labelled values, and three read better as phrases."""
    if topic == 'bands':
        if row['bands']:
            yield '{}-{}'.format(*row['bands'])
        if row['num_wann']:
            yield '1 function' if row['num_wann'] == 1 else f'{row["num_wann"]} functions'
        if row['mesh']:
            yield 'mesh {}×{}×{}'.format(*row['mesh'])
        if row['num_wann']:
            yield 'spinors' if row['spinors'] else 'no spin'
        if row['overlaps_from'] == 'symmetry':
            yield 'unfolded by symmetry'
    elif topic == 'search':
        if row['orbitals']:
            yield f'{row["orbitals"]} ({row["num_orbitals"]} orbitals)'
            if row['lagrange'] is not None:
                yield KEYS['lagrange'].text(row['lagrange'])
            yield f'{row["num_agreed"]} of {row["num_starts"]} starts agree'
    elif topic == 'θ':
        if row['theta_over_pi'] is not None:
            key = KEYS['theta_over_pi']
            yield key.number(round(row['theta_over_pi'], 3) + 0) + key.unit  # Adding 0 turns -0.0 into 0.0.
        if row['theta_converged'] is False:
            yield 'not converged: the mesh does not resolve it'
    else:
        for name, key in KEYS.items():
            if key.topic == topic and row[name] is not None:
                yield key.text(_z2(row[name]) if name == 'z2' else row[name])


def origin_report(origin: Row) -> str:
    """Return the structure, the pseudopotentials and the calculations behind a run."""
    lines = [f'  structure   node {origin["structure"]}'] if origin['structure'] else []
    lines += [f'  pseudo      {kind}: node {one["pk"]}, MD5 {one["md5"]}' for kind, one in origin['pseudos'].items()]
    return _printable('\n'.join([*lines, '', tabulate(origin['codes'], 'keys', disable_numparse=True)]))


def table(rows: Sequence[Row]) -> str:
    """Return one line for each run."""
    lines = []
    for row in rows:
        note = row['message'] or '; '.join(row['warnings'] or ())
        shown = {**row, 'status': row['status'] or row['state'], 'z2': row['z2'] and _z2(row['z2'])}
        shown['note'] = note if len(note) <= 60 else f'{note[:59]}…'
        lines.append([_printable(' '.join(_table_cell(name, shown[name]).split())) for name in _COLUMNS])
    units = {name: f'/{key.unit}' for name, key in KEYS.items() if key.unit}
    return tabulate(lines, [heading + units.get(name, '') for name, heading in _COLUMNS.items()], disable_numparse=True)


def _table_cell(name: str, value: Any) -> str:
    if value is None:
        return ''
    return KEYS[name].number(value) if name in KEYS else str(value)


def to_csv(rows: Sequence[Row], keys: Sequence[str]) -> str:
    """Return every key of every run. Text that a spreadsheet would take for a formula starts with an apostrophe."""
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator='\n')
    writer.writerow(keys)
    writer.writerows([_cell(row[key]) for key in keys] for row in rows)
    return stream.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, list):
        value = '; '.join(value) if all(isinstance(item, str) for item in value) else str(value)
    return f"'{value}" if isinstance(value, str) and re.match(r'\s*[-=+@]|[\t\r]', value) else value


def _z2(indices: Sequence[int]) -> str:
    return str(indices[0]) if len(indices) == 1 else '({};{}{}{})'.format(*indices)


def _printable(text: str) -> str:
    """Keep a label from a file's name from sending commands to the terminal."""
    return re.sub(r'[\x00-\x09\x0b-\x1f\x7f-\x9f]', '?', text)
