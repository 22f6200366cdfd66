"""The evidence of a tight-binding model, and of the crystal that it was made from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..bands import MeshGap
from ..gap.nodes import Node, find_nodes
from ..gap.search import GapSearch, Valley, find_gap
from ..gap.settling import ComputedGap, valleys_in_doubt
from ..lattice.mesh import invariant_points, tidy_kpoint
from ..model.symmetrization import ModelSymmetry
from ..model.tight_binding import TightBindingModel
from ..reasons import Reason, in_mev
from ..tolerances import TOLERANCES
from ..topology.indices import Topology
from ..topology.of_model import ModelInvariants, model_invariants
from ..topology.theta.of_model import model_theta
from .classification import Phase
from .evidence import Evidence, Finding, judge_phase
from .noise import JudgedForm, form_to_judge, judged_form, proven_gap

#: The search for nodes is repeated with this effort if their chiralities do not add up to zero.
_MORE_EFFORT = 4


@dataclass(frozen=True, eq=False)
class CrossChecks:
    """What is known about a model's bands from elsewhere.

    :param largest_error: η_max in eV, if the model stands for a crystal and not for itself.
    :param computed: what DFT has found in the valleys that this error leaves in doubt.
    :param topology: the verdict of the overlaps of the same bands on a mesh.
    """

    largest_error: float = 0.0
    computed: Sequence[ComputedGap] = ()
    topology: Topology | None = None

    def computed_in(self, valley: Valley) -> ComputedGap | None:
        """Return what DFT has found in a valley."""
        return next((one for one in self.computed if one.belongs_to(valley)), None)


def examine_model(
    model: TightBindingModel,
    search: GapSearch | None = None,
    checks: CrossChecks | None = None,
    theta: bool = True,
    metal_indices: bool = True,
) -> Evidence:
    """Return the least gap above a model's occupied bands, and their nodes or else their invariants and θ.

    :param search: from `proven_gap`, for a run's model.
    :param theta: false to compute θ only where the phase depends on it, or the parities show an axion insulator.
    :param metal_indices: false to look for neither if the bands overlap as those of a metal do.
    """
    if not any(model.crystal.pbc):
        return Evidence()
    checks = checks or CrossChecks()
    form = (
        judged_form(model, search or proven_gap(model), of_crystal=True)
        if checks.largest_error
        else form_to_judge(model)
    )
    model, search, symmetry = form.model, form.search, form.symmetry
    gap = replace(_least_gap(search, checks), remark=None if checks.largest_error else form.assumptions)
    evidence = Evidence(
        gap=gap, in_ev=checks.largest_error > 0, gap_bound=search.bound, symmetry_error=form.symmetry_error
    )
    if metal := _why_half_filled(model, search):
        return replace(evidence, metal=metal)
    if search.shows_metal and not metal_indices:
        return replace(evidence, gap=replace(gap, remark=Reason.METAL_UNEXAMINED()))
    if form.doubt:
        return replace(evidence, gap=replace(gap, doubt=form.doubt))
    if search.closed or any(computed.gap < TOLERANCES.touching for computed in checks.computed):
        return replace(evidence, nodes=_nodes(form, checks))
    if sum(model.crystal.pbc) < 2:
        return evidence
    invariants = model_invariants(symmetry)
    if form.open_question:
        invariants = replace(invariants, missing=(form.open_question, *invariants.missing))
    evidence = replace(
        evidence,
        gap=replace(gap, doubt=_doubt_of_gap(search, symmetry, invariants, checks)),
        invariants=Finding(invariants, 'model', _doubt_of_invariants(invariants, checks.topology)),
    )
    verdict = judge_phase(evidence)
    if not all(model.crystal.pbc) or evidence.doubt or verdict.phase in (Phase.CHERN, Phase.METAL):
        return evidence
    if theta or invariants.missing or not (invariants.time_reversal or invariants.parities) or verdict.axion:
        judged = symmetry.imposed_on(model) if symmetry.error > symmetry.given.negligible else model
        return replace(evidence, theta=Finding(model_theta(judged, search.kpoints), 'model'))
    return evidence


def _least_gap(search: GapSearch, checks: CrossChecks) -> Finding[MeshGap]:
    """Return the least gap of all valleys, taking DFT's word for those in which it has settled."""
    gaps = []
    for valley in search.valleys:
        if (computed := checks.computed_in(valley)) and computed.settled:
            gaps.append((computed.gap, computed.kpoint, 'dft'))
        else:
            gaps.append((valley.gap, tidy_kpoint(valley.kpoints[0]), 'model'))
    confirmed = [one for one in gaps if one[2] == 'dft' and one[0] < TOLERANCES.touching]
    gap, kpoint, source = min(confirmed or gaps)
    return Finding(MeshGap(gap, kpoint, search.overlap), source)


