"""Summaries as text: one run for a person, and many as a table or CSV."""

import csv
import io
import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from tabulate import tabulate

from ..analysis.phrases import node_text, phase_text, phrases, z2_text
from ..core.keys import KEYS, least_gap

Row = Mapping[str, Any]

#: The heading of each column of the table, by key. A number's unit is added to it.
_COLUMNS = {
    'pk': 'PK',
    'label': 'label',
    'formula': 'formula',
    'phase': 'phase',
    'band_gap': 'band gap',
    'minimum_gap': 'direct',
    'z2': 'Z₂',
    'status': 'status',
    'num_wann': 'N',
    'omega_final': 'Ω',
    'band_error_mean': 'band error',
    'model_error': 'model error',
    'note': 'note',
}
#: These columns are left out if no run has a figure for them.
_OPTIONAL = ('band_error_mean', 'model_error')
#: The lines of a report, each a topic of the keys.
_TOPICS = (
    *('cell', 'moments', 'bands', 'band gap', 'direct gap', 'mesh gaps', 'topology', 'symmetry', 'evidence', 'search'),
    *('overlap s', 'spread', 'θ', 'band error', 'model', 'coupling'),
)
#: No more nodes than this are listed.
_NODES = 24


def report(row: Row) -> str:
    """Return the summary of one run."""
    lines = [('status', row['status'] or f'not finished ({row.get("state")})'), ('reason', row['message'])]
    if row.get('same_as'):
        lines += [('same as', f'run {row["same_as"]}, in whose cell all of this is given')]
    lines += [('phase', ': '.join(filter(None, (row['phase'], _phase_reason(row)))))]
    lines += [(topic, ', '.join(phrases(topic, row))) for topic in _TOPICS]
    nodes = row['nodes'] or []
    lines += [('node', node_text(node)) for node in nodes[:_NODES]]
    lines += [('node', f'and {len(nodes) - _NODES} more: see --json')] if len(nodes) > _NODES else []
    lines += [('warning', warning) for warning in row['warnings'] or ()]
    body = [
        textwrap.fill(text, 110, initial_indent=f'  {name:<12}', subsequent_indent=' ' * 14, break_on_hyphens=False)
        for name, text in lines
        if text
    ]
    run = None if row.get('pk') is None else f'(run {row["pk"]})'
    title = ' '.join(filter(None, (row['formula'], row.get('label'), run)))
    return printable('\n'.join([title, *body] if title else body))


def _phase_reason(row: Row) -> str | None:
    """Return what is said about the phase, unless the reason for the status has said it."""
    reason = row['phase_reason']
    if row['phase'] is None and row['z2']:
        return 'none; Z₂ and the gap are from the mesh alone'
    return None if reason and reason in (row['message'] or '') else reason


def origin_report(origin: Row) -> str:
    """Return the structure, the pseudopotentials and the calculations behind a run."""
    lines = [f'  structure   node {origin["structure"]}'] if origin['structure'] else []
    lines += [f'  pseudo      {kind}: node {one["pk"]}, MD5 {one["md5"]}' for kind, one in origin['pseudos'].items()]
    return printable('\n'.join([*lines, '', tabulate(origin['codes'], 'keys', disable_numparse=True)]))


def table(rows: Sequence[Row]) -> str:
    """Return one line for each run."""
    columns = [name for name in _COLUMNS if name not in _OPTIONAL or any(row[name] is not None for row in rows)]
    lines = []
    for row in rows:
        note = row['message'] or '; '.join(row['warnings'] or ())
        if row['phase'] in ('undecided', 'gapless'):
            note = row['phase_reason']
        if row['same_as']:
            note = f'the same crystal as run {row["same_as"]}'
        shown = {**row, 'status': row['status'] or row['state'], 'z2': row['z2'] and z2_text(row['z2'])}
        shown.update(phase=phase_text(row), minimum_gap=least_gap(row))
        shown['note'] = note if len(note) <= 60 else f'{note[:59]}…'
        lines.append([printable(' '.join(_table_cell(name, shown[name]).split())) for name in columns])
    units = {name: f'/{key.unit}' for name, key in KEYS.items() if key.unit}
    return tabulate(lines, [_COLUMNS[name] + units.get(name, '') for name in columns], disable_numparse=True)


def cost_table(rows: Sequence[Row], total: Row | None) -> str:
    """Return what each entry of a screen would cost, or why it would not be run."""
    costs = ('core_minutes', 'memory_gb', 'disk_gb')

    def figures(estimate: Row | None) -> list[str]:
        return [f'{estimate[key]:g}' if estimate else '' for key in costs]

    lines = []
    for row in rows:
        mesh, note = '×'.join(map(str, row['mesh'] or ())), row['message'] or '; '.join(row['warnings'] or ())
        cells = [row['label'], row['formula'] or '', mesh, *figures(row['estimate']), textwrap.shorten(note, 80)]
        lines.append([printable(' '.join(cell.split())) for cell in cells])
    lines.append(['all, and the largest', '', '', *figures(total), ''])
    headings = ('label', 'formula', 'mesh', 'core-minutes', 'memory/GB', 'disk/GB', 'note')
    return tabulate(lines, headings, disable_numparse=True)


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


def printable(text: str) -> str:
    """Keep a label from a file's name from sending commands to the terminal."""
    return re.sub(r'[\x00-\x09\x0b-\x1f\x7f-\x9f]', '?', text)
