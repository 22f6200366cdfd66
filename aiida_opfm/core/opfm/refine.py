"""The exact spread of Löwdin(A W) as a function of W."""

import numpy as np

from ..numerics.linalg import Array, dagger
from ..wannier.links import Links
from ..wannier.spread import spread_and_gradient
from .trial import TrialSpace, tangent


def lowdin_spread(links: Links, space: TrialSpace, weights: Array) -> tuple[float, Array]:
    """Return Ω⁰(W) and its gradient among the semi-unitary matrices."""
    rows = space.rows(weights)
    left, right = np.empty_like(rows), np.empty_like(rows)
    singular = np.empty(rows.shape[:2], dtype=rows.real.dtype)
    for piece in links.pieces:
        values, left[piece] = np.linalg.eigh(rows[piece] @ dagger(rows[piece]))
        singular[piece] = np.sqrt(np.maximum(values, 1e-12))
        right[piece] = (dagger(left[piece]) @ rows[piece]) * (1 / singular[piece, :, None])
    value, gradient = spread_and_gradient(links, left @ right)
    for piece in links.pieces:
        inner = dagger(left[piece]) @ gradient[piece] @ dagger(right[piece])
        inner = (inner - dagger(inner)) * (1 / (singular[piece, :, None] + singular[piece, None, :]))
        gradient[piece] = left[piece] @ inner @ right[piece]
    return value, tangent(weights, space.pull_back(gradient))
