"""The whole method in one call, with no provenance: the steps that the work chains record one by one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .bloch import Overlaps, Projections
from .keys import KEYS
from .model.tight_binding import TightBindingModel, changed, check_model
from .numerics.linalg import Array, polar
from .opfm.search import SearchResult, search
from .opfm.settings import SearchSettings
from .opfm.trial import figures_of_merit
from .phase.classification import Classification
from .phase.evidence import judge_phase
from .phase.from_model import CrossChecks, examine_model
from .summary import summarize
from .topology.indices import Topology
from .topology.on_mesh import topology
from .verdict import Results, examine, obstruction
from .wannier.functions import WannierFunctions, maximally_localize
from .wannier.spread import spread


@dataclass(frozen=True, eq=False)
class Outcome:
    """What `wannierize` found. The search and the functions are ``None`` if the bands admit no localised functions."""

    summary: dict[str, Any]
    topology: Topology
    search: SearchResult | None = None
    functions: WannierFunctions | None = None

    def __repr__(self) -> str:
        keys = (key for key in ('status', 'message', 'phase', 'num_wann', 'omega_final') if self.summary[key])
        return f'<{", ".join(KEYS[key].text(self.summary[key]) for key in keys)}>'


def classify(model: TightBindingModel, time_reversal: bool | None = None) -> Classification:
    """Return the phase of a model, with its gap and its nodes or invariants. No DFT checks its gap.

    >>> from aiida_opfm.models import haldane
    >>> result = classify(haldane())
    >>> result.phase, result.chern, round(result.minimum_gap, 3)
    ('chern', [1], 1.159)

    :param time_reversal: true if a breaking of it is noise, and false if it is a magnet's. By default the model shows.
    """
    check_model(model)
    evidence = examine_model(model if time_reversal is None else changed(model, time_reversal=time_reversal))
    return replace(judge_phase(evidence), topology=evidence.settled.topology if evidence.settled else None)


def wannierize(
    overlaps: Overlaps,
    projections: Projections,
    settings: SearchSettings | None = None,
    invariants: Topology | None = None,
) -> Outcome:
    """Check the topology, search for the trial functions and localise them.

    :param invariants: the topology, if it is known from another mesh.
    """
    invariants = invariants or topology(overlaps)
    return _wannierize(Results(overlaps=overlaps, topology=invariants), overlaps, projections, invariants, settings)


def wannierize_model(model: TightBindingModel, mesh: Sequence[int], settings: SearchSettings | None = None) -> Outcome:
    """Find the phase of a model, with its true gap and θ, and the Wannier functions of its occupied bands on a mesh."""
    (overlaps, projections), on_meshes = model.solve(mesh), model.topology()
    evidence = examine_model(model, checks=CrossChecks(topology=on_meshes))
    classification, invariants = judge_phase(evidence), evidence.settled.topology if evidence.settled else None
    results = Results(overlaps=overlaps, topology=on_meshes, classification=classification, invariants=invariants)
    return _wannierize(results, overlaps, projections, invariants or on_meshes, settings)


def _wannierize(
    results: Results,
    overlaps: Overlaps,
    projections: Projections,
    invariants: Topology,
    settings: SearchSettings | None,
) -> Outcome:
    if obstruction(results):
        return Outcome(summarize(results), invariants)
    result = search(overlaps, projections, settings)
    functions = maximally_localize(overlaps, result.trial, result.spread.centres.mean(axis=0))
    summary = summarize(replace(results, search=result, gauge=examine(overlaps, functions)))
    return Outcome(summary, invariants, result, functions)


def guess_figures(overlaps: Overlaps, trial: Array) -> dict[str, float]:
    """Return the paper's figures of merit and both spreads for a guess made by hand: a(k), shape (k, N, N)."""
    deviation, singular = figures_of_merit(trial)
    return {
        'mean_overlap_deviation': deviation,
        'min_singular_value': singular,
        'omega_0': spread(overlaps, polar(trial)).total,
        'omega_final': maximally_localize(overlaps, trial, np.zeros(3)).spread.total,
    }
