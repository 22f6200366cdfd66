"""Marzari-Vanderbilt minimisation of the spread over all gauges."""

from functools import partial

import numpy as np
import scipy.fft

from ..lattice.mesh import KMesh
from ..numerics.lbfgs import Minimum, minimize
from ..numerics.linalg import Array, dagger
from .links import Links
from .spread import spread_and_gradient


def localize(links: Links, gauge: Array, tolerance: float, max_iterations: int = 1000) -> Minimum:
    """Return the minimum of the spread that lies downhill from the unitary matrices ``gauge``."""
    rows = np.ascontiguousarray(gauge.swapaxes(1, 2), dtype=links.matrices.dtype)
    found = minimize(
        partial(_objective, links),
        rows,
        _rotate,
        tolerance=tolerance,
        max_iterations=max_iterations,
        precondition=partial(_smooth, links.mesh, _inverse_curvature(links.mesh).astype(rows.real.dtype)),
        memory=5,
    )
    return Minimum(found.point.swapaxes(1, 2), found.history, found.converged)


def _objective(links: Links, rows: Array) -> tuple[float, Array]:
    """Return Ω and its gradient in the anti-Hermitian generators of `_rotate`."""
    value, gradient = spread_and_gradient(links, rows)
    generator = gradient @ dagger(rows)
    return value, (generator - dagger(generator)) / 2


def _rotate(rows: Array, generator: Array) -> Array:
    """Return exp(generator) rows to second order, made unitary to the working precision by Newton-Schulz steps."""
    identity = np.eye(rows.shape[1], dtype=rows.real.dtype)
    flat = generator.reshape(len(rows), -1)
    halvings = int(np.clip(np.ceil(np.log2(np.sqrt(np.vecdot(flat, flat).real.max()) + 1e-30)), 0, 20))
    generator = generator / 2**halvings
    rotation = identity + generator + generator @ generator / 2
    for _ in range(halvings):
        rotation = rotation @ rotation
        rotation = (1.5 * identity - rotation @ dagger(rotation) / 2) @ rotation
    rows = rotation @ rows
    for _ in range(10):
        excess = rows @ dagger(rows) - identity
        rows -= excess @ rows / 2
        if abs(excess).max() ** 2 < np.finfo(identity.dtype).eps * 10:
            break
    return rows


def _inverse_curvature(mesh: KMesh) -> Array:
    """Return, for each cell R, how little it costs to mix a function with its image at R: about 1 / (R² + size²)."""
    cells = np.moveaxis(np.indices(mesh.shape), 0, -1) / mesh.shape
    laplacian = (1 - np.cos(2 * np.pi * cells @ mesh.steps.T)) @ abs(mesh.weights)
    return 1 / (laplacian + 0.5 * abs(np.linalg.det(mesh.cell)) ** (2 / 3))


def _smooth(mesh: KMesh, kernel: Array, gradient: Array) -> Array:
    """Multiply ``gradient`` by ``kernel`` in real space."""
    transformed = scipy.fft.fftn(gradient[mesh.grid], axes=(0, 1, 2), overwrite_x=True)
    transformed *= kernel[..., None, None]
    return scipy.fft.ifftn(transformed, axes=(0, 1, 2), overwrite_x=True)[tuple((mesh.points % mesh.shape).T)]
