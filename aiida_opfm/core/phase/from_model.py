"""The phase of a tight-binding model, and of the crystal that it was made from."""

import itertools
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from ..gap.nodes import find_nodes
from ..gap.search import GapSearch, find_gap
from ..gap.settling import ComputedGap, valleys_in_doubt
from ..lattice.mesh import tidy_kpoint
from ..model.tight_binding import TightBindingModel
from ..tolerances import TOLERANCES
from ..topology.of_model import ModelInvariants, model_invariants
from ..topology.on_mesh import Topology
from ..topology.theta.of_model import model_theta
from .classification import Classification, Phase, overlap_reason, phase_of_indices

#: The search for nodes is repeated with this effort if their chiralities do not add up to zero.
_MORE_EFFORT = 4
_FINER = 'use a finer mesh, which gives a better model'


@dataclass(frozen=True, eq=False)
class Evidence:
    """What is known about a model's bands from elsewhere.

    :param largest_error: η_max in eV, if the model stands for a crystal and not for itself.
    :param computed: what DFT has found in the valleys that this error leaves in doubt.
    :param topology: the verdict of the overlaps of the same bands on a mesh.
    """

    largest_error: float = 0.0
    computed: Sequence[ComputedGap] = ()
    topology: Topology | None = None


def classify(
    model: TightBindingModel, search: GapSearch | None = None, evidence: Evidence | None = None, theta: bool = True
) -> tuple[Classification, Topology | None]:
    """Return the phase of a model's occupied bands and, if they have a gap, their invariants with the flows."""
    if not any(model.crystal.pbc):
        return Classification(phase=None), None
    search, evidence = search or find_gap(model), evidence or Evidence()
    result = _least_gap(search, evidence.computed)
    touches = bool(search.closed) or any(computed.gap < TOLERANCES.touching for computed in evidence.computed)
    if reason := _why_half_filled(model, search):
        return replace(result, phase=Phase.METAL, phase_reason=reason), None
    # The units of a given model need not be eV, so with a direct gap everywhere its bands get their own word.
    metal = search.overlap > TOLERANCES.metal_overlap and (touches or evidence.largest_error > 0)
    invariants = None
    if touches:
        result = _gapless(result, model, search, evidence)
    elif sum(model.crystal.pbc) >= 2:
        result, invariants = _gapped(result, model, search, evidence, theta and not metal)
    if metal:
        result = replace(result, phase=Phase.METAL, phase_reason=overlap_reason(search.overlap))
    elif search.overlap > TOLERANCES.metal_overlap:
        remark = f'the bands reach {search.overlap:.2f} eV into the next ones, so no Fermi level lies in their gap'
        result = replace(result, phase_reason='. '.join(filter(None, (result.phase_reason, remark))))
    return result, invariants


def _gapped(
    result: Classification, model: TightBindingModel, search: GapSearch, evidence: Evidence, theta: bool
) -> tuple[Classification, Topology | None]:
    """Return the verdict on bands that have a direct gap everywhere, and their invariants unless those are in doubt."""
    invariants = model_invariants(model, search.kpoints, search.valleys[0].gap)
    if doubt := _doubt(search, invariants, evidence):
        return replace(result, phase=Phase.UNDECIDED, phase_reason=doubt), None
    result = _with_invariants(result, invariants)
    if theta and all(model.crystal.pbc) and result.phase is not Phase.CHERN:
        result = _with_theta(result, model, search)
    return result, invariants.topology


def _least_gap(search: GapSearch, computed: Sequence[ComputedGap]) -> Classification:
    """Return the least gap of all valleys, taking DFT's word for those in which it has settled."""
    gaps = []
    for valley in search.valleys:
        if checked := next((one for one in computed if one.settled and one.belongs_to(valley)), None):
            gaps.append((checked.gap, checked.kpoint, 'dft'))
        else:
            gaps.append((valley.gap, tidy_kpoint(valley.kpoints[0]), 'model'))
    confirmed = [one for one in gaps if one[2] == 'dft' and one[0] < TOLERANCES.touching]
    gap, kpoint, source = min(confirmed or gaps)
    return Classification(phase=None, minimum_gap=gap, gap_kpoint=kpoint, gap_from=source)


def _why_half_filled(model: TightBindingModel, search: GapSearch) -> str | None:
    """Return why the count of its occupied bands alone makes a model a metal, if it does."""
    if model.has_spinors and model.occupied % 2:
        invariant = np.array(list(itertools.product(*((0, 0.5) if flag else (0,) for flag in model.crystal.pbc))))
        splittings = np.diff(model.hamiltonian.energies(invariant))[:, model.occupied - 1]
        if splittings.max() <= search.blur:
            return f'{model.occupied} occupied bands fill half of a Kramers pair, so this is a metal'
    return None


