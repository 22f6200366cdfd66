"""Hamiltonians in real space, and their values and derivatives at k-points."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numerics.linalg import Array, dagger
from ..numerics.threads import in_parts

#: H(k) is held for no more elements than this at a time.
_BATCH_ELEMENTS = 1_000_000


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """H(k) = Σ_R exp(2πi k·R) H(R), at reduced k-points: one, or any array-like with the shape (..., 3).

    >>> chain = Hamiltonian(np.array([[1, 0, 0], [-1, 0, 0]]), -np.ones((2, 1, 1)))
    >>> chain.energies([[0, 0, 0], [0.5, 0, 0]]).tolist()
    [[-2.0], [2.0]]

    :param cells: the lattice points R, shape (R, 3).
    :param hoppings: H(R) = ⟨0 m|H|R n⟩ in eV, shape (R, n, n).
    """

    cells: Array
    hoppings: Array

    def __repr__(self) -> str:
        return f'<Hamiltonian of {self.hoppings.shape[-1]} orbitals, with hoppings to {len(self.cells)} cells>'

    def at(self, kpoints: ArrayLike) -> Array:
        """Return H(k), shape (..., n, n)."""
        return np.tensordot(self._phases(kpoints), self.hoppings, axes=1)

    def gradient(self, kpoints: ArrayLike) -> Array:
        """Return ∂H/∂k along the three reduced coordinates, shape (..., 3, n, n)."""
        return np.tensordot(self._phases(kpoints)[..., None, :] * (2j * np.pi * self.cells.T), self.hoppings, axes=1)

    def energies(self, kpoints: ArrayLike) -> Array:
        """Return the eigenvalues of H(k) in rising order, shape (..., n)."""
        kpoints, size = as_kpoints(kpoints), self.hoppings.shape[-1]

        def solve(points: Array) -> Array:
            return np.concatenate([np.linalg.eigvalsh(self.at(batch)) for batch in batches(self, points)])

        return in_parts(solve, kpoints.reshape(-1, 3), size).reshape(*kpoints.shape[:-1], size)

    def _phases(self, kpoints: ArrayLike) -> Array:
        return np.exp(2j * np.pi * (as_kpoints(kpoints) @ self.cells.T))


def as_kpoints(kpoints: ArrayLike) -> Array:
    """Return a user's k-points as an array with the shape (..., 3)."""
    with suppress(TypeError, ValueError):
        if (array := np.asarray(kpoints, dtype=float)).shape[-1:] == (3,) and np.isfinite(array).all():
            return array
    raise InputError(
        'a k-point needs three finite reduced coordinates, also in a layer, as in [[0, 0, 0], [0.5, 0, 0]]'
    )


