"""The Lagrangian of the optimised projection functions method (Mustafa et al., Phys. Rev. B 94, 125151 (2016))."""

import numpy as np

from ..bloch import Overlaps
from ..numerics.linalg import Array, dagger, inner
from ..wannier.links import Links
from .trial import TrialSpace, tangent


class Lagrangian:
    """L(W) = Σ_b w_b Σ_n (1 - |[W† X(k,b) W]_nn|²) + λ w ‖W† S(k) W - 1‖², averaged over k, in Å².

    Here X = U(k)† m(k,b) U(k+b), U = (A A†)^(-1/2) A, S = A†A and w = Σ_b w_b. X is never formed: the inverse square
    roots are folded into m once.
    """

    def __init__(self, overlaps: Overlaps, space: TrialSpace) -> None:
        self.space = space
        self.mesh = overlaps.mesh
        gram = space.gram()
        values, vectors = np.linalg.eigh(gram)
        root = (vectors / np.sqrt(np.maximum(values, 1e-8))[:, None]) @ dagger(vectors)
        self.links = Links(self.mesh, overlaps.matrices, gram.dtype.type)
        root = root.swapaxes(1, 2)
        for step, matrices in enumerate(self.links.matrices):
            matrices[:] = root[self.mesh.ahead[:, step]] @ matrices @ root

    def __call__(self, weights: Array, lagrange: float, diagonal: bool = False) -> tuple[float, Array]:
        """Return L and its gradient among the semi-unitary matrices.

        :param diagonal: penalise only the diagonal of W†SW - 1, as the method's first paper does.
        """
        rows = self.space.rows(weights)
        diagonals = self.links.diagonals(rows)
        shares = self.mesh.weights / len(self.mesh)
        value = shares @ (1 - diagonals.real**2 - diagonals.imag**2).sum(axis=(1, 2), dtype=float)
        gradient = self.links.gradient(rows, -2 * shares[:, None, None] * diagonals.conj())

        identity = np.eye(rows.shape[1], dtype=rows.real.dtype)
        strength = float(lagrange * shares.sum())
        for piece in self.links.pieces:
            deviation = rows[piece] @ dagger(rows[piece]) - identity
            if diagonal:
                deviation *= identity
            value += strength * inner(deviation, deviation)
            gradient[piece] += (4 * strength * deviation) @ rows[piece]
        return float(value), tangent(weights, self.space.pull_back(gradient))
