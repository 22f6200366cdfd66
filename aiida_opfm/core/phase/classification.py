"""One word for a crystal or a model, and what that word rests on."""

from dataclasses import asdict, dataclass
from enum import Enum
from typing import Any

from ..gap.nodes import Node
from ..tolerances import TOLERANCES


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


@dataclass(frozen=True, kw_only=True)
class Classification:
    """A phase with its evidence. The fields are the JSON keys of the same names.

    :param phase: ``None`` where no word applies, as for a chain.
    :param phase_reason: why it is ``metal``, ``gapless`` or ``undecided``, or what limits another verdict.
    :param minimum_gap: the least direct gap above the occupied bands in eV, at the reduced ``gap_kpoint``.
    :param gap_from: ``mesh``, ``model`` or ``dft``: how far that gap was checked.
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

    @property
    def touches(self) -> bool:
        """Whether the occupied bands are known to touch the empty ones."""
        if self.phase is Phase.METAL:
            return self.minimum_gap is not None and self.minimum_gap < TOLERANCES.touching
        return self.phase is Phase.GAPLESS

    def figures(self) -> dict[str, Any]:
        """Return the fields as plain values."""
        nodes = None if self.nodes is None else [asdict(node) for node in self.nodes]
        return asdict(self) | {'phase': None if self.phase is None else self.phase.value, 'nodes': nodes}
