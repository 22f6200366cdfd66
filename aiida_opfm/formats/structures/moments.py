"""Moments as lists of numbers: on the command line, in a column of a file, and as VASP's ``MAGMOM``."""

import re
from collections.abc import Sequence

import numpy as np

from ...core.errors import InputError
from ...core.numerics.limits import MAX_ATOMS
from ...core.numerics.linalg import Array
from ...core.symmetry.magnetism import polar_angles
from ..text import fortran_numbers


def repeated_numbers(text: str, where: str) -> list[float]:
    """Return the numbers in a list such as ``4 -4 2*0``."""
    numbers: list[float] = []
    for word in re.sub(r'\s*\*\s*', '*', text).replace(',', ' ').split():
        match = re.fullmatch(r'(?:(\d{1,5})\*)?([^*]+)', word)
        if match is None or len(numbers) > 3 * MAX_ATOMS:
            raise InputError(f'{where}: `{word[:20]}` is neither a number, nor a count and a number as in 2*0.5')
        numbers += int(match[1] or 1) * fortran_numbers(match[2], where)
    return numbers


def as_moments(numbers: Sequence[float], count: int, where: str) -> Array:
    """Return the moments of so many atoms, from a number for each, which is along z, or from three."""
    if len(numbers) == count:
        return np.outer(numbers, [0.0, 0.0, 1.0])
    if len(numbers) != 3 * count:
        raise InputError(f'{where} has {len(numbers)} numbers for {count} atoms: give one for each, or three')
    return np.reshape(numbers, (count, 3)).astype(float)


def along_angles(sizes: Array, polar: Array, azimuth: Array) -> Array:
    """Return Cartesian vectors, given their angles in degrees."""
    polar, azimuth = np.radians(polar), np.radians(azimuth)
    directions = np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)
    return (np.asarray(sizes)[..., None] * np.stack(directions, axis=-1)).round(12) + 0


def parse_incar(text: str, count: int) -> Array | None:
    """Return the Cartesian moments in the tags of VASP, unless it has none or would not use them."""
    lines = (re.split('[!#]', line)[0] for line in re.sub(r'\\[ \t]*\n', ' ', text).split('\n'))
    pairs = (statement.split('=', 1) for line in lines for statement in line.split(';') if '=' in statement)
    tags = {name.strip().upper(): value.strip() for name, value in reversed(list(pairs))}
    spinors = any(re.match(r'\.?t', tags.get(name, ''), re.I) for name in ('LNONCOLLINEAR', 'LSORBIT'))
    if 'MAGMOM' not in tags or (tags.get('ISPIN', '')[:1] == '1' and not spinors):
        return None
    listed = {name: re.split(r'(?<!\S)[A-Za-z(]', tags.get(name, ''))[0] for name in ('MAGMOM', 'SAXIS')}
    moments = as_moments(repeated_numbers(listed['MAGMOM'], 'MAGMOM'), count, 'MAGMOM')
    axis = repeated_numbers(listed['SAXIS'], 'SAXIS') or [0, 0, 1]
    if len(axis) != 3 or not any(axis):
        raise InputError('SAXIS is no direction: give three numbers')
    # The components refer to the Cartesian axes, turned about y and then about z until z lies along SAXIS.
    polar, azimuth = np.degrees(polar_angles(axis))
    return moments @ along_angles(np.ones(3), np.array([polar + 90, 90, polar]), azimuth + np.array([0, 90, 0]))