def _why_half_filled(model: TightBindingModel, search: GapSearch) -> str | None:
    """Return why the count of its occupied bands alone makes a model a metal, if it does."""
    if model.has_spinors and model.occupied % 2:
        gaps = np.diff(model.hamiltonian.energies(invariant_points(model.crystal.pbc)))[:, model.occupied - 1]
        if gaps.max() <= search.noise_floor:
            return Reason.HALF_FILLED(occupied=model.occupied)
    return None


def _nodes(form: JudgedForm, checks: CrossChecks) -> Finding[tuple[Node, ...]]:
    """Return where the model's bands touch, or the computed ones do."""
    model, search = form.model, form.search
    confirmed = [
        valley.gap for valley in search.valleys if (one := checks.computed_in(valley)) and one.gap < TOLERANCES.touching
    ]
    opened = max(search.noise_floor, TOLERANCES.opened_node * checks.largest_error)
    if not search.closed and min(confirmed, default=np.inf) > opened:
        return Finding(None, 'dft', remark=Reason.NODE_IN_DFT(gap=in_mev(search.valleys[0].gap)))
    if checks.largest_error and not confirmed:
        least = min((computed.gap for computed in checks.computed), default=None)
        return Finding(
            None, 'model', Reason.NODE_UNCHECKED() if least is None else Reason.NODE_IN_MODEL(gap=in_mev(least))
        )
    noise = min(confirmed, default=0.0)
    if checks.largest_error and form.nearest.error > search.resolution:
        # What the fit has lost of a crystal's symmetry can split a Dirac point into two Weyl nodes.
        symmetric = form.nearest.imposed_on(model)
        if (its := find_gap(symmetric)).closed:
            model, search = symmetric, its
    touching = find_nodes(model, search, noise)
    if not touching.balanced and not touching.line:
        again = find_nodes(model, find_gap(model, _MORE_EFFORT), noise)
        touching = max(touching, again, key=lambda one: len(one.nodes))
    count, weyl = len(touching.nodes), sum(bool(node.chirality) for node in touching.nodes)
    places = ['along a line'] if touching.line else []
    if count:
        places.append('at 1 point' if count == 1 else f'at {count} points')
    remark = f'the bands touch {" and ".join(places)}'
    if weyl:
        remark += ', all of them Weyl nodes' if weyl == count else f', {weyl} of them Weyl nodes'
    return Finding(touching.nodes, 'model', remark=remark if touching.balanced else f'{remark}. {Reason.UNBALANCED()}')


def _doubt_of_gap(
    search: GapSearch, symmetry: ModelSymmetry, invariants: ModelInvariants, checks: CrossChecks
) -> str | None:
    """Return why a gap that is open in the model may be closed, or inverted, in what the model stands for."""
    if search.valleys[0].gap < search.noise and not checks.largest_error and (symmetry.approximate or symmetry.hidden):
        return Reason.GAP_IN_NOISE(gap=in_mev(search.valleys[0].gap), noise=in_mev(search.noise))
    for valley in valleys_in_doubt(search, checks.largest_error):
        computed, sizes = checks.computed_in(valley), {'gap': in_mev(valley.gap), 'error': in_mev(checks.largest_error)}
        if computed is None or not computed.settled:
            return Reason.GAP_UNSETTLED(**sizes)
        # Gaps that differ this much may be inverted in one and not in the other. Parities are blind to that only
        # away from the invariant points, where the model is exact; so they can show a phase, but not rule one out.
        agrees = 1 / TOLERANCES.agreement < computed.gap / valley.gap < TOLERANCES.agreement
        if not agrees and not (invariants.parities and (any(invariants.topology.z2 or ()) or invariants.z4)):
            return Reason.GAPS_DIFFER(computed=in_mev(computed.gap), **sizes)
    return None


def _doubt_of_invariants(invariants: ModelInvariants, mesh: Topology | None) -> str | None:
    """Return what contradicts the invariants, or why they could not be had."""
    topology = invariants.topology
    if invariants.conflict or topology.too_coarse:
        return invariants.conflict or topology.reason
    for name, key in (('Z₂', 'z2'), ('Chern number', 'chern')):
        ours, theirs = getattr(topology, key), getattr(mesh, key, None)
        if None not in (ours, theirs) and ours != theirs:
            return Reason.MESH_DIFFERS(name=name, model=ours, mesh=theirs)
    return None
