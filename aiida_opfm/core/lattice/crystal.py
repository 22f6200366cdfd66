"""A cell with its atoms, and the geometry that the automatic choices need."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import scipy
from ase.geometry import cell_to_cellpar, minkowski_reduce

from ..errors import InputError
from ..numerics.linalg import Array

#: A slab of empty space at least this thick, in Å, is a vacuum. Van der Waals gaps are under 4.5 Å.
VACUUM_THICKNESS = 6.0
#: Functions in the middle of a bond are at 0.5 of its length, and belong to neither atom.
_ON_ATOM = 0.35
_BULK = (True, True, True)


@dataclass(frozen=True, eq=False)
class Crystal:
    """A lattice with a basis.

    >>> Crystal(3 * np.eye(3), ('Cs', 'Cl'), np.array([[0, 0, 0], [1.5, 1.5, 1.5]]))
    <crystal of Cs Cl, in a cell of 3, 3, 3 Å and 90°, 90°, 90°>

    :param cell: the lattice vectors as rows, in Å.
    :param symbols: the element of each atom, or the name of each site of a model.
    :param positions: Cartesian positions in Å, shape (atoms, 3).
    :param pbc: along which lattice vectors the crystal repeats.
    :param kinds: a name for each atom, if atoms of one element differ, as in their pseudopotentials.
    :param moments: the Cartesian magnetic moment of each atom in μ_B, shape (atoms, 3), if it is a magnet.
    """

    cell: Array
    symbols: tuple[str, ...]
    positions: Array
    pbc: tuple[bool, ...] = (True, True, True)
    kinds: tuple[str, ...] | None = None
    moments: Array | None = None

    def __post_init__(self) -> None:
        if self.cell.shape != (3, 3) or not np.isfinite(self.cell).all() or abs(np.linalg.det(self.cell)) < 1e-6:
            raise InputError('the cell has no volume: give three independent lattice vectors, also for a layer')
        if self.positions.shape != (len(self.symbols), 3) or not np.isfinite(self.positions).all():
            raise InputError('each atom needs three finite coordinates')
        if self.kinds is not None and len(self.kinds) != len(self.symbols):
            raise InputError(f'there are {len(self.symbols)} atoms, but {len(self.kinds)} kinds: give one for each')
        if self.moments is not None and np.shape(self.moments) != self.positions.shape:
            raise InputError('the moment of each atom needs three components')

    def __repr__(self) -> str:
        counts = Counter(self.symbols)
        sites = ' '.join(f'{symbol}{count if count > 1 else ""}' for symbol, count in counts.items()) or 'no atoms'
        kind = ('molecule', 'chain', 'layer', 'crystal')[sum(self.pbc)]
        cell = '{:.4g}, {:.4g}, {:.4g} Å and {:.4g}°, {:.4g}°, {:.4g}°'.format(*cell_to_cellpar(self.cell))
        return f'<{"magnetic " * (self.moments is not None)}{kind} of {sites}, in a cell of {cell}>'

    @property
    def reciprocal(self) -> Array:
        """The reciprocal vectors as rows, in 1/Å, with their factor 2π."""
        return 2 * np.pi * np.linalg.inv(self.cell).T

    @property
    def fractional(self) -> Array:
        """The positions in units of the lattice vectors."""
        return self.positions @ np.linalg.inv(self.cell)

    @property
    def extended(self) -> tuple[bool, ...]:
        """Along which lattice vectors electrons travel: it is periodic there and crosses no vacuum."""
        if not self.symbols:
            return self.pbc
        heights = np.sort(self.fractional % 1, axis=0)
        widest = np.diff(heights, axis=0, append=heights[:1] + 1).max(axis=0)
        thickness = widest * 2 * np.pi / np.linalg.norm(self.reciprocal, axis=1)
        return tuple(bool(flag and gap < VACUUM_THICKNESS) for flag, gap in zip(self.pbc, thickness, strict=True))


def with_atoms(crystal: Crystal, atoms: Array, cell: Array, fractional: Array) -> Crystal:
    """Return a crystal of the ``atoms`` with these indices, at reduced positions in another cell."""
    symbols, kinds = (names and tuple(names[atom] for atom in atoms) for names in (crystal.symbols, crystal.kinds))
    moments = None if crystal.moments is None else crystal.moments[atoms]
    return Crystal(cell, symbols or (), fractional @ cell, crystal.pbc, kinds, moments)


def atoms_at(crystal: Crystal, points: Array, share: float = _ON_ATOM) -> tuple[Array, Array]:
    """Return the atom on which each Cartesian point lies, or -1, and the nearest image of that atom, or the point.

    A point is on an atom if it is nearer than this ``share`` of the distance from that atom to the next.
    """
    if not crystal.symbols:
        return np.full(len(points), -1), points

    def to_atoms(starts: Array) -> Array:
        return np.array([shortest_images(crystal.positions - start, crystal.cell) for start in starts])

    bonds = np.linalg.norm(to_atoms(crystal.positions), axis=-1)
    period = np.linalg.norm(reduction(crystal.cell, _BULK) @ crystal.cell, axis=1).min()
    bonds = np.where(bonds > 1e-6, bonds, period).min(axis=1)
    distinct, which = np.unique(points, axis=0, return_inverse=True)
    offsets = to_atoms(distinct)[which.ravel()]
    atoms = np.linalg.norm(offsets, axis=-1).argmin(axis=1)
    offsets = offsets[np.arange(len(points)), atoms]
    near = np.linalg.norm(offsets, axis=1) < share * bonds[atoms]
    return np.where(near, atoms, -1), points + near[:, None] * offsets


def upright_cell(crystal: Crystal, points: Array) -> Array:
    """Return the cell with each vector that does not repeat made normal to the others, and long beside the points."""
    cell, periodic = crystal.cell.astype(float), np.array(crystal.pbc)
    for axis in np.flatnonzero(~periodic):
        normal = np.linalg.inv(cell)[:, axis] / np.linalg.norm(np.linalg.inv(cell)[:, axis])
        cell[axis] = normal * 4 * (np.ptp(points @ normal) + np.linalg.norm(cell[periodic], axis=1).max(initial=1))
    return cell


def shortest_images(vectors: Array, cell: Array) -> Array:
    """Return the shortest periodic image of each Cartesian vector."""
    return vectors + nearest_images(vectors, cell, _BULK) @ cell


def reduction(cell: Array, periodic: tuple[bool, ...]) -> Array:
    """Return the integer matrix T for which ``T @ cell`` has the shortest vectors. Only periodic ones are mixed."""
    return np.array(minkowski_reduce(cell, pbc=periodic)[1], dtype=int)


def translations(cell: Array, periodic: tuple[bool, ...], reach: int) -> Array:
    """Return the lattice points within ``reach`` shortest vectors of the origin, in units of ``cell``."""
    ranges = [np.arange(-reach, reach + 1) if flag else np.zeros(1, dtype=int) for flag in periodic]
    return np.stack(np.meshgrid(*ranges, indexing='ij'), axis=-1).reshape(-1, 3) @ reduction(cell, periodic)


def nearest_images(vectors: Array, cell: Array, periodic: tuple[bool, ...]) -> Array:
    """Return for each Cartesian vector the lattice point, in units of ``cell``, whose addition makes it shortest."""
    transform = reduction(cell, periodic)
    rough = -(np.rint(vectors @ np.linalg.inv(transform @ cell)).astype(int) * periodic) @ transform
    candidates = rough[..., None, :] + translations(cell, periodic, 1)
    lengths = np.linalg.norm(vectors[..., None, :] + candidates @ cell, axis=-1)
    best = lengths.round(6).argmin(axis=-1)
    return np.take_along_axis(candidates, best[..., None, None], axis=-2)[..., 0, :]


def near_images(vectors: Array, cell: Array, periodic: tuple[bool, ...], reach: int = 1) -> tuple[Array, Array]:
    """Return the lattice points within ``reach`` of each vector's `nearest_images`, and the lengths that they give."""
    moves = nearest_images(vectors, cell, periodic)[..., None, :] + translations(cell, periodic, reach)
    return moves, np.linalg.norm(vectors[..., None, :] + moves @ cell, axis=-1)


class Neighbours:
    """A search among the Cartesian ``positions`` and their images, in a cell that repeats along all three vectors."""

    def __init__(self, cell: Array, positions: Array) -> None:
        self._cell = reduction(cell, _BULK) @ cell
        self._count = len(positions)
        shifts = translations(self._cell, _BULK, 1) @ self._cell
        self._tree = scipy.spatial.KDTree(
            (shifts[:, None] + self._wrapped(positions)).reshape(-1, 3), balanced_tree=False
        )

    def nearest(self, points: Array, count: int = 1) -> tuple[Array, Array]:
        """Return the distances to the ``count`` nearest atoms of each point, and their indices: (points, count)."""
        distances, images = self._tree.query(self._wrapped(points), range(1, count + 1))
        return distances, images % self._count

    def _wrapped(self, points: Array) -> Array:
        return (points @ np.linalg.inv(self._cell) % 1) @ self._cell
