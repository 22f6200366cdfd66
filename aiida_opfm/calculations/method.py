"""The steps of the method as calcfunctions."""

from typing import Any

from aiida import orm
from aiida.engine import ExitCode, calcfunction

from ..core.errors import InputError
from ..core.opfm.search import search
from ..core.opfm.settings import SearchSettings
from ..core.topology.invariants import topology as find_topology
from ..core.verdict import merge, summarize
from ..core.wannier.functions import examine, maximally_localize
from ..data.nodes import OpfmResultData, OverlapsData, ProjectionsData, SummaryData, TopologyData, WannierData


def refusal(error: InputError) -> ExitCode:
    """Return the exit code of a calcfunction that cannot use its input. Another machine may, so it is not cached."""
    return ExitCode(300, str(error), invalidates_cache=True)


@calcfunction
def optimize_projections(overlaps: OverlapsData, projections: ProjectionsData, settings: orm.Dict | None = None) -> Any:
    """Search for the optimised projection functions, and return an `OpfmResultData`.

    :param settings: any of the fields of `SearchSettings`.
    """
    try:
        options = SearchSettings.from_dict({} if settings is None else settings.get_dict())
        return OpfmResultData(search(overlaps.get_overlaps(), projections.get_projections(), options))
    except InputError as error:
        return refusal(error)


@calcfunction
def compute_topology(overlaps: OverlapsData) -> TopologyData:
    """Return the Chern numbers and Z₂ indices that the mesh supports."""
    return TopologyData(find_topology(overlaps.get_overlaps()))


@calcfunction
def minimize_spread(overlaps: OverlapsData, start: OpfmResultData) -> WannierData:
    """Localise the optimised projections with our own Marzari-Vanderbilt minimiser."""
    origin = start.get_array('centres').mean(axis=0)
    return WannierData(maximally_localize(overlaps.get_overlaps(), start.get_array('trial'), origin))


@calcfunction
def summarize_run(
    facts: orm.Dict,
    structure: orm.StructureData | None = None,
    selection: orm.Dict | None = None,
    overlaps: OverlapsData | None = None,
    topology: TopologyData | None = None,
    opfm: OpfmResultData | None = None,
    wannier: WannierData | None = None,
    band_errors: orm.Dict | None = None,
) -> SummaryData:
    """Judge whatever a run has produced.

    :param facts: what the work chain itself knows, such as the status of a run that it ends early.
    :param structure: links the summary to the structure also when no code has run.
    """
    steps = [node.get_dict() for node in (selection, band_errors) if node is not None]
    steps += [node.figures for node in (overlaps, opfm) if node is not None]
    if overlaps is not None and wannier is not None:
        steps.append(examine(overlaps.get_overlaps(), wannier.get_functions()))
    figures = merge(*steps, facts.get_dict(), topology=None if topology is None else topology.figures)
    return SummaryData(summarize(figures))
