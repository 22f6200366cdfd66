"""The lattice vectors that pw.x takes for each ``ibrav``, as its input description lists them from version 6.5."""

from collections.abc import Sequence

import numpy as np

from ...core.errors import InputError
from ...core.numerics.linalg import Array

#: Twice the vectors of the centred lattices, in units of the conventional cell's.
_CENTRED = {
    2: [[-1, 0, 1], [0, 1, 1], [-1, 1, 0]],
    3: [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
    -3: [[-1, 1, 1], [1, -1, 1], [1, 1, -1]],
    7: [[1, -1, 1], [1, 1, 1], [-1, -1, 1]],
    9: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
    -9: [[1, -1, 0], [1, 1, 0], [0, 0, 2]],
    91: [[2, 0, 0], [0, 1, -1], [0, 1, 1]],
    10: [[1, 0, 1], [1, 1, 0], [0, 1, 1]],
    11: [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
    13: [[1, 0, -1], [0, 2, 0], [1, 0, 1]],
    -13: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
}


def primitive_vectors(ibrav: int) -> Array:
    """Return pw.x's lattice vectors in units of the conventional cell's."""
    return np.array(_CENTRED[ibrav]) / 2 if ibrav in _CENTRED else np.eye(3)


def bravais_cell(ibrav: int, celldm: Sequence[float]) -> Array:
    """Return the lattice vectors as rows, in the unit of ``celldm(1)``."""
    a, b, c, fourth, fifth, sixth = celldm
    if ibrav in (5, -5):
        return a * _rhombohedral(fourth, along_z=ibrav == 5)
    # b/a, c/a and the cosines of bc, ac and ab.
    shapes: dict[tuple[int, ...], tuple[float, ...]] = {
        (1, 2, 3, -3): (1, 1, 0, 0, 0),
        (4,): (1, c, 0, 0, -0.5),
        (6, 7): (1, c, 0, 0, 0),
        (8, 9, -9, 91, 10, 11): (b, c, 0, 0, 0),
        (12, 13): (b, c, 0, 0, fourth),
        (-12, -13): (b, c, 0, fifth, 0),
        (14,): (b, c, fourth, fifth, sixth),
    }
    shape = next((shape for lattices, shape in shapes.items() if ibrav in lattices), None)
    if shape is None:
        raise InputError(f'pw.x has no lattice with ibrav = {ibrav}: choose another, or give CELL_PARAMETERS')
    b, c, cos_bc, cos_ac, cos_ab = shape
    if min(b, c) <= 0:
        lacking = 'celldm(2) or B' if b <= 0 else 'celldm(3) or C'
        raise InputError(f'ibrav = {ibrav} needs a positive {lacking}: set it')
    cosines = np.array([[1, cos_ab, cos_ac], [cos_ab, 1, cos_bc], [cos_ac, cos_bc, 1]])
    if np.linalg.eigvalsh(cosines)[0] < 1e-10:
        raise InputError(f'no cell has the cosines that are given for ibrav = {ibrav}: give cosines, not angles')
    return a * primitive_vectors(ibrav) @ np.diag([1, b, c]) @ np.linalg.cholesky(cosines)


def _rhombohedral(cosine: float, along_z: bool) -> Array:
    """Return three unit vectors with this cosine between them, around the z axis or around (1, 1, 1)."""
    if not -0.5 < cosine < 1:
        raise InputError('a rhombohedral lattice needs celldm(4), or cosAB, between -0.5 and 1: give the cosine')
    height, radius = np.sqrt((1 + 2 * cosine) / 3), np.sqrt(2 * (1 - cosine) / 3)
    if not along_z:
        return height / np.sqrt(3) + radius * (1 - 3 * np.eye(3)) / np.sqrt(6)
    half = np.sqrt(0.75) * radius
    return np.array([[half, -radius / 2, height], [0, radius, height], [-half, -radius / 2, height]])