def batches(hamiltonian: Hamiltonian, kpoints: Array) -> list[Array]:
    """Cut k-points (k, 3) into runs on which H(k) takes little memory."""
    length = max(_BATCH_ELEMENTS // max(hamiltonian.hoppings.shape[-1] ** 2, len(hamiltonian.cells)), 1)
    return [kpoints[start : start + length] for start in range(0, max(len(kpoints), 1), length)]


class RealSeries:
    """A Hermitian H(k) as a real Fourier sum, which takes a quarter of the work and half the memory.

    A Hermitian matrix M is held as the real Re M + Im M, whose symmetric and antisymmetric parts those are. As in
    LAPACK, only the lower triangle of H counts, so this is exactly Hermitian even if the hoppings were rounded.
    """

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        cells, self._size = hamiltonian.cells, hamiltonian.hoppings.shape[-1]
        signs = np.where(cells[np.arange(len(cells)), (cells != 0).argmax(axis=1)] < 0, -1, 1)
        self._cells, places = np.unique(signs[:, None] * cells, axis=0, return_inverse=True)
        terms, lower = np.zeros((2, len(self._cells), self._size, self._size)), _lower_triangle(self._size)
        for place, sign, matrix in zip(places.ravel(), signs, hamiltonian.hoppings, strict=True):
            plus, minus = lower * (matrix.real + matrix.imag), lower * (matrix.real - matrix.imag)
            terms[0, place] += plus + minus.T
            terms[1, place] += sign * (minus - plus.T)
        self._terms = terms.reshape(2 * len(self._cells), -1)

    def at(self, kpoints: Array) -> Array:
        """Return H(k), shape (k, n, n)."""
        phases = np.exp(2j * np.pi * kpoints @ self._cells.T)
        packed = self._sum(phases / 2)
        matrices = np.empty(packed.shape, dtype=complex)
        np.add(packed, packed.swapaxes(1, 2), out=matrices.real)
        np.subtract(packed, packed.swapaxes(1, 2), out=matrices.imag)
        return matrices

    def gradient_between(self, kpoints: Array, states: Array) -> Array:
        """Return ⟨m|∂H/∂k|n⟩ along the reduced coordinates, shape (k, 3, N, N), for ``states`` (k, n, N)."""
        phases = np.exp(2j * np.pi * kpoints @ self._cells.T)[:, None] * (2j * np.pi * self._cells.T)
        kets = self._sum(phases) @ np.ascontiguousarray(states, dtype=complex).view(float)[:, None]
        half = (0.5 + 0.5j) * dagger(states)[:, None] @ kets.view(complex)
        return half + dagger(half)

    def _sum(self, phases: Array) -> Array:
        factors = np.concatenate([phases.real, phases.imag], axis=-1).reshape(-1, len(self._terms))
        return (factors @ self._terms).reshape(*phases.shape[:-1], self._size, self._size)


def _lower_triangle(size: int) -> Array:
    return np.tri(size) - np.eye(size) / 2


def from_lower_triangle(hamiltonian: Hamiltonian) -> Hamiltonian:
    """Return the exactly Hermitian H that LAPACK sees in one whose hoppings were rounded."""
    lower = _lower_triangle(hamiltonian.hoppings.shape[-1])
    return hermitian(
        zip(map(tuple, hamiltonian.cells.tolist()), (lower * one for one in hamiltonian.hoppings), strict=True)
    )


def summed(cells: Array, hoppings: Iterable[Array]) -> Hamiltonian:
    """Return the Hamiltonian in which the ``hoppings`` to equal ``cells`` are added up. They may come one by one."""
    distinct, which = np.unique(cells, axis=0, return_inverse=True)
    sums = np.zeros((len(distinct), 0, 0), dtype=complex)
    for place, matrix in zip(which.ravel(), hoppings, strict=True):
        if not sums.size:
            sums = np.zeros((len(distinct), *matrix.shape), dtype=complex)
        sums[place] += matrix
    return Hamiltonian(distinct, sums)


def combined(weights: Iterable[float], terms: Sequence[Hamiltonian]) -> Hamiltonian:
    """Return a weighted sum of Hamiltonians."""
    hoppings = (weight * one for weight, term in zip(weights, terms, strict=True) for one in term.hoppings)
    return summed(np.vstack([term.cells for term in terms]), hoppings)


def restricted(hamiltonian: Hamiltonian, origin: Array, periods: Array) -> Hamiltonian:
    """Return H(``origin`` + k @ ``periods``), with fewer terms if some of the three ``periods`` are zero."""
    return summed(hamiltonian.cells @ periods.T, map(np.multiply, hamiltonian._phases(origin), hamiltonian.hoppings))


def on_site(hamiltonian: Hamiltonian) -> Array:
    """Return H(R = 0)."""
    return hamiltonian.hoppings[~hamiltonian.cells.any(axis=1)].sum(axis=0)


def hermitian(terms: Iterable[tuple[tuple[int, ...], Array]]) -> Hamiltonian:
    """Return the sum of the hoppings ``terms`` and their Hermitian conjugates."""
    blocks: dict[tuple[int, ...], Array] = defaultdict(lambda: np.zeros((), dtype=complex))
    for cell, matrix in terms:
        opposite = tuple(-index for index in cell)
        blocks[cell] = blocks[cell] + matrix
        blocks[opposite] = blocks[opposite] + matrix.conj().T
    return Hamiltonian(np.array(list(blocks)), np.array(list(blocks.values())))


def regrouped(cells: Array, hoppings: Array, moves: Array) -> Hamiltonian:
    """Return the hoppings (R, m, n) between orbitals that are counted from other cells.

    An orbital of the home cell now belongs to the cell at its ``move``, so R becomes R + move(n) - move(m).
    """
    shifts, shift = np.unique((moves - moves[:, None]).reshape(-1, 3), axis=0, return_inverse=True)
    targets, target = np.unique((cells + shifts[:, None]).reshape(-1, 3), axis=0, return_inverse=True)
    result = np.zeros((len(targets), hoppings[0].size), dtype=complex)
    for places, matrix in zip(target.reshape(len(shifts), len(cells)).T, hoppings, strict=True):
        result[places[shift.ravel()], np.arange(matrix.size)] += matrix.ravel()
    used = np.flatnonzero(result.any(axis=1) | ~targets.any(axis=1))
    for place, old in enumerate(used):
        result[place] = result[old]
    return Hamiltonian(targets[used], result[: len(used)].reshape(-1, *hoppings.shape[1:]))


class OnGrids:
    """H(k) and its gradient on product grids, where the points of a line share most of the sum.

    Grids have the shape (grids, 3, p): the p reduced coordinates along each axis, of which all p³ combinations are
    taken, with the last axis running fastest. The matrices need not be square.
    """

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        cells, matrices = hamiltonian.cells, hamiltonian.hoppings
        order = np.argsort(cells[:, 0], kind='stable')
        self._cells, self._shape = cells[order], matrices.shape[1:]
        self._double = matrices[order].reshape(len(cells), -1).astype(complex, copy=False)
        self._single = self._double.astype(np.complex64)
        self._heights, starts = np.unique(self._cells[:, 0], return_index=True)
        self._layers = [slice(*ends) for ends in itertools.pairwise([*starts, len(cells)])]

    def on(self, grids: Array) -> tuple[Array, Array]:
        """Return H, shape (k, rows, columns), and in single precision its gradient, shape (3, k, rows, columns)."""
        count, _, size = grids.shape
        lowest = self._cells.min()
        table = np.exp(2j * np.pi * grids[..., None] * np.arange(lowest, self._cells.max() + 1))
        second, third = (table[:, axis][..., self._cells[:, axis] - lowest] for axis in (1, 2))
        phases = (second[:, :, None] * third[:, None]).reshape(count * size**2, -1)
        factors = phases.astype(np.complex64) * (2j * np.pi * self._cells.T[1:, None]).astype(np.complex64)
        factors = factors.reshape(2 * len(phases), -1)

        # First over the second and third index of R, for each value of the first.
        values = np.empty((len(self._layers), len(phases), self._double.shape[1]), dtype=complex)
        slopes = np.empty((len(self._layers), len(factors), self._double.shape[1]), dtype=np.complex64)
        for place, layer in enumerate(self._layers):
            np.matmul(phases[:, layer], self._double[layer], out=values[place])
            np.matmul(factors[:, layer], self._single[layer], out=slopes[place])
        values = values.reshape(len(values), count, -1).swapaxes(0, 1)
        planes = slopes.reshape(len(slopes), 2, count, -1).transpose(1, 2, 0, 3)

        first = table[:, 0][..., self._heights - lowest]
        gradient = np.empty((3, count, size, values.shape[-1]), dtype=np.complex64)
        gradient[0] = (first * (2j * np.pi * self._heights)) @ values
        np.matmul(first.astype(np.complex64), planes, out=gradient[1:])
        return (first @ values).reshape(-1, *self._shape), gradient.reshape(3, -1, *self._shape)
