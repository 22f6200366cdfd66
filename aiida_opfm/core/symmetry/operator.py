"""How an operation acts on the Bloch sums of orbitals."""

from dataclasses import dataclass

import numpy as np

from ..numerics.linalg import Array, dagger
from .space_group import Operation


@dataclass(frozen=True, eq=False)
class Operator:
    """U(k) = D exp(-2πi gk·L). H has the symmetry if U H(k) U† = H(gk), with H(k)* if g reverses time.

    The operation takes the orbital n of the cell R to Σ_m D_mn |m⟩ in the cell gR + L_n. The phase follows from that,
    for the Bloch sums Σ_R exp(2πi k·R) |R n⟩.

    :param matrix: D, unitary, with a block from each site to its image.
    :param moves: L for each orbital, shape (orbitals, 3).
    :param from_harmonics: whether D follows from the orbitals' shapes, which fix its sign.
    """

    operation: Operation
    matrix: Array
    moves: Array
    from_harmonics: bool = False

    def at(self, kpoints: Array) -> Array:
        """Return U(k), shape (k, orbitals, orbitals)."""
        return self.matrix * np.exp(-2j * np.pi * kpoints @ self.operation.on_kpoints @ self.moves.T)[:, None]

    def apply(self, kpoints: Array, states: Array) -> Array:
        """Return the images at gk of ``states`` at k, which are the columns of an array (k, orbitals, N)."""
        return self.at(kpoints) @ (states.conj() if self.operation.reversals else states)

    def transform(self, kpoints: Array, matrices: Array) -> Array:
        """Return the images at gk of operators at k."""
        return self.apply(kpoints, matrices) @ dagger(self.at(kpoints))
