"""Coordinates for a small change of gauge, in which the spread curves about equally in every direction.

An anti-Hermitian generator G(k) adds to function n some of function m in cell R, with its Fourier coefficient G_nm(R).
That costs about |G_nm(R)|² times the squared distance between the two. An amplitude is G_nm(R) times the root of its
cost, for n ≤ m: the others follow from those.
"""

import math
from collections.abc import Iterable

import numpy as np

from ..lattice.mesh import KMesh
from ..numerics.linalg import Array

#: Mixing two functions with one centre is taken to cost this share of the mean spread of a function.
_SAME_CENTRE = 0.03


class Mixing:
    """The map from amplitudes to G(k), and its adjoint, near a gauge with the ``diagonals`` d_n(k,b)."""

    def __init__(self, mesh: KMesh, diagonals: Array) -> None:
        self._size = size = diagonals.shape[-1]
        first, second = np.triu_indices(size)
        self._upper, self._lower = first * size + second, second * size + first
        self._sources = np.empty(size**2, dtype=int)
        self._sources[self._lower] = len(first) + np.arange(len(first))
        self._sources[self._upper] = np.arange(len(first))
        self._fourier = [np.fft.fft(np.eye(points), norm='ortho').astype(diagonals.dtype) for points in mesh.shape]
        self._on_grid, self._on_mesh = mesh.grid.ravel(), mesh.grid.argsort(axis=None)

        entries = np.where(first == second, 1, 2)
        curvature = 4 / len(mesh) * entries * _costs(mesh, diagonals, first, second)
        self._scales = (curvature**-0.5).astype(diagonals.real.dtype)
        self._halved_entries = (entries / 2).astype(diagonals.real.dtype)

    def from_gradient(self, pieces: Iterable[Array]) -> Array:
        """Return the gradient in the amplitudes, from that in any matrices G(k), which comes piece by piece."""
        flattened = (piece.reshape(len(piece), -1) for piece in pieces)
        triangles = np.concatenate([flat.take(self._upper, 1) - flat.take(self._lower, 1).conj() for flat in flattened])
        amplitudes = _along_axes(self._fourier, triangles[self._on_grid])
        amplitudes *= self._scales * self._halved_entries
        return amplitudes

    def triangles(self, amplitudes: Array) -> Array:
        """Return the upper triangle of each G(k)."""
        return _along_axes([matrix.conj() for matrix in self._fourier], amplitudes * self._scales)[self._on_mesh]

    def generator(self, triangles: Array) -> Array:
        """Return G(k) for some of the `triangles`."""
        return np.hstack([triangles, -triangles.conj()]).take(self._sources, 1).reshape(-1, self._size, self._size)


def _costs(mesh: KMesh, diagonals: Array, first: Array, second: Array) -> Array:
    """Return half the squared distance, as finite differences see it, for each cell and each pair of functions."""
    means, weights = diagonals.mean(axis=1, dtype=complex), abs(mesh.weights)
    centres = np.exp(1j * np.angle(means))
    cells = np.exp(-2j * np.pi * (np.indices(mesh.shape).reshape(3, -1).T / mesh.shape) @ mesh.steps.T)
    distances = weights.sum() - ((cells * weights) @ (centres[:, first] * centres[:, second].conj())).real
    spread = weights @ (1 - abs(means) ** 2).mean(axis=1)
    # The functions of a model can have no spread at all, and then rounding must not be taken for a slope.
    return distances + max(_SAME_CENTRE * spread, 1e-5 * weights.sum())


def _along_axes(matrices: list[Array], grid: Array) -> Array:
    """Apply one matrix along each axis of a flattened mesh. On axes that short, this is quicker than an FFT."""
    sizes = [len(matrix) for matrix in matrices]
    for axis, matrix in enumerate(matrices):
        if len(matrix) > 1:
            grid = matrix @ grid.reshape(math.prod(sizes[:axis]), len(matrix), -1)
    return grid.reshape(math.prod(sizes), -1)
