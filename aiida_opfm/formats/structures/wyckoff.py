"""The coordinates that a Wyckoff position's label stands for."""

import functools
from pathlib import Path

import gemmi

from ...core.errors import InputError
from ...core.numerics.linalg import Array
from .operations import parse_triplet


def wyckoff_position(setting: gemmi.SpaceGroup, label: str) -> Array:
    """Return the coefficients of x, y, z and 1 in the first point of a position such as ``8a``, shape (3, 4)."""
    positions = _table()[setting.xhm()]
    if label not in positions:
        raise InputError(f'{setting.xhm()} has no Wyckoff position {label}: choose among {", ".join(positions)}')
    return parse_triplet(positions[label])


@functools.cache
def _table() -> dict[str, dict[str, str]]:
    table = {}
    for line in Path(__file__).with_suffix('.txt').read_text(encoding='ascii').splitlines():
        if not line.startswith('#'):
            name, positions = line.split(' | ')
            table[name] = dict(position.split('=') for position in positions.split())
    return table
