"""Other cells of the same crystal, and paths through its Brillouin zone."""

import itertools
import warnings
from collections.abc import Iterable

import numpy as np
import spglib
from ase.cell import Cell
from ase.dft.kpoints import parse_path_string

from ..numerics.linalg import Array
from .crystal import Crystal, reduction
from .mesh import KMesh, Shape

#: Atoms this close, in Å, to a symmetric arrangement count as symmetric.
_SYMMETRY_TOLERANCE = 1e-3
#: Another cell is worth the change if its FFT grid is smaller than this share of the present one.
_WORTHWHILE = 0.8


def primitive(crystal: Crystal) -> Crystal | None:
    """Return a bulk crystal's primitive cell, in the same orientation, or ``None`` if it has no smaller cell."""
    if not all(crystal.extended):
        return None
    with warnings.catch_warnings():
        warnings.simplefilter('ignore', DeprecationWarning)
        found = spglib.standardize_cell(_for_spglib(crystal), True, no_idealize=True, symprec=_SYMMETRY_TOLERANCE)
    if found is None or len(found[2]) == len(crystal.symbols):
        return None
    cell, fractional, kinds = map(np.array, found)
    return Crystal(cell, tuple(crystal.symbols[kind] for kind in kinds), fractional @ cell)


def irreducible_count(crystal: Crystal, shape: Shape) -> int:
    """Return how many points of the mesh through Γ differ by more than a symmetry of the crystal."""
    with warnings.catch_warnings():
        warnings.simplefilter('ignore', DeprecationWarning)
        found = spglib.get_ir_reciprocal_mesh(shape, _for_spglib(crystal), symprec=_SYMMETRY_TOLERANCE)
    return 1 if found is None else len(set(found[0]))


def cheaper_basis(crystal: Crystal, meshes: Iterable[Shape]) -> Array | None:
    """Return T for which ``T @ cell`` has a much smaller FFT grid and the same ``meshes``, if there is one.

    The grid grows with the product of the lengths of the lattice vectors: for Bi₂Se₃ the rhombohedral cell's is six
    times that of the shortest vectors.
    """
    transform = reduction(crystal.cell, crystal.extended)
    before, after = (np.linalg.norm(cell, axis=1).prod() for cell in (crystal.cell, transform @ crystal.cell))
    keeps_meshes = all(not (transform * np.array(shape)[:, None] % shape).any() for shape in meshes)
    return transform if keeps_meshes and after < _WORTHWHILE * before else None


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


def band_path(crystal: Crystal, periodic: tuple[bool, ...], spacing: float) -> tuple[Array, list[tuple[int, str]]]:
    """Return reduced k-points at most ``spacing`` (1/Å) apart on ASE's high-symmetry path, and its corners' names.

    Two named points that follow each other directly are a jump in the path.
    """
    axes = np.flatnonzero(periodic)
    if not len(axes):
        return np.zeros((1, 3)), [(0, 'Γ')]
    # ASE wants a layer in the xy plane and a chain along x.
    upright = np.zeros((3, 3))
    own = crystal.cell[axes]
    upright[: len(axes), : len(axes)] = np.linalg.cholesky(own @ own.T)
    path = Cell(upright).bandpath(npoints=0, eps=2e-3)
    points: list[Array] = []
    labels = []
    for names in parse_path_string(path.path):
        corners = np.zeros((len(names), 3))
        corners[:, axes] = [path.special_points[name][: len(axes)] for name in names]
        for name, (start, end) in zip(names, itertools.pairwise(corners), strict=False):
            count = max(int(np.ceil(np.linalg.norm((end - start) @ crystal.reciprocal) / spacing)), 2)
            labels.append((len(points), name))
            points += list(np.linspace(start, end, count, endpoint=False))
        labels.append((len(points), names[-1]))
        points.append(corners[-1])
    return np.array(points), [(index, 'Γ' if name == 'G' else name) for index, name in labels]


def _for_spglib(crystal: Crystal) -> tuple[list[list[float]], list[list[float]], list[int]]:
    return crystal.cell.tolist(), crystal.fractional.tolist(), [crystal.symbols.index(name) for name in crystal.symbols]
