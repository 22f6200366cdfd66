"""What is known about the occupied bands, and the one rule that turns it into a phase."""

from dataclasses import asdict, dataclass, replace
from typing import Generic, TypeVar

from ..bands import MeshGap
from ..gap.nodes import Node
from ..reasons import Reason
from ..tolerances import TOLERANCES
from ..topology.of_model import ModelInvariants
from ..topology.theta.of_model import ModelTheta
from .classification import Classification, Phase

_T = TypeVar('_T')


@dataclass(frozen=True)
class Finding(Generic[_T]):
    """One fact.

    :param value: ``None`` if it could not be had.
    :param source: ``mesh``, ``model`` or ``dft``.
    :param doubt: why it cannot be relied on, with the cure. A finding without one is complete.
    :param remark: what else the user should know about it.
    """

    value: _T | None
    source: str
    doubt: str | None = None
    remark: str | None = None


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """The findings on a mesh, in a model, or up to an early exit. One that is ``None`` was not looked for.

    :param metal: why the number of electrons, or an earlier step, makes it a metal.
    :param nodes: is there if the bands touch, or seem to.
    :param in_ev: whether the energies are known to be in eV. A model that a user gives may have any unit.
    """

    metal: str | None = None
    gap: Finding[MeshGap] | None = None
    nodes: Finding[tuple[Node, ...]] | None = None
    invariants: Finding[ModelInvariants] | None = None
    theta: Finding[ModelTheta] | None = None
    in_ev: bool = True

    @property
    def doubt(self) -> str | None:
        """The first reason for which the findings support no phase."""
        return next((one.doubt for one in (self.gap, self.nodes, self.invariants) if one and one.doubt), None)

    @property
    def settled(self) -> ModelInvariants | None:
        """The invariants, unless something is in doubt."""
        return None if self.invariants is None or self.doubt else self.invariants.value


def judge_phase(evidence: Evidence) -> Classification:
    """Return the phase, which is ``None`` if there is too little evidence for even a doubt."""
    gap, first = evidence.gap and evidence.gap.value, evidence.gap or evidence.invariants
    result = Classification(phase=None, gap_from=first.source if first else None)
    if gap:
        result = replace(result, minimum_gap=gap.direct, gap_kpoint=gap.kpoint)

    if evidence.doubt:
        result = replace(result, phase=Phase.UNDECIDED, phase_reason=evidence.doubt)
    elif evidence.nodes:
        result = replace(result, phase=Phase.GAPLESS, phase_reason=evidence.nodes.remark, nodes=evidence.nodes.value)
    elif evidence.invariants and evidence.invariants.value:
        result = _with_invariants(result, evidence.invariants.value, evidence.invariants.remark)
        result = result if evidence.theta is None else _with_theta(result, evidence.theta.value)

    if evidence.metal:
        return replace(result, phase=Phase.METAL, phase_reason=evidence.metal)
    if not gap or gap.overlap is None or gap.overlap <= TOLERANCES.metal_overlap:
        return result
    if evidence.in_ev or evidence.nodes:
        return replace(result, phase=Phase.METAL, phase_reason=Reason.OVERLAP(overlap=gap.overlap))
    return replace(result, phase_reason=_joined(result.phase_reason, Reason.NO_FERMI_LEVEL(overlap=gap.overlap)))


def _with_invariants(result: Classification, invariants: ModelInvariants, remark: str | None) -> Classification:
    topology, mirrors, phase = invariants.topology, invariants.mirror_chern, _phase_of_insulator(invariants)
    remarks = () if phase is Phase.CHERN else (topology.reason, *invariants.notes)
    return replace(
        result,
        phase=phase,
        phase_reason=_joined(remark, *remarks),
        z2=topology.z2,
        chern=topology.chern,
        mirror_chern=None if mirrors is None else [asdict(plane) for plane in mirrors],
        z4=invariants.z4,
        parities=invariants.parities,
    )


def _phase_of_insulator(invariants: ModelInvariants) -> Phase:
    chern, z2 = invariants.topology.chern or [], invariants.topology.z2 or []
    if any(chern):
        return Phase.CHERN
    if any(z2):
        return Phase.QSH if len(z2) == 1 else Phase.STRONG if z2[0] else Phase.WEAK
    # Turner, Zhang, Mong and Vishwanath, Phys. Rev. B 85, 165120: θ/π is half the number of odd states, modulo 2.
    odd_states = sum(point['odd'] for point in invariants.parities or ())
    axion = not invariants.time_reversal and len(chern) == 3 and odd_states % 4 == 2
    crystalline = invariants.z4 == 2 or axion or any(plane.number for plane in invariants.mirror_chern or ())
    return Phase.CRYSTALLINE if crystalline else Phase.TRIVIAL


def _with_theta(result: Classification, theta: ModelTheta | None) -> Classification:
    """Add θ. It owes nothing to Z₂, and so is one more check of it."""
    if theta is None:
        return replace(result, theta_converged=False)
    result = replace(result, theta_over_pi=theta.over_pi, theta_converged=theta.converged)
    if theta.converged and result.z2 is not None and abs(theta.over_pi - result.z2[0]) > TOLERANCES.theta:
        reason = Reason.THETA_DIFFERS(theta=theta.over_pi, z2=result.z2)
        return replace(result, phase=Phase.UNDECIDED, phase_reason=reason, z2=None)
    return result


def _joined(*sentences: str | None) -> str | None:
    return '. '.join(filter(None, sentences)) or None
