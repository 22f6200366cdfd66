"""The surface spectrum of a run: one that is stored, or else a modest one that is computed for the page alone."""

from aiida import orm
from matplotlib.figure import Figure

from ...core.surfaces.spectrum import surface_spectrum
from ...data.nodes import ModelData
from ...data.surface import SurfaceData
from ...formats.phase_records import unpack_classification
from ..phrases import Row
from ..plots.surface import plot_surface
from .pictures import Picture, draw, model_of

#: The k-points and energies of a computed spectrum.
POINTS = (120, 120)
#: The spectrum of a model with more orbitals than this would keep the page waiting for minutes.
MAX_ORBITALS = 100
_TITLE = 'The surface spectrum'


def surface_picture(run: orm.WorkflowNode, row: Row, compute: bool = True) -> Picture:
    """Return the newest stored spectrum of the half-infinite crystal or, with ``compute``, the default one."""
    model = model_of(run)
    if model is None:
        return Picture(_TITLE, reason='the run has no model')
    periodic, orbitals = sum(model.figures['pbc']), len(model.figures['labels'])
    if periodic < 2:
        return Picture(_TITLE, reason='only a crystal or a layer has one')
    caption = f'The spectral function at the {"edge" if periodic == 2 else "surface"} of the half-infinite model'
    stored = [node for node in SurfaceData.of_model(model) if node.base.attributes.get('slab') is None]
    if stored:
        return draw(_TITLE, f'{caption}, from node {stored[0].pk}.', lambda: plot_surface(stored[0].get_spectrum()))
    command = f'“aiida-opfm surface {run.pk}”'
    if not compute:
        return Picture(_TITLE, reason=f'none is stored. The full page computes one, and {command} stores one')
    if row['phase'] == 'metal':
        return Picture(_TITLE, reason=f'none is stored, and a metal has no gap to show it in: run {command} first')
    if orbitals > MAX_ORBITALS:
        return Picture(_TITLE, reason=f'none is stored, and {orbitals} orbitals take long: run {command} first')
    caption += f', on {POINTS[0]} × {POINTS[1]} points. {command} gives a finer one, and other planes.'
    return draw(_TITLE, caption, lambda: _computed(run, model, row))


def _computed(run: orm.WorkflowNode, model: ModelData, row: Row) -> Figure:
    """Draw the default surface, on a path that passes the nodes or the least gap."""
    hints = [node['kpoint'] for node in row['nodes'] or ()] or ([row['gap_kpoint']] if row['gap_kpoint'] else [])
    verdict = unpack_classification(run.outputs.phase.get_dict()) if 'phase' in run.outputs else None
    if verdict is not None and verdict.phase == 'gapless' and verdict.nodes != ():
        hints = []
    return plot_surface(surface_spectrum(model.get_model(), verdict=verdict, hints=hints, points=POINTS, cuts=[]))
