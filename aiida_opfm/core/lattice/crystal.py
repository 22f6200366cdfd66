"""A cell with its atoms, and the geometry that the automatic choices need."""

from dataclasses import dataclass

import numpy as np
from ase.geometry import minkowski_reduce

from ..errors import InputError
from ..numerics.linalg import Array

#: A slab of empty space at least this thick, in Å, is a vacuum. Van der Waals gaps are under 4.5 Å.
VACUUM_THICKNESS = 6.0


@dataclass(frozen=True, eq=False)
class Crystal:
    """A lattice with a basis.

    :param cell: the lattice vectors as rows, in Å.
    :param symbols: the element of each atom, or the name of each site of a model.
    :param positions: Cartesian positions in Å, shape (atoms, 3).
    :param pbc: along which lattice vectors the crystal repeats.
    """

    cell: Array
    symbols: tuple[str, ...]
    positions: Array
    pbc: tuple[bool, ...] = (True, True, True)

    def __post_init__(self) -> None:
        if self.cell.shape != (3, 3) or not np.isfinite(self.cell).all() or abs(np.linalg.det(self.cell)) < 1e-6:
            raise InputError('the cell has no volume: give three independent lattice vectors, also for a layer')
        if self.positions.shape != (len(self.symbols), 3) or not np.isfinite(self.positions).all():
            raise InputError('each atom needs three finite coordinates')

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
