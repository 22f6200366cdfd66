"""Symmetry operations, and how they act on k-points and on spin."""

from dataclasses import dataclass

import numpy as np
import scipy

from ..errors import InputError
from ..numerics.linalg import Array, dagger, polar

_PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
#: Time reversal takes (ψ↑, ψ↓) to (-ψ↓, ψ↑)*.
_SPIN_FLIP = -1j * _PAULI[1]


class SymmetryError(InputError):
    """The operations do not give the states of the whole mesh. A run on all of its points still would."""


@dataclass(frozen=True, eq=False)
class Operations:
    """Operations g with (gψ)(R x + t) = S ψ(x), or S ψ(x)* if g reverses time, for x in reduced coordinates.

    They are indexed as an array is. A single operation has no leading axis.

    :param rotations: the integer matrices R, shape (..., 3, 3).
    :param translations: t, shape (..., 3).
    :param reversals: whether g includes time reversal, shape (...).
    :param spins: the unitary matrices S, shape (..., 2, 2) for spinors and (..., 1, 1) otherwise.
    """

    rotations: Array
    translations: Array
    reversals: Array
    spins: Array

    @classmethod
    def in_cell(
        cls, cell: Array, rotations: Array, translations: Array, reversals: Array, spinors: bool
    ) -> 'Operations':
        """Return the operations that turn spin with space: S = exp(-i θ n·σ/2) for the proper part of R."""
        if not spinors:
            return cls(rotations, translations, reversals, np.ones((len(rotations), 1, 1), dtype=complex))
        proper = cartesian(rotations, cell) * np.sign(np.linalg.det(rotations))[:, None, None]
        quaternions = scipy.spatial.transform.Rotation.from_matrix(proper).as_quat()
        spins = quaternions[:, 3, None, None] * np.eye(2) - 1j * np.tensordot(quaternions[:, :3], _PAULI, 1)
        spins[reversals] = spins[reversals] @ _SPIN_FLIP
        return cls(rotations, translations, reversals, spins)

    def __len__(self) -> int:
        return len(self.rotations)

    def __getitem__(self, index: int | slice | Array) -> 'Operations':
        return Operations(self.rotations[index], self.translations[index], self.reversals[index], self.spins[index])

    @property
    def on_kpoints(self) -> Array:
        """The integer matrices ±R⁻¹ that take a reduced k-point to its image, as ``k @ matrix``."""
        return np.where(self.reversals[..., None, None], -1, 1) * _inverse(self.rotations)

    def undone_by(self, others: 'Operations') -> 'Operations':
        """Return f⁻¹ g for each g among these and f among the ``others``."""
        inverse = _inverse(others.rotations)
        spins = dagger(others.spins) @ self.spins
        return Operations(
            inverse @ self.rotations,
            np.einsum('...ij,...j->...i', inverse, self.translations - others.translations),
            self.reversals ^ others.reversals,
            np.where(others.reversals[..., None, None], spins.conj(), spins),
        )


def cartesian(rotations: Array, cell: Array) -> Array:
    """Return the orthogonal matrices of rotations that are given in the reduced coordinates of ``cell``."""
    return polar(cell.T @ rotations @ np.linalg.inv(cell.T))


def _inverse(rotations: Array) -> Array:
    return np.rint(np.linalg.inv(rotations)).astype(int)
