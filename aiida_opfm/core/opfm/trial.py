"""The trial functions g = {h} W, and their projections a(k) = A(k) W."""

import numpy as np

from ..bloch import Projections
from ..lattice.mesh import KMesh
from ..numerics.linalg import Array, dagger, least_eigenvalue, pieces
from .orbitals import OrbitalSet


class TrialSpace:
    """The map from W to a(k), and its adjoint.

    A(k) is never formed. With A₀ the projections of one cell, A(k) W = A₀(k) Σ_R exp(-i k·R) W_R, whose cost hardly
    grows with the size of the set. As in `links`, a(k) is handled transposed.
    """

    def __init__(self, mesh: KMesh, projections: Projections, orbitals: OrbitalSet, dtype: type = complex) -> None:
        self.orbitals = orbitals
        cells, self._cell = np.unique(orbitals.cells, axis=0, return_inverse=True)
        self._phases: Array = mesh.phases(cells).astype(dtype)
        self._home: Array = np.ascontiguousarray(projections.matrices.swapaxes(1, 2), dtype=dtype)

    def rows(self, weights: Array) -> Array:
        """Return a(k) transposed, shape (k, N, N)."""
        blocks = np.zeros((self._phases.shape[1], weights.shape[1], self._home.shape[1]), dtype=self._home.dtype)
        blocks[self._cell, :, self.orbitals.orbitals] = weights
        rows = np.empty((len(self._home), weights.shape[1], self._home.shape[2]), dtype=self._home.dtype)
        for piece in pieces(self._home):
            mixed = self._phases[piece] @ blocks.reshape(len(blocks), -1)
            np.matmul(mixed.reshape(-1, *blocks.shape[1:]), self._home[piece], rows[piece])
        return rows

    def project(self, weights: Array) -> Array:
        """Return a(k) = A(k) W, shape (k, N, N)."""
        return self.rows(weights).swapaxes(1, 2)

    def pull_back(self, rows: Array) -> Array:
        """Return Σ_k A(k)† g(k), shape (M, N), for g(k) given transposed."""
        blocks = np.zeros((self._phases.shape[1], rows.shape[1], self._home.shape[1]), dtype=self._home.dtype)
        for piece in pieces(self._home):
            home = rows[piece].conj() @ self._home[piece].swapaxes(1, 2)
            blocks += (self._phases[piece].T @ home.reshape(len(home), -1)).reshape(blocks.shape)
        return blocks[self._cell, :, self.orbitals.orbitals].conj().astype(complex)

    def gram(self) -> Array:
        """Return A(k) A(k)†, shape (k, N, N). The phases of moved orbitals cancel in it."""
        counts = np.bincount(self.orbitals.orbitals, minlength=self._home.shape[1]).astype(self._home.real.dtype)
        return (self._home.swapaxes(1, 2) * counts) @ self._home.conj()


def tangent(weights: Array, gradient: Array) -> Array:
    """Return the part of ``gradient`` that keeps W†W = 1."""
    mixed = dagger(weights) @ gradient
    return gradient - weights @ ((mixed + dagger(mixed)) / 2)


def retract(weights: Array, step: Array) -> Array:
    """Return the semi-unitary matrix nearest to W plus the tangent part of ``step``."""
    moved = weights + tangent(weights, step)
    values, vectors = np.linalg.eigh(dagger(moved) @ moved)
    return moved @ ((vectors / np.sqrt(values)) @ dagger(vectors))


def figures_of_merit(trial: Array) -> tuple[float, float]:
    """Return the paper's mean of |s(k) - 1|² over k and matrix elements, and the least singular value of s = a†a."""
    overlap = dagger(trial) @ trial
    deviation = np.mean(abs(overlap - np.eye(trial.shape[-1])) ** 2)
    return float(deviation), max(least_eigenvalue(overlap), 0.0)
