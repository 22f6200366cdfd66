"""One word for a crystal or a model, and what that word rests on."""

from dataclasses import asdict, dataclass, field, replace
from enum import Enum
from typing import Any

from ..gap.nodes import Node
from ..tolerances import TOLERANCES
from ..topology.indices import Topology


class Phase(str, Enum):
    """What the occupied bands are. Each compares equal to its word."""

    TRIVIAL = 'trivial'
    QSH = 'qsh'
    STRONG = 'strong'
    WEAK = 'weak'
    CRYSTALLINE = 'crystalline'
    CHERN = 'chern'
    GAPLESS = 'gapless'
    METAL = 'metal'
    UNDECIDED = 'undecided'

    def __str__(self) -> str:
        return self.value

    def __repr__(self) -> str:
        return repr(self.value)


@dataclass(frozen=True, kw_only=True)
class Classification:
    """A phase with its evidence. The fields are the JSON keys of the same names.

    :param phase: ``None`` where no word applies, as for a chain.
    :param phase_reason: why it is ``metal``, ``gapless`` or ``undecided``, or what limits another verdict.
    :param minimum_gap: the least direct gap above the occupied bands in eV, at the reduced ``gap_kpoint``.
    :param gap_from: ``mesh``, ``model`` or ``dft``: how far that gap was checked.
    :param band_gap: the bottom of a model's empty bands less the top of its occupied ones, in eV.
    :param topology: the flows of the Wannier centres, from `classify` alone. It is no key.
    """

    phase: Phase | None
    phase_reason: str | None = None
    minimum_gap: float | None = None
    gap_kpoint: list[float] | None = None
    gap_from: str | None = None
    nodes: tuple[Node, ...] | None = None
    z2: list[int] | None = None
    chern: list[int] | None = None
    mirror_chern: list[dict[str, Any]] | None = None
    z4: int | None = None
    parities: list[dict[str, Any]] | None = None
    theta_over_pi: float | None = None
    theta_converged: bool | None = None
    band_gap: float | None = None
    gap_bound: float | None = None
    symmetry_error: float | None = None
    axion: bool | None = None
    topology: Topology | None = field(default=None, compare=False)

    def __repr__(self) -> str:
        lines = [f'{self.phase or "no phase"}' + (f': {self.phase_reason}' if self.phase_reason else '')]
        if self.band_gap is not None:
            lines.append(f'band gap {round(self.band_gap, 4) + 0:.4f} eV')
        if self.minimum_gap is not None:
            place = ', '.join(f'{round(value, 4) + 0:g}' for value in self.gap_kpoint or ())
            lines.append(f'least direct gap {self.minimum_gap:.4f} eV' + (f' at ({place})' if place else ''))
            lines[-1] += '' if self.gap_bound is None else f', proven to be above {self.gap_bound:.2g} eV'
        mirrors = sorted({abs(plane['number']) for plane in self.mirror_chern or ()}) or None
        theta = None if self.theta_over_pi is None else f'{round(self.theta_over_pi, 2) + 0:.2f}π'
        theta = f'{theta} (not converged)' if theta and not self.theta_converged else theta
        invariants = {'Z₂': self.z2, 'Chern': self.chern, 'z₄': self.z4, 'θ': theta, '|mirror Chern|': mirrors}
        invariants['axion'] = self.axion or None
        lines.append(', '.join(f'{name} = {value}' for name, value in invariants.items() if value is not None))
        return '<' + '\n '.join(filter(None, lines)) + '>'

    @property
    def touches(self) -> bool:
        """Whether the occupied bands are known to touch the empty ones."""
        if self.phase is Phase.METAL:
            return self.minimum_gap is not None and self.minimum_gap < TOLERANCES.touching
        return self.phase is Phase.GAPLESS

    def figures(self) -> dict[str, Any]:
        """Return the fields as plain values."""
        nodes = None if self.nodes is None else [asdict(node) for node in self.nodes]
        values = asdict(replace(self, topology=None))
        del values['topology']
        return values | {'phase': None if self.phase is None else self.phase.value, 'nodes': nodes}
