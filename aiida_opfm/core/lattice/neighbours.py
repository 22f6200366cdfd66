"""The nearest atoms in a periodic cell."""

import numpy as np
import scipy

from ..numerics.linalg import Array
from .crystal import reduction, translations

_BULK = (True, True, True)


class Neighbours:
    """A search among the Cartesian ``positions`` and their images, in a cell that repeats along all three vectors."""

    def __init__(self, cell: Array, positions: Array) -> None:
        self._cell = reduction(cell, _BULK) @ cell
        self._count = len(positions)
        shifts = translations(self._cell, _BULK, 1) @ self._cell
        self._tree = scipy.spatial.KDTree(
            (shifts[:, None] + self._wrapped(positions)).reshape(-1, 3), balanced_tree=False
        )

    def nearest(self, points: Array, count: int = 1) -> tuple[Array, Array]:
        """Return the distances to the ``count`` nearest atoms of each point, and their indices: (points, count)."""
        distances, images = self._tree.query(self._wrapped(points), range(1, count + 1))
        return distances, images % self._count

    def _wrapped(self, points: Array) -> Array:
        return (points @ np.linalg.inv(self._cell) % 1) @ self._cell
