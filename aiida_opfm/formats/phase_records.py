"""What the search for the gap and the verdict on the phase store: plain values, for a `Dict`."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from ..core.gap.crossings import Crossing
from ..core.gap.nodes import Node
from ..core.gap.search import GapSearch, Valley
from ..core.phase.classification import Classification, Phase


def pack_gap_search(search: GapSearch, crossing: Crossing | None = None) -> dict[str, Any]:
    """Return the valleys of the gap, and its proven bound or the crossing that keeps it closed."""
    valleys = [asdict(one) | {'kpoints': one.kpoints.tolist()} for one in search.valleys]
    return asdict(search) | {'valleys': valleys, 'crossing': crossing and asdict(crossing)}


def unpack_gap_search(values: Mapping[str, Any]) -> GapSearch:
    """Return the search in stored values."""
    valleys = (Valley(np.array(one['kpoints']), one['gap'], one['energy']) for one in values['valleys'])
    return GapSearch(tuple(valleys), values['overlap'], values['noise'], values.get('bound'))


def unpack_crossing(values: Mapping[str, Any]) -> Crossing | None:
    """Return the crossing in the stored values of a search, if it has one."""
    return Crossing(**values['crossing']) if values.get('crossing') else None


def unpack_classification(values: Mapping[str, Any]) -> Classification:
    """Return the classification whose `Classification.figures` were stored."""
    phase = None if values['phase'] is None else Phase(values['phase'])
    nodes = None if values['nodes'] is None else tuple(Node(**node) for node in values['nodes'])
    return Classification(**{**values, 'phase': phase, 'nodes': nodes})
