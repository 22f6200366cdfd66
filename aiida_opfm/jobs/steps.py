"""The heavy steps, from records to records. A calcfunction and a job run the same function."""

import logging
import os
import sys
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

import numpy as np

from ..core.bloch import Projections
from ..core.errors import InputError
from ..core.fit.accuracy import CheckBands
from ..core.fit.fit import fit_model
from ..core.fit.orbitals import choose_orbitals
from ..core.gap.crossings import firmest_crossing
from ..core.gap.edges import fermi_level, find_edges
from ..core.gap.settling import ComputedGap
from ..core.lattice.cells import change_basis
from ..core.model.tight_binding import changed
from ..core.numerics.cost import OVERLAP_COPIES
from ..core.numerics.limits import check_memory
from ..core.numerics.threads import THREADS_VARIABLE
from ..core.opfm.search import search
from ..core.opfm.settings import SearchSettings
from ..core.phase.evidence import judge_phase
from ..core.phase.from_model import CrossChecks, examine_model
from ..core.phase.noise import proven_gap
from ..core.wannier.functions import maximally_localize
from ..formats import records
from ..formats.phase_records import pack_gap_search, unpack_gap_search
from ..formats.records import POSITION_MATRIX, Record
from .folder import ATTRIBUTES, REFUSAL, RESULT, read_record, write_record
from .real_space import functions_on_grids, write_periodic_parts

#: Takes a record for each input, which holds the attributes and arrays of its node, and returns one for each output.
Step = Callable[..., dict[str, Record]]
#: The folder of the input records. Its own attributes name the step, and give the cores of the job.
INPUTS = 'inputs'


def build_model(
    overlaps: Record,
    selection: Record,
    reference: Record,
    atomic: Record | None = None,
    hydrogenic: Record | None = None,
) -> dict[str, Record]:
    """Fit the model."""
    chosen = records.unpack_selection(selection.attributes)
    rows = slice(chosen.num_semicore - chosen.bands.start, None)
    bands = records.unpack_overlaps(overlaps).of_bands(rows)
    size = f'{len(bands.mesh)} k-points with {bands.num_bands} bands'
    check_memory(OVERLAP_COPIES * 16 * len(bands.mesh) * bands.num_bands**2, size, 'use a coarser mesh')
    kpoints = change_basis(reference.arrays['kpoints'], np.array(reference.attributes['cell']), bands.mesh.cell)
    check = CheckBands(kpoints, reference.arrays['bands'][:, chosen.num_semicore :])

    def of_model(record: Record | None) -> Projections | None:
        return None if record is None else records.unpack_projections(record).of_bands(rows)

    orbitals = choose_orbitals(of_model(atomic), of_model(hydrogenic), chosen.num_semicore)
    fitted = fit_model(bands, orbitals, chosen.filling - chosen.num_semicore, check, chosen.magnetic, chosen.whole_gap)
    model = fitted.model
    if any(model.crystal.pbc):
        model = changed(model, fermi_energy=fermi_level(model, find_edges(model)))
    figures = {
        'model_orbitals': len(model.labels),
        'first_band': chosen.num_semicore + 1,
        'mesh': [int(size) for size in bands.mesh.shape],
        'thresholds': asdict(fitted.thresholds),
        'tried': [asdict(thresholds) | {'error': error} for thresholds, error in fitted.tried.items()],
    }
    arrays = {'gauge': fitted.gauge.astype(np.complex64), POSITION_MATRIX: fitted.positions}
    return {'result': records.join(records.pack_model(model), Record(figures, arrays))}


def search_gap(model: Record) -> dict[str, Record]:
    """Search for the least gap, and prove it, or find how firmly symmetry keeps it closed."""
    unpacked = records.unpack_model(model)
    found = proven_gap(unpacked)
    return {'result': Record(pack_gap_search(found, firmest_crossing(unpacked, found)), {})}


def classify_model(
    model: Record,
    search: Record | None = None,
    largest_error: Record | None = None,
    computed_gaps: Record | None = None,
    topology: Record | None = None,
    theta: Record | None = None,
    metal_indices: Record | None = None,
) -> dict[str, Record]:
    """Judge the phase."""
    checks = CrossChecks(
        0.0 if largest_error is None else largest_error.attributes['value'],
        [] if computed_gaps is None else [ComputedGap(**values) for values in computed_gaps.attributes['list']],
        None if topology is None else records.unpack_topology(topology),
    )
    valleys = None if search is None else unpack_gap_search(search.attributes)
    wanted = [flag is None or flag.attributes['value'] for flag in (theta, metal_indices)]
    evidence = examine_model(records.unpack_model(model), valleys, checks, *wanted)
    outputs = {'phase': Record(judge_phase(evidence).figures(), {})}
    if evidence.settled:
        outputs['invariants'] = records.pack_topology(evidence.settled.topology)
    return outputs


def optimize_projections(overlaps: Record, projections: Record, settings: Record | None = None) -> dict[str, Record]:
    """Search for the optimised projections."""
    options = SearchSettings.from_dict({} if settings is None else settings.attributes)
    result = search(records.unpack_overlaps(overlaps), records.unpack_projections(projections), options)
    return {'result': records.pack_search(result)}


def minimize_spread(overlaps: Record, start: Record) -> dict[str, Record]:
    """Localise the optimised projections."""
    origin = start.arrays['centres'].mean(axis=0)
    functions = maximally_localize(records.unpack_overlaps(overlaps), start.arrays['trial'], origin)
    return {'result': records.pack_functions(functions)}


_ON_ARRAYS = (build_model, search_gap, classify_model, optimize_projections, minimize_spread)
STEPS: dict[str, Step] = {step.__name__: step for step in (*_ON_ARRAYS, functions_on_grids, write_periodic_parts)}


def main() -> None:
    """Run the step that the folder ``inputs`` names on the records in it, and write the folder ``result``."""
    if len(sys.argv) > 1 or not Path(INPUTS, ATTRIBUTES).is_file():
        sys.exit('aiida-opfm-search is run by AiiDA, as the code of the `opfm.search` calculation. Use aiida-opfm.')
    logging.basicConfig(level=logging.INFO, format='%(message)s', stream=sys.stdout)
    task = read_record(Path(INPUTS)).attributes
    step = STEPS[task['step']]
    os.environ.setdefault(THREADS_VARIABLE, str(task.get('cores', 1)))
    try:
        outputs = step(**{path.name: read_record(path) for path in Path(INPUTS).iterdir() if path.is_dir()})
    except InputError as error:
        print(REFUSAL, error)
        sys.exit(2)
    for name, record in outputs.items():
        write_record(Path(RESULT, name), record)
    write_record(Path(RESULT), Record({'outputs': list(outputs)}, {}))
