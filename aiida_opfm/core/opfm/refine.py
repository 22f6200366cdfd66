"""The exact spread of Löwdin(A W) as a function of W."""

import numpy as np

from ..lattice.mesh import KMesh
from ..numerics.lbfgs import Minimum, minimize
from ..numerics.linalg import Array, dagger
from ..wannier.links import Links
from ..wannier.spread import spread_and_gradient
from .trial import TrialSpace, retract, tangent

#: An orbital at a function's centre is taken to cost this share of what an average one does.
_AT_CENTRE = 0.15
#: The most that the first step changes an element of W. Near a vortex the gradient is no guide to its length.
_LONGEST_FIRST_STEP = 0.1


def refine(links: Links, space: TrialSpace, positions: Array, weights: Array, tolerance: float) -> Minimum:
    """Minimise Ω⁰ from a W, in coordinates that `_step_scales` has evened out.

    :param positions: those of the orbitals in Å, shape (M, 3).
    """
    scales = _step_scales(links.mesh, positions, weights)

    def objective(point: Array) -> tuple[float, Array]:
        value, gradient = lowdin_spread(links, space, point)
        return value, scales * gradient

    def move(point: Array, step: Array) -> Array:
        return retract(point, scales * step)

    def first_step(gradient: Array) -> Array:
        return -gradient / max(float(abs(scales * gradient).max()) / _LONGEST_FIRST_STEP, 1)

    return minimize(objective, weights, move, tolerance=tolerance, max_iterations=300, first_step=first_step)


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


def _step_scales(mesh: KMesh, positions: Array, weights: Array) -> Array:
    """Return how far each element of W can move for the same rise of the spread: about its curvature to the -1/2.

    An orbital raises the spread of a function by its weight times its squared distance from the function's centre.
    """
    separations = positions[:, None] - (abs(weights) ** 2).T @ positions
    distances = (1 - np.cos(separations @ mesh.bvectors.T)) @ abs(mesh.weights)
    return (4 * (distances + _AT_CENTRE * distances.mean() + 1e-6 * abs(mesh.weights).sum())) ** -0.5