def _gapless(result: Classification, model: TightBindingModel, search: GapSearch, evidence: Evidence) -> Classification:
    """Return the verdict where the model's bands touch, or the computed ones do."""
    confirmed = [
        valley.gap
        for valley in search.valleys
        if any(computed.gap < TOLERANCES.touching and computed.belongs_to(valley) for computed in evidence.computed)
    ]
    if not search.closed and min(confirmed, default=np.inf) > max(
        search.blur, TOLERANCES.opened_node * evidence.largest_error
    ):
        reason = f'the computed bands touch where the model has a gap of {_mev(search.valleys[0].gap)}: for the nodes, '
        return replace(result, phase=Phase.GAPLESS, phase_reason=f'{reason}use a finer mesh')
    if evidence.largest_error and not confirmed:
        least = min((computed.gap for computed in evidence.computed), default=None)
        found = 'has not checked that' if least is None else f'finds no gap below {_mev(least)} there'
        return replace(
            result, phase=Phase.UNDECIDED, phase_reason=f"the model's bands touch, but pw.x {found}: {_FINER}"
        )

    noise = min(confirmed, default=0.0)
    touching = find_nodes(model, search, noise)
    if not touching.balanced and not touching.line:
        again = find_nodes(model, find_gap(model, _MORE_EFFORT), noise)
        touching = max(touching, again, key=lambda one: len(one.nodes))
    count, weyl = len(touching.nodes), sum(bool(node.chirality) for node in touching.nodes)
    places = ['along a line'] if touching.line else []
    if count:
        places.append('at 1 point' if count == 1 else f'at {count} points')
    reason = f'the bands touch {" and ".join(places)}'
    if weyl:
        reason += ', all of them Weyl nodes' if weyl == count else f', {weyl} of them Weyl nodes'
    if not touching.balanced:
        reason += '. Their chiralities do not add up to zero, so some nodes are missing or lie too close to tell apart'
    return replace(result, phase=Phase.GAPLESS, phase_reason=reason, nodes=touching.nodes)


def _doubt(search: GapSearch, invariants: ModelInvariants, evidence: Evidence) -> str | None:
    """Return why the invariants of a model with a gap cannot be given, with the cure."""
    gap, topology, other = search.valleys[0].gap, invariants.topology, evidence.topology
    if gap < search.noise and not evidence.largest_error:
        return (
            f'the gap of {_mev(gap)} is less than the {_mev(search.noise)} by which the model misses the symmetry of '
            'its atoms, and may be due to that: symmetrise the model, or make a more accurate one'
        )
    if invariants.conflict is not None:
        return invariants.conflict
    if topology.too_coarse or topology.chern is None:
        return topology.reason
    if other is not None:
        for name, ours, theirs in (('Z₂', topology.z2, other.z2), ('Chern number', topology.chern, other.chern)):
            if None not in (ours, theirs) and ours != theirs:
                return f'the {name} is {ours} from the model, and {theirs} from the overlaps on the mesh: {_FINER}'

    for valley in valleys_in_doubt(search, evidence.largest_error):
        computed = next((one for one in evidence.computed if one.belongs_to(valley)), None)
        start = f'the model has a gap of {_mev(valley.gap)} and errors up to {_mev(evidence.largest_error)}'
        if computed is None or not computed.settled:
            return f'{start}, and pw.x has not settled whether that gap is open: {_FINER}'
        # Gaps that differ this much may be inverted in one and not in the other. Parities are blind to that only
        # away from the invariant points, where the model is exact; so they can show a phase, but not rule one out.
        agrees = 1 / TOLERANCES.agreement < computed.gap / valley.gap < TOLERANCES.agreement
        if not agrees and not (invariants.parities and (any(topology.z2 or ()) or invariants.z4)):
            return f'{start}, while pw.x has {_mev(computed.gap)}, so the bands may be inverted in only one: {_FINER}'
    return None


def _with_invariants(result: Classification, invariants: ModelInvariants) -> Classification:
    """Return the phase that the invariants give."""
    topology, mirrors = invariants.topology, invariants.mirror_chern
    phase = phase_of_indices(topology.chern or [], topology.z2)
    odd_states = sum(point['odd'] for point in invariants.parities or ())
    axion = not invariants.time_reversal and len(topology.chern or ()) == 3 and odd_states % 4 == 2
    if phase is Phase.TRIVIAL and (invariants.z4 == 2 or axion or any(plane.number for plane in mirrors or ())):
        phase = Phase.CRYSTALLINE
    remarks = () if phase is Phase.CHERN else (topology.reason, *invariants.notes)
    return replace(
        result,
        phase=phase,
        phase_reason='. '.join(filter(None, remarks)) or None,
        z2=topology.z2,
        chern=topology.chern,
        mirror_chern=None if mirrors is None else [asdict(plane) for plane in mirrors],
        z4=invariants.z4,
        parities=invariants.parities,
    )


def _with_theta(result: Classification, model: TightBindingModel, search: GapSearch) -> Classification:
    """Add θ. It owes nothing to Z₂, and so is one more check of it."""
    theta = model_theta(model, search.kpoints)
    if theta is None:
        return replace(result, theta_converged=False)
    result = replace(result, theta_over_pi=theta.over_pi, theta_converged=theta.converged)
    if theta.converged and result.z2 is not None and abs(theta.over_pi - result.z2[0]) > TOLERANCES.theta:
        reason = f'θ is {theta.over_pi:.2f}π, while Z₂ is {result.z2}: the gap may close unseen, so {_FINER}'
        return replace(result, phase=Phase.UNDECIDED, phase_reason=reason, z2=None)
    return result


def _mev(energy: float) -> str:
    return f'{1000 * energy:.3g} meV'
