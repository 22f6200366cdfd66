"""The matrix of a symmetry between orbitals of unknown shape, from H itself."""

from dataclasses import dataclass

import numpy as np
import scipy

from ..numerics.linalg import Array, dagger, polar
from ..symmetry.operator import Operator
from ..symmetry.space_group import SiteMap

#: A matrix is solved for only if it has no more unknown elements than this.
MAX_UNKNOWNS = 1600
#: Solutions are equally good if their errors differ by less than this factor, or are below this share of |H|.
_AS_GOOD, _ROUNDING = 3.0, 3e-7
#: Where an internal symmetry leaves a choice, so many operators are drawn from the space of so many solutions at most.
_DRAWS, _SOLUTIONS = 16, 80


def can_solve(sites: Array) -> bool:
    """Return whether the sites, one for each orbital, have few enough orbitals for an operator to be solved for."""
    return bool((np.bincount(sites) ** 2).sum() <= MAX_UNKNOWNS)


@dataclass(frozen=True, eq=False)
class OperatorEquations:
    """U(k) H(k) U(k)† = H(gk) at some ``kpoints``, for a D with a block from each site to its image.

    :param sites: the site of each orbital.
    :param before: H(k), and ``after`` H(gk).
    """

    site_map: SiteMap
    sites: Array
    kpoints: Array
    before: Array
    after: Array

    def solve(self, square: int = 0, count: int | None = None, seed: int = 0) -> tuple[Operator | None, int]:
        """Return a generic operator among those that fit best, if there is any, and the dimension of their space.

        :param square: +1 or -1 for a time reversal D K with that square, so that Dᵀ = ±D.
        :param count: that dimension, if it is known.
        """
        draws, count = self._draws(square, count, seed)
        return next(iter(self._unitary(draws[:1])), None), count

    def involutions(self, reversal: Operator | None, sign: int) -> list[Operator]:
        """Return Hermitian operators that fit best: one, unless an internal symmetry of H leaves a choice.

        :param sign: +1 if they commute with the time ``reversal``, and -1 if they anticommute.
        """
        draws = self._draws(0, None, 0)[0]
        matrices = draws + dagger(draws)
        if reversal is not None:
            matrices += sign * reversal.matrix @ matrices.conj() @ dagger(reversal.matrix)
        survive = np.linalg.norm(matrices, axis=(1, 2)) > 0.2 * np.linalg.norm(draws, axis=(1, 2))
        distinct: list[Operator] = []
        for one in self._unitary(matrices[survive]):
            if all(abs(np.vdot(one.matrix, other.matrix)) < len(one.matrix) - 0.5 for other in distinct):
                distinct.append(one)
        return distinct

    def _draws(self, square: int, count: int | None, seed: int) -> tuple[Array, int]:
        """Return generic sums of the D with the least Σ_k ‖D A(k) - H(gk) D‖², where A is H(k) with the phases of U.

        A single solution may vanish on a part of the model that nothing couples to the rest. A generic sum does not.
        """
        size = len(self.sites)
        if not can_solve(self.sites):
            return np.zeros((0, size, size)), 0
        rows, columns = np.nonzero(self.sites[:, None] == self.site_map.images[self.sites])
        mean = np.trace(self.before, axis1=1, axis2=2).mean() / size * np.eye(size)
        before, after = (
            (self._operator(np.eye(size)).transform(self.kpoints, self.before) - mean).conj(),
            self.after - mean,
        )
        left, right = np.ix_(rows, rows), np.ix_(columns, columns)
        normal = (rows[:, None] == rows) * (before @ before).sum(axis=0)[right]
        normal += (columns[:, None] == columns) * (after @ after).sum(axis=0)[left]
        for one, other in zip(after, before, strict=True):
            normal -= 2 * one[left] * other[right]
        scale = normal.diagonal().real.max() + 1e-30
        if not self.site_map.operation.reversals and np.array_equal(self.before, self.after):
            # The plane of a flat layer leaves every k in place, and the unit matrix would fit better than its mirror.
            normal += 1e3 * scale * np.outer(rows == columns, rows == columns)
        if square:  # Matrices of the wrong symmetry are moved to the top of the spectrum.
            wrong = (np.eye(len(rows)) - square * ((rows[:, None] == columns) & (columns[:, None] == rows))) / 2
            normal = normal - wrong @ normal
            normal = normal - normal @ wrong + 1e3 * scale * wrong

        squares, solutions = scipy.linalg.eigh(normal, subset_by_index=(0, min(len(rows), _SOLUTIONS) - 1))
        good = (squares <= max(_AS_GOOD**2 * squares[0], 100 * _ROUNDING**2 * scale)) & (squares < 100 * scale)
        count = int(good.sum()) if count is None else count
        mixing = np.random.default_rng(seed).normal(size=(_DRAWS, count, 2)) @ (1, 1j)
        draws = np.zeros((_DRAWS, size, size), dtype=complex)
        draws[:, rows, columns] = mixing @ solutions[:, :count].T
        return draws, count

    def _unitary(self, matrices: Array) -> list[Operator]:
        return [self._operator(polar(matrix)) for matrix in matrices if np.linalg.cond(matrix) < 1e6]

    def _operator(self, matrix: Array) -> Operator:
        return Operator(self.site_map.operation, matrix, self.site_map.moves[self.sites])
