"""What a page says about a run without loading any of its arrays."""

from collections.abc import Sequence
from dataclasses import dataclass

from aiida import orm

from ...data.nodes import SummaryData
from ...formats.records import unpack_selection
from ..phrases import GAP_SOURCES, Row, kpoint_text, phase_text, phrases
from ..plots.gaps import NO_PHASE
from .verdict import Remark, formula_text, is_from_mesh, remarks, verdict_sentence

#: The topics of the keys that are not told by the verdict or by a table of their own.
_TOPICS = (
    *(
        'cell',
        'moments',
        'bands',
        'band gap',
        'direct gap',
        'mesh gaps',
        'model',
        'coupling',
        'band error',
        'topology',
        'symmetry',
        'θ',
        'evidence',
    ),
    *('spread', 'search', 'overlap s'),
)
_HEADINGS = {'direct gap': 'least direct gap', 'mesh gaps': 'gaps on the mesh'}


@dataclass(frozen=True)
class Table:
    """Text in rows, under a title."""

    title: str
    headings: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]


@dataclass(frozen=True)
class Summary:
    """A row of `find_runs` in words.

    :param occupied: whether the run's functions are those of all the occupied bands.
    """

    row: Row
    occupied: bool = True

    @property
    def name(self) -> str:
        """The label or, failing that, the formula or the PK."""
        return self.row['label'] or self.formula or f'run {self.row["pk"]}'

    @property
    def formula(self) -> str:
        """The formula, with subscripts."""
        return formula_text(self.row)

    @property
    def phase(self) -> str:
        """The phase as one of the keys of `PHASE_COLOURS`."""
        return self.row['phase'] or NO_PHASE

    @property
    def marked_phase(self) -> str:
        """The phase, marked if it is from the mesh alone."""
        return phase_text({**self.row, 'phase': self.phase})

    @property
    def status(self) -> str:
        """The status, or the state of a run that is under way."""
        return self.row['status'] or self.row['state']

    @property
    def sentence(self) -> str:
        """The verdict."""
        return verdict_sentence(self.row, self.occupied)

    @property
    def remarks(self) -> list[Remark]:
        """How far to trust it."""
        return remarks(self.row, self.occupied)

    def lines(self, *topics: str) -> list[tuple[str, str]]:
        """Return the heading and the text of these topics, or of all, as far as the run has figures for them."""
        found = []
        for topic in topics or _TOPICS:
            if text := ', '.join(phrases(topic, self.row)):
                if topic == 'topology' and (is_from_mesh(self.row) or not self.occupied):
                    text += f' ({GAP_SOURCES["mesh"]})'
                found.append((_HEADINGS.get(topic, topic), text))
        return found

    def nodes(self, limit: int | None = None) -> Table | None:
        """Return the table of the points at which the bands touch, or of the first of them."""
        nodes, rows = self.row['nodes'] or [], []
        for node in nodes[:limit]:
            number = node['chirality']
            chirality = 'unresolved' if number is None else f'{number:+d}' if number else 'none'
            rows.append((kpoint_text(node['kpoint']), f'{round(node["energy"], 4) + 0:.4f}', chirality))
        title = 'Nodes' if len(rows) == len(nodes) else f'The first {len(rows)} of {len(nodes)} nodes'
        return Table(title, ('reduced k-point', 'energy (eV)', 'chirality'), rows) if rows else None


def runs_of_chosen_bands(source: orm.Group | orm.WorkflowNode) -> set[int]:
    """Return the PKs of those runs whose functions are not of all the occupied bands. No summary tells that."""
    query = orm.QueryBuilder()
    if isinstance(source, orm.Group):
        query.append(orm.Group, filters={'id': source.pk}, tag='group')
        query.append(orm.WorkflowNode, with_group='group', project='id', tag='run')
    else:
        query.append(orm.WorkflowNode, filters={'id': source.pk}, project='id', tag='run')
    query.append(SummaryData, with_incoming='run', tag='summary')
    query.append(orm.CalcFunctionNode, with_outgoing='summary', tag='step')
    query.append(orm.Dict, with_outgoing='step', edge_filters={'label': 'selection'}, project='attributes')
    return {pk for pk, selection in query.all() if not unpack_selection(selection).is_occupied}
