"""The content of a group's page. All but its pictures come from the summaries, in a fixed number of queries."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from aiida import orm

from ...core.errors import InputError
from ...core.keys import KEYS, least_gap
from ..phrases import GAP_SOURCES, Row, z2_text
from ..plots.gaps import PHASE_COLOURS, Gap, plot_gaps
from ..queries import find_runs
from .pictures import Picture, bands_picture, draw, flow_picture, reason_of
from .summaries import Summary, runs_of_chosen_bands
from .surface import surface_picture
from .verdict import is_from_mesh

_LOGGER = logging.getLogger('aiida_opfm')
#: The runs of a group up to this size get pictures, until these have taken so many seconds or bytes.
MAX_RUNS, MAX_SECONDS, MAX_BYTES = 60, 120.0, 8_000_000
_PROGRESS_SECONDS = 5.0
_PICTURES: dict[str, Callable[[Any, Row], Picture]] = {
    'The bands': lambda run, _: bands_picture(run),
    'The surface spectrum': lambda run, row: surface_picture(run, row, compute=False),
    'The flow of the Wannier centres': flow_picture,
}
#: The headings of the columns after the run's name, by key. A number's unit is added to it.
_COLUMNS = {
    'formula': 'formula',
    'phase': 'phase',
    'band_gap': 'band gap',
    'minimum_gap': 'direct gap',
    'gap_from': 'gap from',
    'z2': 'Z₂',
    'space_group': 'space group',
    'model_error': 'model error',
    'omega_final': 'spread',
    'status': 'functions',
}
_NUMBERS = ('band_gap', 'minimum_gap', 'space_group', 'model_error', 'omega_final')


@dataclass(frozen=True)
class Column:
    """A column of the table of runs."""

    key: str
    heading: str
    is_number: bool


def group_page(group: orm.Group) -> dict[str, Any]:
    """Return the variables of ``group.html``."""
    chosen, order = runs_of_chosen_bands(group), list(PHASE_COLOURS)
    summaries = [Summary(row, row['pk'] not in chosen) for row in find_runs(group=group)]
    if not summaries:
        raise InputError(f'the group `{group.label}` holds no runs of aiida-opfm: see `verdi group list`')
    summaries.sort(key=lambda one: (order.index(one.phase), *_widest_first(one.row)))
    gaps = [
        Gap(one.formula or one.name, one.phase, gap, is_from_mesh(one.row), one.row['band_gap'])
        for one in summaries
        if (gap := least_gap(one.row)) is not None
    ]
    caption = (
        'The band gap and the least direct gap of each run. Only a run with a model has a band gap. An open circle is '
        'from the mesh alone: the true gap may be smaller.'
    )
    units = {name: f' ({KEYS[name].unit})' if KEYS[name].unit else '' for name in _COLUMNS}
    return {
        'label': group.label,
        'summaries': summaries,
        'phases': Counter(one.phase for one in summaries),
        'from_mesh': Counter(one.phase for one in summaries if is_from_mesh(one.row)),
        'statuses': Counter(one.status for one in summaries),
        'columns': [Column(name, heading + units[name], name in _NUMBERS) for name, heading in _COLUMNS.items()],
        'cells': _cells,
        'has_chosen_bands': bool(chosen),
        'gaps': draw('The gaps by phase', caption, lambda: plot_gaps(gaps)),
        'troubles': _troubles(summaries),
        'pictures': _pictures(summaries) if len(summaries) <= MAX_RUNS else {},
    }


def _widest_first(row: Row) -> tuple[bool, float]:
    """Return the rank of a run by its band gap. Those with only a direct gap come after the others."""
    return row['band_gap'] is None, -((least_gap(row) or 0) if row['band_gap'] is None else row['band_gap'])


def _cells(summary: Summary) -> dict[str, str]:
    """Return the text of each column."""
    row = summary.row
    numbers = {**row, 'minimum_gap': least_gap(row)}
    source = 'mesh' if is_from_mesh(row) else row['gap_from']
    z2 = '' if row['z2'] is None else z2_text(row['z2'])
    return {name: '' if numbers[name] is None else KEYS[name].number(numbers[name]) for name in _NUMBERS} | {
        'formula': summary.formula,
        'phase': summary.marked_phase,
        'gap_from': {'dft': 'pw.x', 'mesh': 'mesh alone'}.get(source, source or ''),
        'z2': z2 if summary.occupied or not z2 else f'{z2}*',
        'status': summary.status.replace('_', ' '),
    }


def _troubles(summaries: Sequence[Summary]) -> dict[str, list[tuple[Summary, str]]]:
    """Return the runs that need attention, each with its reason, by the kind of trouble."""
    return {
        'Failed': [(one, one.row['message']) for one in summaries if one.status == 'failed'],
        'Undecided': [(one, _undecided(one.row)) for one in summaries if one.phase == 'undecided'],
        'Not localised': [(one, one.row['message']) for one in summaries if one.status == 'not_localized'],
    }


def _undecided(row: Row) -> str:
    return f'{GAP_SOURCES["mesh"]}: {row["phase_reason"]}' if is_from_mesh(row) else row['phase_reason']


def _pictures(summaries: Sequence[Summary]) -> dict[int, list[Picture]]:
    """Return the main pictures by the PK of their run. Every run gets its bands before any gets a second picture."""
    rows = [one.row for one in summaries if one.row['num_wann'] or one.row['model_orbitals']]
    tasks = [(title, row) for title in _PICTURES for row in rows]
    found: dict[int, list[Picture]] = {row['pk']: [] for row in rows}
    size, started = 0, time.monotonic()
    due = started
    for number, (title, row) in enumerate(tasks):
        if size >= MAX_BYTES or time.monotonic() - started >= MAX_SECONDS:
            _LOGGER.info(
                'report: the last %d pictures are left out, to bound the time and the size', len(tasks) - number
            )
            for pk in {row['pk'] for _, row in tasks[number:]}:
                found[pk].append(Picture('The remaining results', reason="a group's page has no more time or room"))
            break
        if time.monotonic() >= due:
            _LOGGER.info('report: picture %d of %d', number + 1, len(tasks))
            due = time.monotonic() + _PROGRESS_SECONDS
        try:
            picture = _PICTURES[title](orm.load_node(row['same_as'] or row['pk']), row)
        except Exception as error:  # A node that cannot be read costs the page no other picture.
            picture = Picture(title, reason=reason_of(error))
        size += len(picture.source)
        found[row['pk']].append(picture)
    return found
