"""Marzari-Vanderbilt minimisation of the spread over all gauges."""

import math
from functools import partial

import numpy as np
import scipy.linalg

from ..lattice.mesh import KMesh
from ..numerics.lbfgs import Minimum, minimize
from ..numerics.linalg import Array, dagger, pieces
from .links import Links
from .spread import spread_and_gradient


def localize(links: Links, gauge: Array, tolerance: float, max_iterations: int = 1000) -> Minimum:
    """Return the minimum of the spread that lies downhill from the unitary matrices ``gauge``."""
    rows = np.ascontiguousarray(gauge.swapaxes(1, 2), dtype=links.matrices.dtype)
    fourier = [scipy.linalg.dft(size, scale='sqrtn').astype(rows.dtype) for size in links.mesh.shape]
    found = minimize(
        partial(_objective, links),
        rows,
        _rotate,
        tolerance=tolerance,
        max_iterations=max_iterations,
        precondition=partial(_smooth, links.mesh, fourier, _inverse_curvature(links.mesh).astype(rows.real.dtype)),
        memory=5,
    )
    return Minimum(found.point.swapaxes(1, 2), found.history, found.converged)


def _objective(links: Links, rows: Array) -> tuple[float, Array]:
    """Return Ω and its gradient in the anti-Hermitian generators of `_rotate`."""
    value, gradient = spread_and_gradient(links, rows)
    for piece in links.pieces:
        generator = gradient[piece] @ dagger(rows[piece])
        np.multiply(generator - dagger(generator), 0.5, out=gradient[piece])
    return value, gradient


def _rotate(rows: Array, generator: Array) -> Array:
    """Return exp(generator) rows. Each piece of the stack takes only the steps that its own angles need."""
    rotated = np.empty_like(rows)
    for piece in pieces(rows):
        rotated[piece] = _rotate_piece(rows[piece], generator[piece])
    return rotated


def _rotate_piece(rows: Array, generator: Array) -> Array:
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


def _inverse_curvature(mesh: KMesh) -> Array:
    """Return, for each cell R, how little it costs to mix a function with its image at R: about 1 / (R² + size²)."""
    cells = np.moveaxis(np.indices(mesh.shape), 0, -1) / mesh.shape
    laplacian = (1 - np.cos(2 * np.pi * cells @ mesh.steps.T)) @ abs(mesh.weights)
    return 1 / (laplacian + 0.5 * abs(np.linalg.det(mesh.cell)) ** (2 / 3))


def _smooth(mesh: KMesh, fourier: list[Array], kernel: Array, gradient: Array) -> Array:
    """Multiply ``gradient`` by ``kernel`` in real space, given the matrix of the Fourier transform along each axis."""
    transformed = _along_axes(fourier, gradient[mesh.grid])
    transformed *= kernel[..., None, None]
    return _along_axes([matrix.conj() for matrix in fourier], transformed)[tuple((mesh.points % mesh.shape).T)]


def _along_axes(matrices: list[Array], grid: Array) -> Array:
    """Apply one matrix to each leading axis. On axes as short as a mesh's, that is quicker than an FFT."""
    shape = grid.shape
    for axis, matrix in enumerate(matrices):
        if len(matrix) > 1:
            grid = matrix @ grid.reshape(math.prod(shape[:axis]), len(matrix), -1)
    return grid.reshape(shape)
