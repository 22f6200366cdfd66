"""A uniform mesh of k-points with the finite-difference stencil of Marzari and Vanderbilt."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import InputError
from ..numerics.linalg import Array
from .crystal import Crystal, reduction

Shape = tuple[int, ...]

#: Six pairs ±b give a gradient on any mesh, and Wannier90 takes no more.
MAX_STEPS = 6
#: Relative differences in length below which two steps count as one shell, in the order tried.
_SHELL_TOLERANCES = (1e-3, 1e-5, 1e-7, 1e-9, 0.0)


@dataclass(frozen=True, eq=False)
class KMesh:
    """The k-points of a calculation and the steps b between them.

    :param cell: the lattice vectors as rows, in Å.
    :param shape: the number of points along each reciprocal vector.
    :param kpoints: reduced coordinates, shape (k, 3), in any order and any Brillouin zone.
    :param steps: one of each pair ±b, in units of the mesh spacing, shape (b, 3).
    """

    cell: Array
    shape: Shape
    kpoints: Array
    steps: Array

    @classmethod
    def regular(cls, cell: Array, shape: Sequence[int], periodic: tuple[bool, ...] = (True, True, True)) -> 'KMesh':
        """Return the mesh through Γ, with the shortest steps that give a gradient along the periodic directions."""
        return cls(cell, tuple(shape), regular_kpoints(shape), choose_steps(cell, shape, periodic))

    def __len__(self) -> int:
        return len(self.kpoints)

    @cached_property
    def points(self) -> Array:
        """The integer coordinates of each k-point, counted from the first."""
        return np.rint((self.kpoints - self.kpoints[0]) * self.shape).astype(int)

    @cached_property
    def grid(self) -> Array:
        """The index of the k-point at each integer coordinate."""
        grid = np.full(self.shape, -1)
        grid[tuple((self.points % self.shape).T)] = np.arange(len(self))
        return grid

    def index(self, points: Array) -> Array:
        """Return the index of the k-point at each of the integer coordinates ``points``."""
        return self.grid[tuple(np.moveaxis(points % self.shape, -1, 0))]

    @cached_property
    def ahead(self) -> Array:
        """The index of k + b, shape (k, b)."""
        return self.index(self.points[:, None] + self.steps)

    @cached_property
    def behind(self) -> Array:
        """The index of k - b, shape (k, b)."""
        return self.index(self.points[:, None] - self.steps)

    @cached_property
    def bvectors(self) -> Array:
        """The Cartesian steps in 1/Å, shape (b, 3)."""
        return self.steps / self.shape @ (2 * np.pi * np.linalg.inv(self.cell).T)

    @cached_property
    def weights(self) -> Array:
        """The weight of each pair ±b in Å², twice Wannier90's w_b, so that Σ w b⊗b is the identity."""
        for tolerance in _SHELL_TOLERANCES:
            weights = _shell_weights(self.bvectors, tolerance, np.linalg.pinv(self.bvectors) @ self.bvectors)
            if weights is not None:
                return weights
        raise InputError(
            'the neighbours of the k-points give no finite-difference gradient for this cell and mesh: '
            'check that the overlaps and the cell come from the same run'
        )

    @property
    def periodic(self) -> tuple[bool, ...]:
        """Along which lattice vectors the mesh can tell one cell from the next."""
        return tuple(size > 1 for size in self.shape)

    @property
    def spanned(self) -> tuple[bool, ...]:
        """Along which reciprocal vectors some step goes: all three, except in a model of lower dimension."""
        return tuple(bool(column.any()) for column in self.steps.T)

    @property
    def holds_gamma(self) -> bool:
        """Whether the mesh goes through Γ."""
        offset = self.kpoints[0] * self.shape
        return bool(abs(offset - np.rint(offset)).max() < 1e-6)

    def phases(self, cells: Array) -> Array:
        """Return exp(-i k·R) for the lattice points ``cells``, shape (k, R)."""
        return np.exp(-2j * np.pi * self.kpoints @ cells.T)


def regular_kpoints(shape: Sequence[int]) -> Array:
    """Return the reduced coordinates of the mesh through Γ, with the last index running fastest."""
    return np.indices(tuple(shape)).reshape(3, -1).T / np.array(shape)


def invariant_points(periodic: Sequence[bool]) -> Array:
    """Return the reduced k-points with k = -k, which time reversal leaves in place."""
    return regular_kpoints([2 if flag else 1 for flag in periodic])


