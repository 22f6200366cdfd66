"""The content of a run's page."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from aiida import orm

from ..phrases import kpoint_text
from ..plots.crystal import plot_crystal
from ..queries import run_summary
from .crystal import atoms_table, cell_lines, crystal_of
from .functions import Viewer, real_space_of, three_js
from .methods import Methods, methods_of
from .pictures import Picture, bands_picture, draw, flow_picture, reason_of, search_picture
from .steps import pseudos_table, steps_of, steps_table
from .summaries import Summary, Table, runs_of_chosen_bands
from .surface import surface_picture

_LOGGER = logging.getLogger('aiida_opfm')


@dataclass
class Section:
    """One part of the page.

    :param lines: figures, each under a heading.
    :param tables: details, which are folded away.
    :param script: the library that its ``viewer`` needs.
    :param failure: why the rest of it is missing.
    """

    name: str
    title: str
    lines: list[tuple[str, str]] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    methods: Methods | None = None
    viewer: Viewer | None = None
    script: str = ''
    failure: str = ''

    @property
    def is_drawn(self) -> bool:
        """Whether it shows a picture."""
        return any(picture.source for picture in self.pictures)


def run_page(run: orm.WorkflowNode) -> dict[str, Any]:
    """Return the variables of ``run.html``."""
    summary = Summary(run_summary(run), run.pk not in runs_of_chosen_bands(run))
    sections: dict[str, Section] = {}

    def add(name: str, title: str, topics: tuple[str, ...], fill: Callable[[Section], None]) -> None:
        _LOGGER.info('report: %s', title.lower())
        section = sections[name] = Section(name, title, summary.lines(*topics) if topics else [])
        try:
            fill(section)
        except Exception as error:  # A node that cannot be read costs the page no other section.
            section.failure = reason_of(error)

    add('crystal', 'Crystal', ('cell', 'moments'), lambda section: _crystal(section, run))
    gaps = ('bands', 'band gap', 'direct gap', 'mesh gaps')
    if any(name in run.outputs for name in ('overlaps', 'model')):
        topics = (*gaps, 'model', 'band error')
        add('bands', 'Bands', topics, lambda section: section.pictures.append(bands_picture(run)))
        add('surface', 'Surface', (), lambda section: section.pictures.append(surface_picture(run, summary.row)))
        indices = ('topology', 'symmetry', 'θ', 'evidence')
        add('topology', 'Topology', indices, lambda section: _topology(section, run, summary))
        add('functions', 'Wannier functions', ('spread', 'search', 'overlap s'), lambda section: _spreads(section, run))
    elif lines := summary.lines(*gaps):
        sections['bands'] = Section('bands', 'Bands', lines, [bands_picture(run)])
    has_surface = 'surface' in sections and sections['surface'].is_drawn
    add('provenance', 'Provenance and methods', (), lambda section: _provenance(section, run, summary, has_surface))
    return {'summary': summary, 'sections': list(sections.values())}


def _crystal(section: Section, run: orm.WorkflowNode) -> None:
    crystal, title = crystal_of(run), 'The crystal'
    if crystal is None:
        section.pictures.append(Picture(title, reason='no structure is stored with this run'))
        return
    section.lines += cell_lines(crystal)
    section.tables.append(atoms_table(crystal))
    section.pictures.append(draw(title, 'The crystal, with the outline of its cell.', lambda: plot_crystal(crystal)))


def _topology(section: Section, run: orm.WorkflowNode, summary: Summary) -> None:
    row = summary.row
    planes = [
        ('({} {} {})'.format(*plane['normal']), f'{plane["offset"]:g}', str(plane['number']))
        for plane in row['mirror_chern'] or ()
    ]
    points = [(kpoint_text(point['kpoint']), str(point['odd'])) for point in row['parities'] or ()]
    section.tables.append(Table('Mirror Chern numbers', ('mirror', 'offset from Γ', 'number'), planes))
    section.tables.append(Table('Parities', ('reduced k-point', 'odd occupied states'), points))
    section.pictures.append(flow_picture(run, row))


def _spreads(section: Section, run: orm.WorkflowNode) -> None:
    section.pictures.append(search_picture(run))
    if 'wannier' in run.outputs:
        centres, spreads = (run.outputs.wannier.get_array(name) for name in ('centres', 'spreads'))
        section.lines.insert(1, ('one function', f'from {spreads.min():.3f} to {spreads.max():.3f} Å²'))
        rows = [
            (str(number), *(f'{value:.4f}' for value in (spread, *centre.round(4) + 0)))
            for number, (spread, centre) in enumerate(zip(spreads, centres, strict=True), 1)
        ]
        headings = ('function', 'spread (Å²)', 'x (Å)', 'y (Å)', 'z (Å)')
        section.tables.append(Table('Spreads and centres', headings, rows))
        picture, viewer, shares = real_space_of(run)
        if picture:
            section.pictures.insert(0, picture)
        if shares:
            section.lines.insert(2, ('imaginary', f'from {min(shares):.1%} to {max(shares):.1%} of a function'))
            section.script, section.viewer = three_js(), viewer


def _provenance(section: Section, run: orm.WorkflowNode, summary: Summary, has_surface: bool) -> None:
    section.lines += [('run', f'{run.process_label or "process"} {run.pk}'), ('UUID', run.uuid)]
    section.lines.append(('started', f'{run.ctime:%Y-%m-%d %H:%M %Z}'))
    steps = steps_of(run)
    section.tables += [steps_table(steps), pseudos_table(steps)]
    if any(step.node.is_finished_ok and step.name != 'summarize_run' for step in steps):
        section.methods = methods_of(run, summary.row, steps, has_surface)
