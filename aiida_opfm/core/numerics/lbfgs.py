"""Limited-memory BFGS on a manifold of complex matrices.

SciPy's solver takes neither a retraction nor a preconditioner, and copies everything to real double precision, which
costs more than the function itself for a gauge of a million numbers.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .linalg import Array, add_multiple, inner

#: Returns the value and its gradient g in the tangent space, with d(value) = Re tr(g† dx).
Objective = Callable[[Array], tuple[float, Array]]

_WINDOW = 5
_BACKTRACKS = 8


@dataclass(frozen=True, eq=False)
class Minimum:
    """Where a minimisation ended, its value at the start and after each iteration, and whether that had settled."""

    point: Array
    history: list[float]
    converged: bool

    @property
    def value(self) -> float:
        """The last value."""
        return self.history[-1]


def minimize(
    objective: Objective,
    start: Array,
    retract: Callable[[Array, Array], Array],
    *,
    tolerance: float,
    max_iterations: int,
    precondition: Callable[[Array], Array] = lambda gradient: gradient,
    memory: int = 10,
    target: float = -np.inf,
) -> Minimum:
    """Minimise until five iterations together gain less than ``tolerance`` times the value, or it is below ``target``.

    :param retract: moves a point along a tangent vector and back onto the manifold.
    :param precondition: applies an approximate inverse Hessian, up to a factor.
    """
    point = start
    value, gradient = objective(point)
    steps: deque[tuple[Array, Array, float]] = deque(maxlen=memory)
    values = [value]
    for _ in range(max_iterations):
        direction = _direction(gradient, precondition, steps)
        slope = inner(gradient, direction)
        for _ in range(_BACKTRACKS if slope < 0 else 0):
            trial = retract(point, direction)
            new_value, new_gradient = objective(trial)
            if new_value <= value + 1e-4 * slope:
                break
            shrink = -slope / (2 * (new_value - value - slope)) if np.isfinite(new_value) else 0.1
            shrink = min(max(float(shrink), 0.1), 0.5)
            direction, slope = direction * shrink, slope * shrink
        else:
            if not steps:
                return Minimum(point, values, converged=True)
            steps.clear()
            continue
        change = new_gradient - gradient
        curvature = inner(direction, change)
        if curvature > 0:
            steps.append((direction, change, curvature))
        point, value, gradient = trial, new_value, new_gradient
        values.append(value)
        if value <= target or (len(values) > _WINDOW and values[-1 - _WINDOW] - value <= tolerance * abs(value)):
            return Minimum(point, values, converged=True)
    return Minimum(point, values, converged=False)


def _direction(
    gradient: Array, precondition: Callable[[Array], Array], steps: deque[tuple[Array, Array, float]]
) -> Array:
    """Return the quasi-Newton step by the two-loop recursion, or a short step downhill if there are no earlier ones."""
    if not steps:
        conditioned = precondition(gradient)
        return conditioned * (-0.1 / max(float(abs(conditioned).max()), 1e-30))
    _, change, curvature = steps[-1]
    scale = curvature / max(inner(change, precondition(change)), 1e-30)
    direction, factors = -gradient, []
    for step, change, curvature in reversed(steps):
        factors.append(inner(step, direction) / curvature)
        direction = add_multiple(direction, -factors[-1], change)
    direction = precondition(direction)
    direction *= scale
    for (step, change, curvature), factor in zip(steps, reversed(factors), strict=True):
        direction = add_multiple(direction, factor - inner(change, direction) / curvature, step)
    return direction
