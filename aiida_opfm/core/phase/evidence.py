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
    :param gap_bound: a proven lower bound on a model's direct gap, and ``symmetry_error`` its distance from symmetry.
    """

    metal: str | None = None
    gap: Finding[MeshGap] | None = None
    nodes: Finding[tuple[Node, ...]] | None = None
    invariants: Finding[ModelInvariants] | None = None
    theta: Finding[ModelTheta] | None = None
    in_ev: bool = True
    gap_bound: float | None = None
    symmetry_error: float | None = None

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
    result = replace(result, gap_bound=evidence.gap_bound, symmetry_error=evidence.symmetry_error)
    if gap:
        result = replace(result, minimum_gap=gap.direct, gap_kpoint=gap.kpoint)
        if gap.overlap is not None and result.gap_from != 'mesh':
            result = replace(result, band_gap=min(-gap.overlap, gap.direct))

    if evidence.doubt:
        result = replace(result, phase=Phase.UNDECIDED, phase_reason=evidence.doubt)
    elif evidence.nodes:
        result = replace(result, phase=Phase.GAPLESS, phase_reason=evidence.nodes.remark, nodes=evidence.nodes.value)
    elif evidence.invariants and evidence.invariants.value:
        result = _insulator(result, evidence.invariants.value, evidence)
        unproven = evidence.gap_bound is None and result.gap_from != 'mesh' and result.phase is not Phase.UNDECIDED
        remarks = evidence.invariants.remark, result.phase_reason, Reason.UNPROVEN() if unproven else None
        result = replace(result, phase_reason=_joined(*remarks))
    result = replace(result, phase_reason=_joined(result.phase_reason, evidence.gap.remark if evidence.gap else None))

    if evidence.metal:
        return replace(result, phase=Phase.METAL, phase_reason=evidence.metal)
    if not gap or gap.overlap is None or gap.overlap <= TOLERANCES.metal_overlap:
        return result
    if evidence.in_ev or evidence.nodes:
        # What a model has found below the direct gap stays, with whatever limits it.
        rest = None if result.gap_from == 'mesh' else result.phase_reason
        return replace(result, phase=Phase.METAL, phase_reason=_joined(Reason.OVERLAP(overlap=gap.overlap), rest))
    return replace(result, phase_reason=_joined(result.phase_reason, Reason.NO_FERMI_LEVEL(overlap=gap.overlap)))


def _insulator(result: Classification, invariants: ModelInvariants, evidence: Evidence) -> Classification:
    """Return the phase of bands with a gap. It is trivial only if every invariant that applies is known to be zero."""
    topology, mirrors, missing = invariants.topology, invariants.mirror_chern, list(invariants.missing)
    chern, z2 = topology.chern or [], topology.z2 or []
    result = replace(result, z2=topology.z2, chern=topology.chern, z4=invariants.z4, parities=invariants.parities)
    result = replace(result, mirror_chern=None if mirrors is None else [asdict(plane) for plane in mirrors])
    if any(chern):
        return replace(result, phase=Phase.CHERN)

    angle = evidence.theta.value if evidence.theta else None
    if evidence.theta:
        result = replace(
            result, theta_over_pi=angle.over_pi if angle else None, theta_converged=bool(angle and angle.converged)
        )
    # θ owes nothing to Z₂, and so is one more check of it.
    if angle and angle.converged and z2 and abs(angle.over_pi - z2[0]) > TOLERANCES.fixed_theta:
        return replace(
            result, phase=Phase.UNDECIDED, phase_reason=Reason.THETA_DIFFERS(theta=angle.over_pi, z2=z2), z2=None
        )
    if len(chern) == 3 and not invariants.time_reversal and invariants.fixes_theta is not None:
        axion, doubt = _axion(invariants, angle)
        result, missing = replace(result, axion=axion), missing + ([doubt] if doubt else [])
        if angle and evidence.in_ev and not invariants.fixes_theta:
            invariants = replace(invariants, notes=(*invariants.notes, Reason.THETA_OF_CENTRES()))

    if any(z2):
        phase = Phase.QSH if len(z2) == 1 else Phase.STRONG if z2[0] else Phase.WEAK
    elif invariants.time_reversal and angle and angle.converged and abs(angle.over_pi - 1) < TOLERANCES.fixed_theta:
        phase = Phase.STRONG  # θ = πν₀ (Qi, Hughes and Zhang, Phys. Rev. B 78, 195424), where Z₂ itself is missing.
    elif invariants.z4 == 2 or result.axion or any(plane.number for plane in mirrors or ()):
        phase = Phase.CRYSTALLINE
    elif missing:
        cure = Reason.BETTER_MODEL() if evidence.in_ev else Reason.BETTER_ORBITALS()
        return replace(
            result, phase=Phase.UNDECIDED, phase_reason=Reason.INCOMPLETE(missing=_joined(*missing), cure=cure), z2=None
        )
    else:
        phase = Phase.TRIVIAL
    return replace(result, phase=phase, phase_reason=_joined(topology.reason, *invariants.notes, *missing))


def _axion(invariants: ModelInvariants, theta: ModelTheta | None) -> tuple[bool | None, str | None]:
    """Return whether a symmetry fixes a magnet's θ at π, or else why that is not known."""
    if invariants.parities is not None:
        # Turner, Zhang, Mong and Vishwanath, Phys. Rev. B 85, 165120: θ/π is half the number of odd states, modulo 2.
        axion = sum(point['odd'] for point in invariants.parities) % 4 == 2
        if theta is not None and theta.converged and abs(theta.over_pi - axion) > TOLERANCES.fixed_theta:
            return None, Reason.THETA_AGAINST_PARITIES(theta=theta.over_pi)
        return axion, None
    if not invariants.fixes_theta:
        suspect = theta is not None and theta.converged and abs(theta.over_pi - 1) < TOLERANCES.suspect_theta
        return (None, Reason.THETA_UNEXPLAINED(theta=theta.over_pi)) if theta and suspect else (False, None)
    if theta is None or abs(theta.over_pi - round(theta.over_pi)) + theta.error > TOLERANCES.fixed_theta:
        return None, Reason.THETA_UNRESOLVED()
    return round(theta.over_pi) == 1, None


def _joined(*sentences: str | None) -> str | None:
    return '. '.join(filter(None, sentences)) or None
