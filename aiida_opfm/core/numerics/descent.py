"""BFGS from many starts at once, for a function of a few variables that is cheaper to evaluate in batches."""

from collections.abc import Callable

import numpy as np

from .linalg import Array

#: The values and the gradients at some points, shape (points, d), each of which belongs to the start with that index.
Objective = Callable[[Array, Array], tuple[Array, Array]]

_ITERATIONS = 80
#: A start has converged when a full step promises to lower its value by less than this share.
_TOLERANCE = 1e-8


def descend(objective: Objective, starts: Array, reach: Array, floor: float) -> tuple[Array, Array]:
    """Return a local minimum near each start, and its value, for a function that is nowhere negative.

    :param reach: the longest first step of each start. It grows while steps succeed, and shrinks when one fails.
    :param floor: a value that is as good as zero.
    """
    points, reach, size = starts.copy(), reach.astype(float), starts.shape[1]
    values, gradients = objective(points, np.arange(len(points)))
    # The first step would end at the minimum if the function were a round bowl that touches zero.
    slopes = np.maximum((gradients**2).sum(axis=1), np.finfo(float).tiny ** 0.5)
    inverse_hessians = (2 * values / slopes)[:, None, None] * np.eye(size)
    first, shortest = np.ones(len(points), dtype=bool), 1e-11 * reach
    for _ in range(_ITERATIONS):
        steps = -np.einsum('pij,pj->pi', inverse_hessians, gradients)
        promises = -(steps * gradients).sum(axis=1)
        active = np.flatnonzero((values > floor) & (promises > _TOLERANCE * values) & (reach > shortest))
        if not len(active):
            break
        lengths = np.linalg.norm(steps[active], axis=1)
        steps = steps[active] * np.minimum(1, reach[active] / lengths)[:, None]
        lengths = np.minimum(lengths, reach[active])
        new_values, new_gradients = objective(points[active] + steps, active)

        changes = new_gradients - gradients[active]
        curved = (steps * changes).sum(axis=1) > 1e-10 * lengths * np.linalg.norm(changes, axis=1)
        updated = active[curved]
        inverse_hessians[updated] = _update(inverse_hessians[updated], steps[curved], changes[curved], first[updated])
        inverse_hessians[active[~curved]] *= 2
        first[updated] = False

        lower = new_values < values[active]
        moved = active[lower]
        points[moved] += steps[lower]
        values[moved], gradients[moved] = new_values[lower], new_gradients[lower]
        reach[active] = np.where(lower, np.maximum(reach[active], 1.5 * lengths), lengths / 3)
    return points, values


def _update(inverse_hessians: Array, steps: Array, changes: Array, first: Array) -> Array:
    """Return the BFGS update. The first one starts from the curvature along its own step."""
    identity, products = np.eye(steps.shape[1]), (steps * changes).sum(axis=1)[:, None, None]
    scaled = (steps**2).sum(axis=1)[:, None, None] / products * identity
    inverse_hessians = np.where(first[:, None, None], scaled, inverse_hessians)
    left = identity - steps[:, :, None] * changes[:, None] / products
    return left @ inverse_hessians @ left.swapaxes(1, 2) + steps[:, :, None] * steps[:, None] / products
