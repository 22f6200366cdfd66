"""The paper's own solver: sweeps of Givens rotations, each the best for its pair of columns.

A rotation of columns i and j by the angles θ and φ changes the Lagrangian by x·Qx + p·x, where
x = (cos 2θ, sin 2θ cos φ, sin 2θ sin φ). It takes the element ii of a matrix X to (tr + x·z) / 2, and jj to
(tr - x·z) / 2, with tr = X_ii + X_jj and z = (X_ii - X_jj, -X_ij - X_ji, i X_ij - i X_ji).
"""

import numpy as np
import scipy

from ..bloch import Overlaps
from ..numerics.lbfgs import Minimum
from ..numerics.limits import check_memory
from ..numerics.linalg import Array, dagger, polar
from .trial import TrialSpace


class Sweeps:
    """The matrices X(k,b) and S(k) - 1 in the basis of the columns of a unitary matrix whose first N are W.

    The index of (k,b) runs fastest, so that a rotation works on long contiguous vectors.
    """

    def __init__(self, overlaps: Overlaps, space: TrialSpace, start: Array, lagrange: float, diagonal: bool) -> None:
        mesh, (size, self.count) = overlaps.mesh, start.shape
        check_memory(
            16 * size**2 * len(mesh) * (len(mesh.steps) + 3),
            f'the Givens solver with {size} orbitals',
            'use the lbfgs solver, or a smaller set',
        )
        self.diagonal = diagonal
        self.unitary = np.hstack([start, scipy.linalg.null_space(dagger(start))])
        projections = space.project(self.unitary).astype(complex)
        rows = polar(projections)
        self.matrices = np.empty((size, size, len(mesh.steps) + 1, len(mesh)), dtype=complex)
        for step in range(len(mesh.steps)):
            self.matrices[:, :, step] = overlaps.rotated(rows, step).transpose(1, 2, 0)
        self.matrices[:, :, -1] = (dagger(projections) @ projections - np.eye(size)).transpose(1, 2, 0)
        self._constant = self.count * mesh.weights.sum()
        self._strength = lagrange * mesh.weights.sum() / len(mesh)
        self._factors = np.append(-mesh.weights / len(mesh), self._strength).repeat(len(mesh))

    def value(self) -> float:
        """Return the Lagrangian."""
        block = abs(self.matrices[: self.count, : self.count]) ** 2
        value = self._constant + np.trace(block).ravel() @ self._factors
        if not self.diagonal:
            value += self._strength * (block[:, :, -1].sum() - np.trace(block[:, :, -1]).sum())
        return float(value)

    def coefficients(self, i: int, j: int) -> tuple[Array, Array]:
        """Return Q and p for columns i < j, of which i belongs to W."""
        ii, ij, ji, jj = (self.matrices[row, column].ravel() for row in (i, j) for column in (i, j))
        z = _bloch_vector(ii, ij, ji, jj)
        factors = self._factors
        if j < self.count:
            if not self.diagonal:  # The norm of the whole N×N block of S - 1 does not change.
                factors = factors.copy()
                factors[-self.matrices.shape[-1] :] = 0
            return ((z * factors) @ dagger(z)).real / 2, np.zeros(3)
        weighted = z * factors
        linear = (weighted @ (ii + jj).conj()).real / 2
        if not self.diagonal:
            others = np.delete(np.arange(self.count), i)
            lines = self.matrices[np.array([[i], [j]]), others, -1].reshape(2, -1)
            linear += self._strength * _bloch_vector(*(lines @ dagger(lines)).ravel()).real
        return (weighted @ dagger(z)).real / 4, linear

    def rotate(self, i: int, j: int, x: Array) -> None:
        """Apply the rotation that the unit vector ``x`` stands for."""
        theta, phi = np.arctan2(np.hypot(x[1], x[2]), x[0]) / 2, np.arctan2(x[2], x[1])
        cosine, sine = np.cos(theta), np.sin(theta) * np.exp(1j * phi)
        for first, second, factor in (
            (self.unitary[:, i], self.unitary[:, j], sine),
            (self.matrices[:, i], self.matrices[:, j], sine),
            (self.matrices[i], self.matrices[j], sine.conjugate()),
        ):
            share = factor * first
            first *= cosine
            first -= factor.conjugate() * second
            second *= cosine
            second += share

    def sweep(self) -> None:
        """Rotate each pair of columns once, by the angles that lower the Lagrangian most."""
        for i in range(self.count):
            for j in range(i + 1, len(self.unitary)):
                quadratic, linear = self.coefficients(i, j)
                x = minimum_on_sphere(quadratic, linear)
                if x @ quadratic @ x + linear @ x < quadratic[0, 0] + linear[0]:
                    self.rotate(i, j, x)

    def minimize(self, tolerance: float, max_sweeps: int) -> Minimum:
        """Sweep until five sweeps at the present rate would gain less than ``tolerance`` times the Lagrangian."""
        values, converged = [self.value()], False
        while len(values) <= max_sweeps and not converged:
            self.sweep()
            values.append(self.value())
            converged = 5 * (values[-2] - values[-1]) <= tolerance * abs(values[-1])
        return Minimum(self.unitary[:, : self.count].copy(), values, converged)


def minimum_on_sphere(quadratic: Array, linear: Array) -> Array:
    """Return the unit vector that minimises x·Qx + p·x."""
    values, vectors = np.linalg.eigh(quadratic)
    if not linear.any():
        return vectors[:, 0] if vectors[0, 0] >= 0 else -vectors[:, 0]
    # x = -(Q - μ)⁻¹ p / 2, for the μ below the spectrum of Q that gives it unit length.
    norm = np.linalg.norm(linear) / 2
    (a, b, c), (_, gap, far) = (-linear @ vectors / (2 * norm)).tolist(), ((values - values[0]) / norm).tolist()

    def excess(shift: float) -> float:
        return float(((a / shift) ** 2 + (b / (gap + shift)) ** 2 + (c / (far + shift)) ** 2) ** -0.5 - 1)

    least = 1e-12
    shift = least if excess(least) >= 0 else scipy.optimize.brentq(excess, least, 1.001, xtol=1e-14)
    rest = np.array([b / (gap + shift), c / (far + shift)])
    x = np.array([np.copysign(np.sqrt(max(1 - rest @ rest, 0)), a), *rest])
    return vectors @ x / np.linalg.norm(x)


def _bloch_vector(ii: Array, ij: Array, ji: Array, jj: Array) -> Array:
    return np.array([ii - jj, -ij - ji, 1j * (ij - ji)])
