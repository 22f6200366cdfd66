"""Whether two cells hold the same crystal."""

import itertools
from collections import Counter

import numpy as np

from ..lattice.crystal import Crystal, Neighbours, reduction, translations

#: Lattice vectors and atoms that agree to this many Å are the same. A strain of 0.1% is then still another crystal.
_SAME = 1e-3


def same_crystal(one: Crystal, other: Crystal) -> bool:
    """Return whether a rotation, a shift and other lattice vectors take one cell to the other.

    A mirror image does not count, unless it is a rotated one too: its nodes and its Chern numbers have other signs.
    """
    names, other_names = (np.array(crystal.kinds or crystal.symbols) for crystal in (one, other))
    if Counter(names) != Counter(other_names) or sum(one.extended) != sum(other.extended):
        return False
    bulk = (True, True, True)
    cell = reduction(one.cell, bulk) @ one.cell
    points = translations(other.cell, bulk, 2) @ other.cell
    images = [points[abs(np.linalg.norm(points, axis=1) - length) < _SAME] for length in np.linalg.norm(cell, axis=1)]
    rarest = Counter(names).most_common()[-1][0]
    fractional = (one.positions - one.positions[names == rarest][0]) @ np.linalg.inv(cell)
    atoms = Neighbours(other.cell, other.positions)
    for vectors in map(np.array, itertools.product(*images)):
        left, _, right = np.linalg.svd(cell.T @ vectors)
        rotation = left @ right
        if np.linalg.det(rotation) < 0 or abs(cell @ rotation - vectors).max() > _SAME:
            continue
        if abs(abs(np.linalg.det(vectors) / np.linalg.det(other.cell)) - 1) > 0.1:
            continue
        for origin in other.positions[other_names == rarest]:
            distances, nearest = atoms.nearest(origin + fractional @ vectors)
            if distances.max() < _SAME and (other_names[nearest[:, 0]] == names).all():
                return True
    return False