def choose_steps(cell: Array, shape: Sequence[int], periodic: tuple[bool, ...] = (True, True, True)) -> Array:
    """Return at most `MAX_STEPS` short steps that keep the mesh's symmetry, and whose weights are positive.

    By Selling, the mesh's supercell has d + 1 lattice vectors v_i that add up to zero, with no acute angle between
    them. Then Σ_i<j (v_i·v_j) b⊗b is a multiple of the identity, where b·v_i = 2π, b·v_j = -2π, and b·v = 0 otherwise.
    """
    spacing = 2 * np.pi * np.linalg.inv(cell).T / np.array(shape)[:, None]
    basis = reduction(spacing, periodic)[np.array(periodic)]
    size = len(basis)
    metric = np.linalg.inv(basis @ spacing @ (basis @ spacing).T)
    vectors = np.vstack([np.eye(size, dtype=int), -np.ones(size, dtype=int)])
    while (products := np.triu(vectors @ metric @ vectors.T, 1)).max() > 1e-12 * metric.trace():
        one, other = np.unravel_index(products.argmax(), products.shape)
        vectors[np.delete(np.arange(size + 1), [one, other])] += (4 - size) * vectors[one]
        vectors[one] *= -1
    duals = np.vstack([np.rint(np.linalg.inv(vectors[:-1])).astype(int).T, np.zeros(size, dtype=int)]) @ basis
    first, second = np.triu_indices(size + 1, 1)
    steps = duals[first] - duals[second]
    shares = -products[first, second] * np.square(steps @ spacing).sum(axis=1)
    return np.where(positive(steps)[:, None], steps, -steps)[shares > 1e-6]


def infer_shape(kpoints: Array) -> Shape:
    """Return the number of distinct reduced coordinates along each reciprocal vector."""
    ordered = np.sort(kpoints % 1, axis=0)
    return tuple((np.diff(ordered, axis=0, append=ordered[:1] + 1) > 1e-4).sum(axis=0).tolist())


def snap_kpoints(kpoints: Array, shape: Sequence[int]) -> Array:
    """Return k-points that were given to a few digits as exact points of a, possibly shifted, uniform mesh."""
    name = 'x'.join(map(str, shape))
    if len(kpoints) != np.prod(shape):
        raise InputError(f'a {name} mesh has {np.prod(shape)} k-points, but {len(kpoints)} are listed: list them all')
    scaled = kpoints * shape
    shift = np.angle(np.exp(2j * np.pi * scaled).sum(axis=0)) / (2 * np.pi)
    shift = np.where(abs(2 * shift - np.rint(2 * shift)) < 0.04, np.rint(2 * shift) / 2, shift)
    points = np.rint(scaled - shift)
    errors = abs(scaled - shift - points).max(axis=1)
    if errors.max() > 0.1:
        raise InputError(f'k-point {errors.argmax() + 1} is not on a uniform {name} mesh: check the list and the mesh')
    if len(np.unique(points % shape, axis=0)) != len(points):
        raise InputError(f'some k-points of the {name} mesh are listed twice, and others are missing')
    return (points + shift) / shape


def even_mesh(crystal: Crystal, distance: float) -> Shape:
    """Return the coarsest even mesh with points at most ``distance`` (1/Å) apart, and one point across a vacuum."""
    lengths = np.linalg.norm(crystal.reciprocal, axis=1)
    sizes = 2 * np.ceil(np.round(lengths / distance / 2, 3)).astype(int)
    return tuple(max(int(size), 2) if flag else 1 for size, flag in zip(sizes, crystal.extended, strict=True))


def finer_mesh(shape: Sequence[int], extended: tuple[bool, ...]) -> Shape:
    """Return an even mesh that is about 1.5 times finer along the ``extended`` directions."""
    # The corners of a hexagonal zone, where a layer's gap is often least, stay on a mesh that holds them.
    unit = 6 if sum(extended) == 2 and max(shape) % 6 == 0 else 2
    sizes = zip(shape, extended, strict=True)
    return tuple(max(unit * math.ceil(1.5 * size / unit), 4) if flag else size for size, flag in sizes)


def positive(steps: Array) -> Array:
    """Return which of the integer ``steps`` have a positive first non-zero entry: one of each pair ±b."""
    return np.take_along_axis(steps, (steps != 0).argmax(axis=-1)[..., None], axis=-1)[..., 0] > 0


def _shells(vectors: Array, tolerance: float) -> Array:
    """Number the vectors by their length, from 0 for the shortest."""
    lengths = np.linalg.norm(vectors, axis=1)
    order = np.argsort(lengths, kind='stable')
    shells = np.zeros(len(vectors), dtype=int)
    shells[order[1:]] = np.cumsum(np.diff(lengths[order]) >= tolerance * lengths[order[1:]])
    return shells


def _shell_weights(vectors: Array, tolerance: float, target: Array) -> Array | None:
    """Return weights, one value in each shell, with Σ w b⊗b = ``target``, or ``None`` if there are none."""
    shells = _shells(vectors, tolerance)
    outer = np.einsum('bi,bj->ijb', vectors, vectors).reshape(9, -1)
    weights = np.linalg.lstsq(outer @ np.eye(shells.max() + 1)[shells], target.ravel())[0][shells]
    return weights if abs(outer @ weights - target.ravel()).max() < (1e-5 if tolerance else 1e-3) else None


def tidy_kpoint(kpoint: Array) -> list[float]:
    """Return a reduced k-point with components above -1/2 and up to 1/2, and without digits that mean nothing."""
    return ((0.5 - (0.5 - kpoint.round(6)) % 1).round(6) + 0).tolist()
