"""Marzari-Vanderbilt minimisation of the spread over all gauges."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..numerics.lbfgs import Minimum, minimize
from ..numerics.linalg import Array, dagger, pieces
from .links import Links
from .mixing import Mixing
from .spread import rounded_spread_and_gradient, spread_and_gradient

#: The iterations over which the gain is judged. Each is nearly a step of Newton's method, so a few tell enough.
WINDOW = 3
#: A descent that ends with a function this near to orthogonal to itself on some link is caught at a cusp of Ω.
_CUSP = 0.02

_Functional = Callable[[Links, Array], tuple[float, Array]]


def localize(
    links: Links,
    gauge: Array,
    tolerance: float,
    max_iterations: int = 1000,
    functional: _Functional = spread_and_gradient,
    window: int = WINDOW,
) -> Minimum:
    """Return the minimum of the spread that lies downhill from the unitary matrices ``gauge``.

    :param tolerance: stop when ``window`` iterations together gain less than this share of the spread.
    """
    rows = np.ascontiguousarray(gauge.swapaxes(1, 2), dtype=links.matrices.dtype)
    mixing = Mixing(links.mesh, links.diagonals(rows))
    found = minimize(
        partial(_objective, functional, links, mixing),
        rows,
        partial(_rotate, mixing),
        tolerance=tolerance,
        max_iterations=max_iterations,
        first_step=np.negative,
        window=window,
        memory=5,
    )
    return Minimum(found.point.swapaxes(1, 2), found.history, found.converged)


def past_cusps(links: Links, found: Minimum, tolerance: float) -> Minimum:
    """Return a lower minimum, if this one is a cusp and a functional without cusps leads on to one."""
    if abs(links.diagonals(found.point.swapaxes(1, 2))).min() > _CUSP:
        return found
    rounded = localize(links, found.point, tolerance, functional=rounded_spread_and_gradient)
    return min(found, localize(links, rounded.point, tolerance), key=lambda minimum: minimum.value)


def _objective(functional: _Functional, links: Links, mixing: Mixing, rows: Array) -> tuple[float, Array]:
    """Return the value, and its gradient in the amplitudes of ``mixing``."""
    value, gradient = functional(links, rows)
    return value, mixing.from_gradient(gradient[piece] @ dagger(rows[piece]) for piece in links.pieces)


def _rotate(mixing: Mixing, rows: Array, amplitudes: Array) -> Array:
    """Return the mixed functions. Each piece of the stack takes only the steps that its own angles need."""
    rotated, triangles = np.empty_like(rows), mixing.triangles(amplitudes)
    for piece in pieces(rows):
        rotated[piece] = _rotated(rows[piece], mixing.generator(triangles[piece]))
    return rotated


def _rotated(rows: Array, generator: Array) -> Array:
    """Return exp(generator) rows to second order, made unitary to the working precision by Newton-Schulz steps."""
    identity = np.eye(rows.shape[1], dtype=rows.real.dtype)
    flat = generator.reshape(len(rows), -1)
    halvings = int(np.clip(np.ceil(np.log2(np.sqrt(np.vecdot(flat, flat).real.max()) + 1e-30)), 0, 20))
    generator = generator * 0.5**halvings  # NumPy multiplies complex numbers ten times faster than it divides them.
    rotation = generator @ generator
    rotation *= 0.5
    rotation += generator
    rotation += identity
    for _ in range(halvings):
        rotation = rotation @ rotation
        rotation = (1.5 * identity - 0.5 * rotation @ dagger(rotation)) @ rotation
    rows = rotation @ rows
    for _ in range(10):
        excess = rows @ dagger(rows)
        excess -= identity
        excess *= 0.5
        rows -= excess @ rows
        if abs(excess).max() ** 2 < np.finfo(identity.dtype).eps * 2.5:
            break
    return rows
