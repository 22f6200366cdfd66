"""The steps that make a tight-binding model, as calcfunctions."""

from dataclasses import replace
from typing import Any

from aiida import orm
from aiida.engine import calcfunction

from ..core.errors import InputError
from ..core.fit.accuracy import CHECK_POINTS, check_points, count_weighted_bands, reference_level
from ..data.nodes import OverlapsData, ProjectionsData
from ..data.structures import kpoints_list
from ..formats.records import pack_selection
from .crystal import selected
from .steps import refusal, run_inline


@calcfunction
def widen_selection(selection: orm.Dict, last: orm.Int, whole_gap: orm.Bool | None = None) -> orm.Dict:
    """Return the selection of every band that the functions or the model need, up to the ``last``."""
    narrow = selected(selection)
    bands = range(min(narrow.bands.start, narrow.num_semicore), max(narrow.bands.stop, last.value))
    wide = replace(narrow, bands=bands, direct_gap=None, indirect_gap=None, whole_gap=bool(whole_gap))
    return orm.Dict(pack_selection(wide))


@calcfunction
def take_bands(overlaps: OverlapsData, projections: ProjectionsData, selection: orm.Dict) -> dict[str, Any]:
    """Return the ``overlaps`` and ``projections`` of the selected bands, from those of more."""
    chosen, offset = selected(selection), overlaps.figures['bands'][0] - 1
    rows = slice(chosen.bands.start - offset, chosen.bands.stop - offset)
    node = OverlapsData(replace(overlaps.get_overlaps().of_bands(rows), direct_gap=chosen.direct_gap))
    node.base.attributes.set_many({'bands': chosen.first_and_last, 'indirect_gap': chosen.indirect_gap})
    return {'overlaps': node, 'projections': ProjectionsData(projections.get_projections().of_bands(rows))}


@calcfunction
def choose_check_points(
    overlaps: OverlapsData, selection: orm.Dict, seed: orm.Int, count: orm.Int | None = None
) -> orm.KpointsData:
    """Return the k-points off the mesh on which a model is tuned and judged."""
    chosen, mesh = selected(selection), overlaps.get_mesh()
    occupied = chosen.num_occupied - chosen.bands.start
    number = CHECK_POINTS if count is None else count.value
    return kpoints_list(check_points(mesh, overlaps.get_array('energies'), occupied, seed.value, number), mesh.cell)


def count_check_bands(overlaps: OverlapsData, selection: orm.Dict) -> int:
    """Return how many bands, from the very lowest, count in the error of a model."""
    chosen, energies = selected(selection), overlaps.get_array('energies')
    level = reference_level(energies, chosen.filling - chosen.bands.start, chosen.whole_gap)
    return max(chosen.bands.start + count_weighted_bands(energies, level), chosen.num_occupied + 1)


@calcfunction
def build_model(
    overlaps: OverlapsData,
    selection: orm.Dict,
    reference: orm.BandsData,
    atomic: ProjectionsData | None = None,
    hydrogenic: ProjectionsData | None = None,
) -> Any:
    """Return the `ModelData` of the selected bands, less the semicore ones, with its error among its attributes.

    :param reference: all bands from the very lowest, at the points of `choose_check_points`.
    :param atomic: the projections on orthogonalised pseudo-atomic orbitals.
    :param hydrogenic: those on any further orbitals.
    """
    arrays = {'overlaps': overlaps, 'atomic': atomic, 'hydrogenic': hydrogenic}
    try:
        return run_inline('build_model', selection=selection, reference=reference, **arrays)['result']
    except InputError as error:
        return refusal(error)
