"""The cheap tests by which a crystal is a metal, or its bands are not isolated."""

import math
from collections.abc import Mapping
from typing import Any

from aiida import orm

from ..core.bands import BandSelection, MeshGap
from ..core.reasons import Reason
from ..core.tolerances import TOLERANCES
from ..core.verdict import Results, obstruction
from . import pw
from .pseudos import count_electrons


def why_half_filled(structure: orm.StructureData, pseudos: Mapping[str, Any], system: Mapping[str, Any]) -> str | None:
    """Return why the count of its electrons alone makes a crystal a metal, if it does."""
    electrons = count_electrons(structure, pseudos, system)
    if abs(math.remainder(electrons, 1 if pw.is_magnetic(system) else 2)) <= 1e-4:
        return None
    return f'{electrons:g} electrons in the cell leave a band partly filled, so this is a metal'


def why_not_isolated(selection: BandSelection, max_overlap: float) -> str | None:
    """Return why the selected bands touch others, or reach more than ``max_overlap`` eV into the next ones."""
    if verdict := obstruction(Results(selection=selection)):
        return verdict.message
    overlap = -(selection.indirect_gap or 0)
    return Reason.OVERLAP(overlap=overlap) if overlap > max_overlap else None


def why_overlapping(gap: MeshGap | None, max_overlap: float) -> str | None:
    """Return why the overlap of its occupied and empty bands makes a crystal a metal, if it does."""
    if gap is None or gap.overlap is None or gap.overlap <= min(max_overlap, TOLERANCES.metal_overlap):
        return None
    return Reason.OVERLAP(overlap=gap.overlap)
