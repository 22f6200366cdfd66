"""The pictures of a stored run."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from aiida import orm
from matplotlib.figure import Figure

from ...core.errors import InputError
from ...data.nodes import ModelData
from ...data.structures import reduced_kpoints
from ..queries import owning_run
from .bands import plot_bands, plot_model_bands
from .functions import plot_amplitudes, plot_flow
from .search import plot_convergence, plot_overlap_histogram, plot_weights


def plot_run(
    node: orm.Node, directory: str | Path, kinds: Sequence[str] | None = None, suffix: str = 'png'
) -> list[Path]:
    """Save pictures of a run as ``opfm-PK-KIND.png``, and return their paths.

    :param kinds: any of ``bands``, ``model``, ``overlap``, ``amplitudes``, ``flow``, ``convergence`` and ``weights``.
        By default all that the run has data for.
    """
    run, paths = owning_run(node), []
    available = available_plots(run)
    for kind in kinds or available or ['bands']:
        if kind not in available:
            raise InputError(f'run {run.pk} has no data for the plot `{kind}`: see `aiida-opfm show {run.pk}`')
    try:
        Path(directory).mkdir(parents=True, exist_ok=True)
        for kind in kinds or available:
            paths.append(Path(directory, f'opfm-{run.pk}-{kind}.{suffix}'))
            available[kind]().savefig(paths[-1], dpi=130)
    except OSError as error:
        raise InputError(f'cannot write to {directory}: {error.strerror or error}') from error
    return paths


def available_plots(run: orm.WorkflowNode) -> dict[str, Callable[[], Figure]]:
    """Return for each kind of picture that a run has data for the function that draws it."""
    out: Any = run.outputs
    plots: dict[str, Callable[[], Figure]] = {}
    if 'model' in run.inputs and isinstance(run.inputs.model, ModelData):  # On a crystal's run that port is a switch.
        plots['bands'] = lambda: plot_model_bands(run.inputs.model.get_model())
    elif 'wannier' in out and 'hoppings' in out.wannier.get_arraynames() and max(out.wannier.figures['mesh']) > 1:
        plots['bands'] = lambda: _interpolated_bands(out)
    if 'model' in out:
        plots['model'] = lambda: _model_bands(out)
    flows = [out[name] for name in ('invariants', 'topology') if name in out and 'flow_0' in out[name].get_arraynames()]
    if flows:
        plots['flow'] = lambda: plot_flow(flows[0].get_topology())
    if 'opfm' in out:
        plots['overlap'] = lambda: plot_overlap_histogram({out.opfm.figures['orbitals']: out.opfm.get_array('trial')})
        plots['convergence'] = lambda: plot_convergence(out.opfm.get_result())
        plots['weights'] = lambda: plot_weights(out.opfm.get_result(), out.projections.get_projections())
    if 'wannier' in out:
        plots['amplitudes'] = lambda: plot_amplitudes(out.projections.get_projections(), out.wannier.get_functions())
    return plots


def _interpolated_bands(out: Any) -> Figure:
    reference = None
    if 'interpolated_bands' in out:
        reference = out.interpolated_bands.get_kpoints(), out.interpolated_bands.labels, out.dft_bands.get_bands()
    arrays = out.overlaps.get_overlaps(), out.projections.get_projections(), out.wannier.get_functions()
    return plot_bands(*arrays, reference, out.model.figures.get('fermi_energy') if 'model' in out else None)


def _model_bands(out: Any) -> Figure:
    """Draw the model over the bands that were computed along the path or, failing those, on the mesh."""
    model = out.model.get_model()
    if 'dft_bands' in out:
        reference = reduced_kpoints(out.dft_bands, model.crystal.cell), out.dft_bands.get_bands()
    else:
        overlaps = out.model.creator.inputs.overlaps
        reference = overlaps.get_array('kpoints'), overlaps.get_array('energies')
    return plot_model_bands(model, reference)
