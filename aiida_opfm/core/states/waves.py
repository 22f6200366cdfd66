"""Bloch states as sums of plane waves."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..lattice.crystal import Crystal
from ..numerics.linalg import Array, dagger
from ..symmetry.space_group import Operation, SpaceGroup


@dataclass(frozen=True, eq=False)
class Waves:
    """The orthonormal states ψ(x) = Σ_G c(G) exp(2πi (k + G)·x) of one k-point, in reduced coordinates.

    :param kpoint: k, shape (3,).
    :param miller: the integer vectors G, shape (G, 3).
    :param coefficients: c, shape (bands, spin components, G).
    """

    kpoint: Array
    miller: Array
    coefficients: Array

    def of_bands(self, bands: range) -> 'Waves':
        """Return some of the states."""
        return replace(self, coefficients=self.coefficients[bands.start : bands.stop])

    def brackets(self, orbitals: Array) -> Array:
        """Return ⟨φ|ψ⟩ for the rows φ of ``orbitals``, on the same plane waves, shape (bands, spin components, φ)."""
        bands, components, size = self.coefficients.shape
        return (self.coefficients.reshape(-1, size) @ dagger(orbitals)).reshape(bands, components, -1)

    def mixed(self, gauge: Array) -> Array:
        """Return the coefficients of the mixtures that are the columns of ``gauge``."""
        return np.tensordot(gauge.T, self.coefficients, 1)

    def image(self, operation: Operation) -> 'Waves':
        """Return gψ for one operation: at q' = ±(k + G) R⁻¹ it has S c(G) exp(-2πi q'·t), with c* for the minus."""
        matrix = operation.on_kpoints
        kpoint, miller = self.kpoint @ matrix, self.miller @ matrix
        coefficients = self.coefficients.conj() if operation.reversals else self.coefficients
        if not np.array_equal(operation.spins, np.eye(len(operation.spins))):
            coefficients = operation.spins @ coefficients
        if operation.translations.any():
            coefficients = coefficients * np.exp(-2j * np.pi * ((kpoint + miller) @ operation.translations))
        return Waves(kpoint, miller, coefficients)

    def overlap(self, other: 'Waves', step: Array | float = 0.0) -> Array:
        """Return ⟨ψ_m| exp(-2πi b·x) |ψ'_n⟩ for the ``other`` states ψ', whose k-point is equivalent to k + b."""
        shift = np.rint(other.kpoint - self.kpoint - step).astype(int)
        places = self._places(other.miller + shift)
        shared = places >= 0
        # The other states on our own plane waves. Those that they lack get some coefficient, and then zero.
        columns = np.full(len(self.miller), -1)
        columns[places[shared]] = np.flatnonzero(shared)
        aligned = other.coefficients.take(columns, axis=-1)
        aligned[..., columns < 0] = 0
        return self._bras @ aligned.reshape(len(aligned), -1).T

    @cached_property
    def _bras(self) -> Array:
        return self.coefficients.reshape(len(self.coefficients), -1).conj()

    @cached_property
    def _box(self) -> tuple[Array, Array]:
        """The corner of a box around the vectors G, and the index of each point of it. Its faces are all -1."""
        corner = self.miller.min(axis=0) - 1
        box = np.full(self.miller.max(axis=0) - corner + 2, -1)
        box[tuple((self.miller - corner).T)] = np.arange(len(self.miller))
        return corner, box

    def _places(self, miller: Array) -> Array:
        """Return the index of each of the vectors ``miller`` among ours, or -1."""
        corner, box = self._box
        return box.ravel()[np.ravel_multi_index(tuple((miller - corner).T), box.shape, mode='clip')]


@dataclass(frozen=True, eq=False)
class MixedWaves(Waves):
    """Spinors whose components are mixtures of scalar states. Only those are touched, for an eighth of the work.

    :param mixtures: shape (spinors, 2, scalar states).
    """

    mixtures: Array

    def of_bands(self, bands: range) -> 'MixedWaves':
        """Return some of the spinors."""
        return replace(self, mixtures=self.mixtures[bands.start : bands.stop])

    def brackets(self, orbitals: Array) -> Array:
        """Return ⟨φ|ψ⟩, shape (spinors, 2, φ)."""
        return self.mixtures @ super().brackets(orbitals)[:, 0]

    def mixed(self, gauge: Array) -> Array:
        """Return the coefficients of some mixtures of the spinors, shape (mixtures, 2, G)."""
        return np.tensordot(np.tensordot(gauge.T, self.mixtures, 1), self.coefficients[:, 0], 1)

    def image(self, operation: Operation) -> 'MixedWaves':
        """Return gψ."""
        scalar = super().image(replace(operation, spins=np.eye(1)))
        mixtures = operation.spins @ (self.mixtures.conj() if operation.reversals else self.mixtures)
        return MixedWaves(scalar.kpoint, scalar.miller, scalar.coefficients, mixtures)

    def overlap(self, other: Waves, step: Array | float = 0.0) -> Array:
        """Return ⟨ψ_m| exp(-2πi b·x) |ψ'_n⟩, for ``other`` states that are mixtures too."""
        assert isinstance(other, MixedWaves)
        scalar = super().overlap(other, step)
        return np.add(*(self.mixtures[:, spin].conj() @ scalar @ other.mixtures[:, spin].T for spin in (0, 1)))


@dataclass(frozen=True, eq=False)
class ComputedStates:
    """The states of a plane-wave calculation with norm-conserving pseudopotentials, which are read on demand.

    :param crystal: the cell that the k-points, the plane waves and the operations refer to.
    :param kpoints: reduced coordinates, shape (k, 3).
    :param energies: in eV and ascending, shape (k, bands).
    :param operations: the symmetries that the calculation assumed. The first is the identity.
    :param read: returns the given bands of the k-point with the given index.
    """

    crystal: Crystal
    kpoints: Array
    energies: Array
    operations: SpaceGroup
    read: Callable[[int, range], Waves]

    @property
    def spinors(self) -> bool:
        """Whether the states have two components."""
        return bool(self.operations.spins.shape[-1] == 2)
