"""The steps of the method as calcfunctions."""

from collections.abc import Mapping, Sequence
from typing import Any

from aiida import orm
from aiida.engine import calcfunction

from ..core.errors import InputError
from ..core.fit.accuracy import ModelError
from ..core.lattice.crystal import Crystal
from ..core.summary import summarize
from ..core.topology.on_mesh import topology as find_topology
from ..core.verdict import Caveat, Results, Status, Verdict, examine
from ..data.nodes import (
    ModelData,
    OpfmResultData,
    OverlapsData,
    ProjectionsData,
    SummaryData,
    TopologyData,
    WannierData,
)
from ..data.structures import to_crystal
from ..formats.phase_records import unpack_classification
from ..formats.records import unpack_band_errors, unpack_selection
from ..formats.structures.atoms import check_atoms
from .crystal import measured
from .steps import refusal, run_inline


@calcfunction
def optimize_projections(overlaps: OverlapsData, projections: ProjectionsData, settings: orm.Dict | None = None) -> Any:
    """Search for the optimised projection functions, and return an `OpfmResultData`.

    :param settings: any of the fields of `SearchSettings`.
    """
    try:
        arrays = {'overlaps': overlaps, 'projections': projections}
        return run_inline('optimize_projections', settings=settings, **arrays)['result']
    except InputError as error:
        return refusal(error)


@calcfunction
def compute_topology(overlaps: OverlapsData) -> TopologyData:
    """Return the Chern numbers and Z₂ indices that the mesh supports."""
    return TopologyData(find_topology(overlaps.get_overlaps()))


@calcfunction
def minimize_spread(overlaps: OverlapsData, start: OpfmResultData) -> Any:
    """Localise the optimised projections with our own Marzari-Vanderbilt minimiser, and return a `WannierData`."""
    return run_inline('minimize_spread', overlaps=overlaps, start=start)['result']


def remarks_node(
    ending: Verdict | None = None,
    spinors: bool | None = None,
    failures: Mapping[Caveat, str] | None = None,
    pseudo_family: str | None = None,
    overlaps_from: str | None = None,
    metal: str | None = None,
    notes: Sequence[str] = (),
    soc_from: str | None = None,
) -> orm.Dict:
    """Return what a work chain itself knows about a run, as the input of `summarize_run`. See `Results`."""
    remarks: dict[str, Any] = {'spinors': spinors, 'pseudo_family': pseudo_family, 'overlaps_from': overlaps_from}
    if ending is not None:
        remarks.update(status=ending.status.value, message=ending.message)
    if metal is not None:
        remarks.update(metal=metal)
    if soc_from is not None:
        remarks.update(soc_from=soc_from)
    if notes:
        remarks.update(notes=list(notes))
    if failures:
        remarks.update(mishaps={caveat.name: cause for caveat, cause in failures.items()})
    return orm.Dict(remarks)


def failures_in(remarks: orm.Dict) -> dict[Caveat, str]:
    """Return the cause of each thing that went wrong, from a `remarks_node`."""
    return {Caveat[name]: cause for name, cause in remarks.get('mishaps', {}).items()}


@calcfunction
def summarize_run(
    remarks: orm.Dict,
    structure: orm.StructureData | None = None,
    selection: orm.Dict | None = None,
    overlaps: OverlapsData | None = None,
    topology: TopologyData | None = None,
    opfm: OpfmResultData | None = None,
    wannier: WannierData | None = None,
    band_errors: orm.Dict | None = None,
    model: ModelData | None = None,
    mesh_gap: orm.Dict | None = None,
    phase: orm.Dict | None = None,
    invariants: TopologyData | None = None,
    soc_check: orm.Dict | None = None,
) -> SummaryData:
    """Judge whatever a run has produced.

    :param remarks: from `remarks_node`.
    :param structure: links the summary to the structure also when no code has run.
    """
    bloch = None if overlaps is None else overlaps.get_overlaps()
    chosen = None if selection is None else unpack_selection(selection.get_dict())
    if chosen is None and overlaps is not None and 'bands' in overlaps.figures:  # Those from DFT name their bands.
        chosen = unpack_selection(overlaps.figures)
    fit = None if model is None else model.figures
    results = Results(
        symbols=None if structure is None else _symbols(structure),
        crystal=None if structure is None else _sound_crystal(structure),
        pseudo_family=remarks.get('pseudo_family'),
        overlaps_from=remarks.get('overlaps_from'),
        soc_from=remarks.get('soc_from'),
        soc_error=None if soc_check is None else soc_check['error'],
        spinors=remarks.get('spinors'),
        selection=chosen,
        overlaps=bloch,
        topology=None if topology is None else topology.get_topology(),
        search=None if opfm is None else opfm.get_result(),
        gauge=None if bloch is None or wannier is None else examine(bloch, wannier.get_functions()),
        band_errors=None if band_errors is None else unpack_band_errors(band_errors.get_dict()),
        model_orbitals=None if fit is None else fit['model_orbitals'],
        model_mesh=None if fit is None else fit['mesh'],
        model_error=None if fit is None else ModelError(fit['model_error'], fit['model_error_max']),
        fermi_energy=None if fit is None else fit['fermi_energy'],
        mesh_gap=measured(mesh_gap),
        metal=remarks.get('metal'),
        classification=None if phase is None else unpack_classification(phase.get_dict()),
        invariants=None if invariants is None else invariants.get_topology(),
        ending=Verdict(Status(remarks['status']), remarks.get('message')) if remarks.get('status') else None,
        failures=tuple(failures_in(remarks).items()),
        notes=tuple(remarks.get('notes', [])),
    )
    return SummaryData(summarize(results))


def _symbols(structure: orm.StructureData) -> tuple[str, ...]:
    """Return the element of each atom, also of a structure that is unfit to run."""
    elements = {kind.name: kind.symbols[0] for kind in structure.kinds}
    return tuple(elements[site.kind_name] for site in structure.sites)


def _sound_crystal(structure: orm.StructureData) -> Crystal | None:
    """Return the crystal, unless it is unfit to have a symmetry."""
    try:
        crystal = to_crystal(structure)
        check_atoms(crystal)
    except InputError:
        return None
    return crystal
