"""Other cells of the same crystal, with the same lattice."""

from collections.abc import Iterable

import numpy as np

from ..numerics.linalg import Array
from .crystal import Crystal, reduction
from .mesh import KMesh, Shape

#: Another cell is worth the change if its FFT grid is smaller than this share of the present one.
_WORTHWHILE = 0.8


def cheaper_basis(crystal: Crystal, meshes: Iterable[Shape]) -> Array | None:
    """Return T for which ``T @ cell`` has a much smaller FFT grid and the same ``meshes``, if there is one.

    The grid grows with the product of the lengths of the lattice vectors: for Bi₂Se₃ the rhombohedral cell's is six
    times that of the shortest vectors.
    """
    transform = reduction(crystal.cell, crystal.extended)
    before, after = (np.linalg.norm(cell, axis=1).prod() for cell in (crystal.cell, transform @ crystal.cell))
    if after < _WORTHWHILE * before and all(keeps_mesh(transform, shape) for shape in meshes):
        return transform
    return None


def keeps_mesh(transform: Array, shape: Shape) -> bool:
    """Return whether the mesh through Γ of this shape has the same points in the cells C and ``transform @ C``."""
    return not (transform * np.array(shape)[:, None] % shape).any()


def change_basis(kpoints: Array, source: Array, target: Array) -> Array:
    """Return reduced ``kpoints`` of the cell ``source`` in another cell of the same lattice."""
    return kpoints @ np.rint(target @ np.linalg.inv(source)).T


def relabelled(mesh: KMesh, cell: Array) -> KMesh:
    """Return the same points and steps in a cell of the same lattice, in which the mesh has the same shape."""
    if np.allclose(mesh.cell, cell):
        return mesh
    points = np.rint(change_basis(mesh.kpoints, mesh.cell, cell) * mesh.shape).astype(int) % mesh.shape
    steps = np.rint(change_basis(mesh.steps / mesh.shape, mesh.cell, cell) * mesh.shape).astype(int)
    return KMesh(cell, mesh.shape, points / mesh.shape, steps)
