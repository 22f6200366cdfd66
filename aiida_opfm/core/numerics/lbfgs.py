"""Limited-memory BFGS on a manifold of complex matrices.

SciPy's solver takes no retraction, and copies everything to real double precision, which costs more than
the function itself for a gauge of a million numbers.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .linalg import Array, add_multiple, inner

#: Returns the value and its gradient g in the tangent space, with d(value) = Re tr(g† dx).
Objective = Callable[[Array], tuple[float, Array]]

_BACKTRACKS = 8
#: A step that fails is not shortened if it promised less than this share of the tolerance.
_NEGLIGIBLE = 0.01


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


def short_step(gradient: Array) -> Array:
    """Return the step downhill that changes no element by more than 0.1."""
    return gradient * (-0.1 / max(float(abs(gradient).max()), 1e-30))


def minimize(
    objective: Objective,
    start: Array,
    retract: Callable[[Array, Array], Array],
    *,
    tolerance: float,
    max_iterations: int,
    first_step: Callable[[Array], Array] = short_step,
    window: int = 5,
    memory: int = 10,
) -> Minimum:
    """Minimise until ``window`` iterations gain less than ``tolerance`` times the value.

    :param retract: moves a point along a tangent vector and back onto the manifold.
    :param first_step: the step to try for a gradient, as long as nothing is known of the curvature.
    """
    point = start
    value, gradient = objective(point)
    steps: deque[tuple[Array, Array, float]] = deque(maxlen=memory)
    values = [value]
    for _ in range(max_iterations):
        direction = _direction(gradient, steps) if steps else first_step(gradient)
        found = _search_line(
            objective, partial(retract, point), value, direction, inner(gradient, direction), tolerance
        )
        if found is None:
            if not steps:
                return Minimum(point, values, converged=True)
            steps.clear()
            continue
        direction, trial, new_value, new_gradient = found
        change = new_gradient - gradient
        curvature = inner(direction, change)
        if curvature > 0:
            steps.append((direction, change, curvature))
        point, value, gradient = trial, new_value, new_gradient
        values.append(value)
        if len(values) > window and values[-1 - window] - value <= tolerance * abs(value):
            return Minimum(point, values, converged=True)
    return Minimum(point, values, converged=False)


def _search_line(
    objective: Objective, move: Callable[[Array], Array], value: float, step: Array, slope: float, tolerance: float
) -> tuple[Array, Array, float, Array] | None:
    """Shorten a step until it gains, and return it with the point, the value and the gradient that it leads to."""
    for _ in range(_BACKTRACKS if slope < 0 else 0):
        point = move(step)
        new_value, gradient = objective(point)
        if new_value <= value + 1e-4 * slope:
            return step, point, new_value, gradient
        if -slope < _NEGLIGIBLE * tolerance * abs(value):
            break
        shrink = -slope / (2 * (new_value - value - slope)) if np.isfinite(new_value) else 0.1
        shrink = min(max(float(shrink), 0.1), 0.5)
        step, slope = step * shrink, slope * shrink
    return None


def _direction(gradient: Array, steps: deque[tuple[Array, Array, float]]) -> Array:
    """Return the quasi-Newton step by the two-loop recursion (Nocedal and Wright, Numerical Optimization, 7.2)."""
    _, change, curvature = steps[-1]
    scale = curvature / max(inner(change, change), 1e-30)
    direction, factors = -gradient, []
    for step, change, curvature in reversed(steps):
        factors.append(inner(step, direction) / curvature)
        direction = add_multiple(direction, -factors[-1], change)
    direction *= scale
    for (step, change, curvature), factor in zip(steps, reversed(factors), strict=True):
        direction = add_multiple(direction, factor - inner(change, direction) / curvature, step)
    return direction
