"""The gaps of many runs, by phase."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter

from ...core.errors import InputError
from ...core.tolerances import TOLERANCES

NO_PHASE = 'no phase'
#: The colour of each phase, in the order in which they are shown.
PHASE_COLOURS = {
    'strong': '#c2185b',
    'weak': '#c25e00',
    'qsh': '#7b3fbf',
    'crystalline': '#00796b',
    'chern': '#1565c0',
    'trivial': '#546e7a',
    'gapless': '#2e7d32',
    'metal': '#795548',
    'undecided': '#8d7400',
    NO_PHASE: '#757575',
}
#: Up to this many points are named.
_NAMED = 60


@dataclass(frozen=True)
class Gap:
    """The least direct gap of one run in eV, and its band gap if it has one."""

    name: str
    phase: str
    direct: float
    from_mesh: bool
    band_gap: float | None = None

    @property
    def value(self) -> float:
        """The gap by which the run is placed."""
        return self.direct if self.band_gap is None else self.band_gap


def plot_gaps(gaps: Sequence[Gap]) -> Figure:
    """Draw the gaps on a logarithmic axis, in one strip for each phase, and in order within it."""
    if not gaps:
        raise InputError('no run has come as far as a gap')
    strips = {phase: [gap for gap in gaps if gap.phase == phase] for phase in PHASE_COLOURS}
    strips = {phase: sorted(found, key=lambda gap: -gap.value) for phase, found in strips.items() if found}
    named = len(gaps) <= _NAMED
    heights = np.array([len(found) + 0.8 if named else 3.6 for found in strips.values()])
    tops = heights.cumsum() - heights
    figure = Figure(figsize=(9, 1.1 + 0.14 * heights.sum()), layout='constrained')
    axes = figure.subplots()
    for number, (phase, found) in enumerate(strips.items()):
        colour = PHASE_COLOURS[phase]
        values, directs = np.maximum([(gap.value, gap.direct) for gap in found], TOLERANCES.touching).T
        places = tops[number] + 0.4 + (np.arange(len(found)) + 0.5) / len(found) * (heights[number] - 0.8)
        fills, size = ['white' if gap.from_mesh else colour for gap in found], 1 if named else 0.5
        known = np.array([gap.band_gap is not None for gap in found])
        axes.hlines(places[known], values[known], directs[known], colour, linewidth=0.6 * size, alpha=0.5)
        axes.scatter(values[known], places[known], 45 * size, colour, marker='D', linewidths=0, zorder=4)
        axes.scatter(directs, places, 16 * size, facecolors=fills, edgecolors=colour, zorder=3)
        if number % 2 == 0:
            axes.axhspan(tops[number], tops[number] + heights[number], color='0.955', zorder=0)
        if named:
            for gap, point in zip(found, zip(directs, places, strict=True), strict=True):
                name = gap.name if len(gap.name) <= 20 else f'{gap.name[:19]}…'
                axes.annotate(name, point, (6, 0), textcoords='offset points', va='center', size=8, parse_math=False)

    least, largest = np.maximum([min(gap.value for gap in gaps), max(gap.direct for gap in gaps)], TOLERANCES.touching)
    axes.set(xscale='log', xlim=(min(least / 1.5, 0.08), max(4 * largest, 1.2)), ylim=(heights.sum(), 0))
    axes.set_xlabel('gap (eV); bands that touch or overlap lie at the left end')
    axes.xaxis.set_major_formatter(
        FuncFormatter(lambda value, _: f'{"≤ " if value < 2 * TOLERANCES.touching else ""}{value:g}')
    )
    axes.set_yticks(tops + heights / 2, [f'{phase} ({len(found)})' for phase, found in strips.items()])
    axes.tick_params(axis='y', length=0)
    axes.grid(axis='x', color='0.85')
    marks = {
        'band gap': ('D', '0.3', 6),
        'least direct gap': ('o', '0.3', 4),
        'direct gap on the mesh alone': ('o', 'white', 4),
    }
    handles = [
        Line2D([], [], ls='', marker=mark, color='0.3', mfc=fill, ms=size) for mark, fill, size in marks.values()
    ]
    figure.legend(handles, list(marks), loc='outside upper right', ncols=3, frameon=False)
    return figure
