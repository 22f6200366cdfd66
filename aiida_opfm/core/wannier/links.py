"""The kernel that the Lagrangian and the spread share: the diagonals of v(k)† m(k,b) v(k+b), and their gradient.

Matrices v(k) are passed as rows, that is transposed, so that each function is contiguous in memory.
"""

import threading

import numpy as np

from ..lattice.mesh import KMesh
from ..numerics.linalg import Array, pieces


class Links:
    """Overlaps, laid out for repeated products in the working precision."""

    def __init__(self, mesh: KMesh, matrices: Array, dtype: type) -> None:
        self.mesh = mesh
        self.matrices: Array = np.ascontiguousarray(matrices.transpose(1, 0, 3, 2), dtype=dtype)
        self.pieces = pieces(self.matrices[0])
        # Each thread keeps its largest temporary: getting it anew from the system takes a third of the time.
        self._scratch = threading.local()

    def diagonals(self, rows: Array) -> Array:
        """Return d_n(k,b) with shape (b, k, N), and keep the products m(k,b) v(k+b) for `gradient`."""
        if not hasattr(self._scratch, 'products'):
            self._scratch.products = np.empty_like(self.matrices)
        products = self._scratch.products
        diagonals = np.empty(self.matrices.shape[:-1], dtype=rows.dtype)
        for piece in self.pieces:
            for step, targets in enumerate(self.mesh.ahead[piece].T):
                np.matmul(rows[targets], self.matrices[step, piece], products[step, piece])
                np.vecdot(rows[piece], products[step, piece], out=diagonals[step, piece])
        return diagonals

    def gradient(self, rows: Array, slopes: Array) -> Array:
        """Return the gradient of f, where df = Re Σ slopes · d(diagonals), at the last ``rows`` of `diagonals`."""
        slopes = slopes.astype(rows.dtype, copy=False)[..., None]
        gradient, backward = np.zeros_like(rows), np.zeros_like(rows)
        for piece in self.pieces:
            conjugates = rows[piece].conj()
            for step, targets in enumerate(self.mesh.ahead[piece].T):
                gradient[piece] += self._scratch.products[step, piece] * slopes[step, piece]
                backward[targets] += (conjugates * slopes[step, piece]) @ self.matrices[step, piece].swapaxes(1, 2)
        gradient += np.conjugate(backward, backward)
        return gradient
