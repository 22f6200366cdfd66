"""The coordinates that a Wyckoff position's label stands for."""

import functools
from pathlib import Path

import gemmi

from ...core.errors import InputError
from ...core.numerics.linalg import Array
from .operations import parse_triplet

#: For these labels pw.x (6.7 to 7.5) takes another point than the International Tables, so either can be meant.
DISPUTED = {
    'B 1 1 2': ('2b',),
    'B 1 1 2/m': ('2c', '2d', '4e', '4f', '4h'),
    'P 1 1 2/b': ('2b', '2d', '2e', '2f'),
    'B 1 1 2/b': ('4c', '4d', '4e'),
    'P m m a': ('4h',),
    'P 4 2 2': ('2e',),
}


def wyckoff_position(setting: gemmi.SpaceGroup, label: str) -> Array:
    """Return the coefficients of x, y, z and 1 in the first point of a position such as ``8a``, shape (3, 4)."""
    positions = wyckoff_table()[setting.xhm()]
    if label in DISPUTED.get(setting.xhm(), ()):
        raise InputError(
            f'pw.x and the International Tables differ on position {label} of {setting.xhm()}: give its coordinates'
        )
    if label not in positions:
        raise InputError(f'{setting.xhm()} has no Wyckoff position {label}: choose among {", ".join(positions)}')
    return parse_triplet(positions[label])


@functools.cache
def wyckoff_table() -> dict[str, dict[str, str]]:
    """Return the coordinates, such as ``x,0,1/2``, by setting and by label."""
    table = {}
    for line in Path(__file__).with_suffix('.txt').read_text(encoding='ascii').splitlines():
        if not line.startswith('#'):
            name, positions = line.split(' | ')
            table[name] = dict(position.split('=') for position in positions.split())
    return table
