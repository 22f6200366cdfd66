"""The exact spread of Löwdin(A W) as a function of W."""

import numpy as np

from ..numerics.linalg import Array, dagger
from ..wannier.links import Links
from ..wannier.spread import spread_and_gradient
from .trial import TrialSpace, tangent


def lowdin_spread(links: Links, space: TrialSpace, weights: Array) -> tuple[float, Array]:
    """Return Ω⁰(W) and its gradient among the semi-unitary matrices."""
    rows = space.rows(weights)
    values, left = np.linalg.eigh(rows @ dagger(rows))
    singular = np.sqrt(np.maximum(values, 1e-12))
    right = (dagger(left) @ rows) * (1 / singular[..., None])
    value, gradient = spread_and_gradient(links, left @ right)
    inner = dagger(left) @ gradient @ dagger(right)
    inner = (inner - dagger(inner)) * (1 / (singular[:, :, None] + singular[:, None, :]))
    return value, tangent(weights, space.pull_back(left @ inner @ right))
