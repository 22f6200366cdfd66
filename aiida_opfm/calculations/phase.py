"""The steps from a tight-binding model to its phase, as calcfunctions."""

from dataclasses import asdict
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import calcfunction

from ..core.gap.settling import settle
from ..data.nodes import ModelData, TopologyData
from ..data.structures import kpoints_list
from ..formats.phase_records import unpack_crossing, unpack_gap_search
from .steps import run_inline


@calcfunction
def search_gap(model: ModelData) -> Any:
    """Return the ``valleys`` of the direct gap, each with its ``kpoints``, ``gap`` and ``energy``; and a ``bound``."""
    return run_inline('search_gap', model=model)['result']


def last_occupied_band(model: ModelData) -> int:
    """Return the highest occupied band of a crystal's model among those of pw.x, counted from 1."""
    return int(model.figures['first_band'] - 1 + model.figures['occupied'])


def stored_phase(model: ModelData | None) -> orm.Dict | None:
    """Return the newest verdict on a stored model, or the newest that pw.x has checked if there is one."""
    if model is None or not model.is_stored:
        return None
    users: list[Any] = model.base.links.get_outgoing(orm.CalculationNode).all_nodes()
    steps = [step for step in users if 'phase' in step.outputs]
    steps.sort(key=lambda step: ('computed_gaps' in step.inputs, step.pk))
    return steps[-1].outputs.phase if steps else None


@calcfunction
def settle_gap(model: ModelData, search: orm.Dict, **rounds: orm.BandsData) -> dict[str, orm.Data]:
    """Return the ``kpoints`` at which pw.x should compute the gap next, or else the ``computed_gaps`` that it found.

    :param rounds: the bands at the points that were returned before, named ``round_1`` and so on.
    """
    tight_binding, top = model.get_model(), last_occupied_band(model)
    gaps = [np.diff(rounds[f'round_{number + 1}'].get_bands())[:, top - 1] for number in range(len(rounds))]
    values, error = search.get_dict(), model.figures['model_error_max']
    found, kpoints = settle(tight_binding, unpack_gap_search(values), error, gaps, unpack_crossing(values))
    if len(kpoints):
        return {'kpoints': kpoints_list(kpoints, tight_binding.crystal.cell)}
    return {'computed_gaps': orm.List([asdict(computed) for computed in found])}


@calcfunction
def classify_model(
    model: ModelData,
    search: orm.Dict | None = None,
    largest_error: orm.Float | None = None,
    computed_gaps: orm.List | None = None,
    topology: TopologyData | None = None,
    theta: orm.Bool | None = None,
    metal_indices: orm.Bool | None = None,
) -> dict[str, Any]:
    """Return the ``phase`` of a model with its evidence and, if it has a gap, its ``invariants`` with their flows.

    ``largest_error``, ``computed_gaps`` and ``topology`` are the fields of `CrossChecks`.

    :param theta: false to compute θ only where the phase depends on it.
    :param metal_indices: false to give a metal neither nodes nor invariants.
    """
    checks = {'largest_error': largest_error, 'computed_gaps': computed_gaps, 'topology': topology}
    return run_inline('classify_model', model=model, search=search, theta=theta, metal_indices=metal_indices, **checks)
