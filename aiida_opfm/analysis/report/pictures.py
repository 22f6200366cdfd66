"""The pictures of a page, each inside the file. One that cannot be drawn leaves its reason instead."""

import base64
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass

from aiida import orm
from matplotlib.figure import Figure

from ...core.errors import InputError
from ...data.nodes import ModelData
from ..phrases import Row
from ..plots.run import available_plots

#: The pixels of a picture, and those of the page that it covers, for each inch of the figure.
_DPI, _PAGE_DPI = 150, 92


@dataclass(frozen=True)
class Picture:
    """A picture as a ``data:`` address with its size on the page, or the ``reason`` why there is none."""

    title: str
    caption: str = ''
    source: str = ''
    width: int = 0
    height: int = 0
    reason: str = ''


def draw(title: str, caption: str, plot: Callable[[], Figure]) -> Picture:
    """Return the picture that a function draws."""
    stream = io.BytesIO()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings('ignore', 'Glyph .* missing')
            figure = plot()
            figure.savefig(stream, format='webp', dpi=_DPI, pil_kwargs={'quality': 80})
    except Exception as error:  # Whatever one picture raises, the page goes on.
        return Picture(title, reason=reason_of(error))
    width, height = (round(_PAGE_DPI * inches) for inches in figure.get_size_inches())
    return Picture(
        title, caption, f'data:image/webp;base64,{base64.b64encode(stream.getvalue()).decode()}', width, height
    )


def reason_of(error: Exception) -> str:
    """Return our own message as it is, and any other with the name of its class."""
    return str(error) if isinstance(error, InputError) else f'{type(error).__name__}: {error}'


def model_of(run: orm.WorkflowNode) -> ModelData | None:
    """Return the model that a run has made or was given. Among a crystal's inputs, ``model`` is a switch."""
    found = (nodes['model'] for nodes in (run.outputs, run.inputs) if 'model' in nodes)
    return next((node for node in found if isinstance(node, ModelData)), None)


def bands_picture(run: orm.WorkflowNode) -> Picture:
    """Return the bands of the run's model or, failing that, those that its functions interpolate."""
    plots, title = available_plots(run), 'The bands'
    if 'model' in plots:
        where = 'along the path' if 'dft_bands' in run.outputs else 'at those points of its mesh that lie on the path'
        caption = f'The bands of the model, coloured by orbital, and as dots those of pw.x {where}.'
        return draw(title, f'{caption} The zero is the Fermi level.', plots['model'])
    if 'bands' not in plots:
        return Picture(title, reason='the run has no model, and no functions that interpolate its bands')
    if model_of(run) is not None:
        return draw(title, 'The bands of the model, coloured by orbital. The zero is mid-gap.', plots['bands'])
    caption = 'The bands that the Wannier functions interpolate, coloured by orbital. The zero is their top.'
    return draw(title, caption, plots['bands'])


def flow_picture(run: orm.WorkflowNode, row: Row) -> Picture:
    """Return the flow of the hybrid Wannier centres."""
    plots, title = available_plots(run), 'The flow of the Wannier centres'
    if row['phase'] == 'gapless':
        return Picture(title, reason='bands that touch the next ones have no Z₂ or Chern number for it to show')
    if 'flow' not in plots:
        return Picture(title, reason=row['topology_reason'] or 'the run has computed no Wilson loops')
    of_model = 'invariants' in run.outputs and 'flow_0' in run.outputs.invariants.get_arraynames()
    source = 'from the model' if of_model else 'on the mesh alone'
    caption = f'The hybrid Wannier centres, {source}.'
    if row['phase'] in ('undecided', 'metal'):
        caption += ' The indices above them are evidence, and no verdict.'
    elif row['z2'] is not None:
        caption += ' Z₂ of a plane is 1 if the dashed line meets them an odd number of times between 0 and 0.5.'
    return draw(title, caption, plots['flow'])


def search_picture(run: orm.WorkflowNode) -> Picture:
    """Return the course of every start of the search."""
    plots, title = available_plots(run), 'The search'
    if 'convergence' not in plots:
        return Picture(title, reason='the run made no search for Wannier functions')
    return draw(title, 'Every start of the search for the projections. The best is red.', plots['convergence'])
