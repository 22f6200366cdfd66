"""Magnetic space groups, and how their operations act on points, on k-points and on spin."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy
import spglib

from ..lattice.crystal import Crystal, Neighbours, upright_cell
from ..numerics.linalg import Array, dagger, polar
from .crystals import SAME_MOMENT, ask_spglib, magnetic_cell

IDENTITY = np.eye(3, dtype=int)
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
#: Time reversal takes (ψ↑, ψ↓) to (-ψ↓, ψ↑)* (Sakurai, Modern Quantum Mechanics, section 4.4).
_SPIN_FLIP = -1j * PAULI[1]


@dataclass(frozen=True, eq=False)
class SpaceGroup:
    """Operations g with (gψ)(R x + t) = S ψ(x), or S ψ(x)* if g reverses time, for x in reduced coordinates.

    They are indexed as an array is. A single `Operation` has no leading axis.

    :param rotations: the matrices R, shape (..., 3, 3).
    :param translations: t, shape (..., 3).
    :param reversals: whether g includes time reversal, shape (...).
    :param spins: the unitary matrices S, shape (..., 2, 2) for spinors and (..., 1, 1) otherwise.
    """

    rotations: Array
    translations: Array
    reversals: Array
    spins: Array

    @classmethod
    def spinless(cls, rotations: Array, translations: Array, reversals: Array | bool = False) -> 'SpaceGroup':
        """Return operations on functions that have no spin."""
        shape = rotations.shape[:-2]
        return cls(rotations, translations, np.full(shape, reversals), np.ones((*shape, 1, 1), dtype=complex))

    @classmethod
    def of_crystal(cls, crystal: Crystal, tolerance: float, noise: float = SAME_MOMENT) -> 'SpaceGroup':
        """Return the operations that a crystal misses by less than ``tolerance`` Å, the identity first.

        With no moments, each comes with and without time reversal. A layer's refer to its `upright_cell`.

        :param noise: by how many μ_B they may miss the moments.
        """
        upright = replace(crystal, cell=upright_cell(crystal, crystal.positions))
        found = ask_spglib(spglib.get_magnetic_symmetry, magnetic_cell(upright), symprec=tolerance, mag_symprec=noise)
        if found is None:
            return cls.spinless(IDENTITY[None], np.zeros((1, 3)))
        group = cls.spinless(found['rotations'].astype(int), found['translations'], found['time_reversals'])
        return group[np.argsort(group.reversals, kind='stable')]

    def times_reversal(self) -> 'SpaceGroup':
        """Return these operations without spin, followed by their products with time reversal."""
        rotations, translations = np.concatenate([self.rotations] * 2), np.concatenate([self.translations] * 2)
        return SpaceGroup.spinless(rotations, translations, np.concatenate([self.reversals, ~self.reversals]))

    def on_spinors(self, cell: Array) -> 'SpaceGroup':
        """Return the operations that turn spin with space: S = exp(-i θ n·σ/2) for the proper part of R."""
        proper = self.cartesian(cell) * np.sign(np.linalg.det(self.rotations))[..., None, None]
        quaternions = scipy.spatial.transform.Rotation.from_matrix(proper).as_quat()
        spins = quaternions[..., 3, None, None] * np.eye(2) - 1j * np.tensordot(quaternions[..., :3], PAULI, 1)
        return replace(self, spins=np.where(self.reversals[..., None, None], spins @ _SPIN_FLIP, spins))

    def in_basis(self, transform: Array) -> 'SpaceGroup':
        """Return the same operations for the lattice vectors ``transform @ cell``."""
        inverse = _inverse(transform)
        return replace(
            self, rotations=inverse.T @ self.rotations @ transform.T, translations=self.translations @ inverse
        )

    def __len__(self) -> int:
        return len(self.rotations)

    def __getitem__(self, index: int | slice | Array | None) -> 'SpaceGroup':
        return SpaceGroup(self.rotations[index], self.translations[index], self.reversals[index], self.spins[index])

    def __iter__(self) -> Iterator['SpaceGroup']:
        return (self[index] for index in range(len(self)))

    def cartesian(self, cell: Array) -> Array:
        """Return the rotations as orthogonal matrices."""
        return polar(cell.T @ self.rotations @ np.linalg.inv(cell.T))

    @property
    def on_kpoints(self) -> Array:
        """The integer matrices ±R⁻¹ that take a reduced k-point to its image gk, as ``k @ matrix``."""
        return np.where(self.reversals[..., None, None], -1, 1) * _inverse(self.rotations)

    def undone_by(self, others: 'SpaceGroup') -> 'SpaceGroup':
        """Return f⁻¹ g for each g among these and f among the ``others``."""
        inverse = _inverse(others.rotations)
        spins = dagger(others.spins) @ self.spins
        return SpaceGroup(
            inverse @ self.rotations,
            np.einsum('...ij,...j->...i', inverse, self.translations - others.translations),
            self.reversals ^ others.reversals,
            np.where(others.reversals[..., None, None], spins.conj(), spins),
        )

    def keys(self) -> Array:
        """Return a row of integers for each operation, which is the same for the same operation."""
        shifts = np.rint(self.translations * 24_000) % 24_000
        return np.hstack([np.rint(24 * self.rotations).reshape(-1, 9), shifts, self.reversals[:, None]]).astype(int)

    def same_as(self, other: 'SpaceGroup') -> bool:
        """Return whether both hold the same operations, in any order."""
        return set(map(tuple, self.keys().tolist())) == set(map(tuple, other.keys().tolist()))

    def on_moments(self, cell: Array) -> Array:
        """Return the Cartesian matrices that act on a moment: an axial vector, which time reversal inverts."""
        rotations = self.cartesian(cell)
        return (np.linalg.det(rotations) * np.where(self.reversals, -1, 1))[..., None, None] * rotations

    def distinct(self) -> 'SpaceGroup':
        """Return each operation once, in the order in which they first come."""
        return self[np.sort(np.unique(self.keys(), axis=0, return_index=True)[1])]

    def has_time_reversal(self) -> bool:
        """Return whether that is among the operations, with no rotation and no translation."""
        alone = (self.rotations == IDENTITY).all(axis=(1, 2)) & (abs((self.translations + 0.5) % 1 - 0.5) < 1e-3).all(1)
        return bool((alone & self.reversals).any())

    def is_centred(self) -> bool:
        """Return whether there is a translation without a rotation."""
        return len(np.unique(self.rotations, axis=0)) < len(self)

    def is_closed(self) -> bool:
        """Return whether the product of any two operations is among them, time reversal apart."""
        rotations, which = np.unique(self.rotations, axis=0, return_inverse=True)
        which = which.ravel()
        if len(rotations) > 48 or len(set(np.bincount(which))) > 1:
            return False
        cosets = self.translations[np.argsort(which, kind='stable')].reshape(len(rotations), -1, 3)
        for rotation, translation in zip(self.rotations, self.translations, strict=True):
            equal = abs((rotation @ rotations)[:, None] - rotations).max(axis=(2, 3)) < 1e-6
            if not equal.any(axis=1).all():
                return False
            misses = (self.translations @ rotation.T + translation)[:, None] - cosets[equal.argmax(axis=1)[which]]
            if abs(misses - np.rint(misses)).max(axis=2).min(axis=1).max() > 2e-3:
                return False
        return True

    def number(self, cell: Array) -> int | None:
        """Return the number of the space group, in whatever setting it is, if it can be told."""
        if not np.allclose(self.rotations, np.rint(self.rotations)):
            return None
        metric = (self.rotations.swapaxes(1, 2) @ cell @ cell.T @ self.rotations).mean(axis=0)
        rotations = np.rint(self.rotations).astype('intc')
        found = ask_spglib(
            spglib.get_spacegroup_type_from_symmetry, rotations, self.translations, np.linalg.cholesky(metric), 1e-2
        )
        return None if found is None else int(found.number)


Operation = SpaceGroup
TIME_REVERSAL = SpaceGroup.spinless(IDENTITY, np.zeros(3), True)


@dataclass(frozen=True, eq=False)
class SiteMap:
    """What one operation does to the atoms of a crystal, or to the sites of a model.

    :param images: the site on which each site lands.
    :param moves: the cell L in which it lands, shape (sites, 3).
    :param misfits: from there to that site, in reduced coordinates.
    """

    operation: Operation
    images: Array
    moves: Array
    misfits: Array


def map_sites(group: SpaceGroup, crystal: Crystal) -> Iterator[SiteMap]:
    """Yield the maps of those operations that take each atom nearest to one of its kind, and no two to the same."""
    fractional, kinds = crystal.fractional, np.array(crystal.kinds or crystal.symbols)
    neighbours = Neighbours(crystal.cell, crystal.positions)
    for operation in group:
        moved = fractional @ operation.rotations.T + operation.translations
        images = neighbours.nearest(moved @ crystal.cell)[1][:, 0]
        if (kinds[images] == kinds).all() and np.bincount(images).max() == 1:
            moves = np.rint(moved - fractional[images]).astype(int)
            yield SiteMap(operation, images, moves, fractional[images] + moves - moved)


def is_mirror(rotation: Array) -> bool:
    """Return whether a rotation is a reflection in a plane."""
    return bool(np.trace(rotation) == 1 and (rotation @ rotation == IDENTITY).all())


def mirror_axis(rotation: Array) -> Array:
    """Return the shortest lattice vector that a mirror reverses, with its first index positive."""
    columns = (IDENTITY - rotation).T
    axis = columns[columns.any(axis=1).argmax()]
    return np.asarray(axis // np.gcd.reduce(axis) * np.sign(axis[axis != 0][0]))


def _inverse(matrices: Array) -> Array:
    return np.rint(np.linalg.inv(matrices)).astype(int)
