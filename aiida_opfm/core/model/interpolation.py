"""Wannier interpolation: from matrices on a mesh to hoppings in real space."""

import numpy as np

from ..lattice.crystal import near_images
from ..lattice.mesh import KMesh
from ..numerics.linalg import Array
from .hamiltonian import Hamiltonian

#: Images whose distances differ by less than this, in Å, are equally near. It is Wannier90's `ws_distance_tol`.
_TIE = 1e-5


def to_cells(mesh: KMesh, matrices: Array, cells: Array) -> Array:
    """Return the mean over k of exp(-i k·R) ``matrices`` at the lattice points ``cells``."""
    on_grid = matrices[mesh.grid].astype(np.result_type(matrices, 1j), copy=False)
    transformed = np.fft.fftn(on_grid, axes=(0, 1, 2), norm='forward', out=on_grid)
    return transformed[tuple((cells % mesh.shape).T)] * np.exp(-2j * np.pi * cells @ mesh.kpoints[0])[:, None, None]


def wigner_seitz(mesh: KMesh) -> tuple[Array, Array]:
    """Return the lattice points in the Wigner-Seitz cell of the mesh's supercell, and how many cells share each."""
    points = np.indices(mesh.shape).reshape(3, -1).T
    owner, moves = supercell_images(mesh, points @ mesh.cell)
    cells = points[owner] + moves
    order = np.lexsort(cells.T[::-1])
    return cells[order], np.bincount(owner)[owner][order]


def supercell_images(mesh: KMesh, vectors: Array) -> tuple[Array, Array]:
    """Return every move by a vector of the mesh's supercell that makes one of the Cartesian ``vectors`` shortest.

    :return: the index of the vector, in rising order, and the move in units of the cell.
    """
    supercell = mesh.cell * np.array(mesh.shape)[:, None]
    moves, lengths = near_images(vectors, supercell, mesh.spanned)
    nearest = lengths < lengths.min(axis=1, keepdims=True) + _TIE
    return np.nonzero(nearest)[0], moves[nearest] * mesh.shape


def real_space_operator(mesh: KMesh, matrices: Array) -> Hamiltonian:
    """Return an operator, given on the mesh in a smooth gauge, on the Wigner-Seitz points, divided by degeneracy."""
    cells, degeneracies = wigner_seitz(mesh)
    return Hamiltonian(cells, to_cells(mesh, matrices, cells) / degeneracies[:, None, None])


def shortest_hoppings(mesh: KMesh, hamiltonian: Hamiltonian, centres: Array) -> Hamiltonian:
    """Move each hopping to the images at which its two functions are nearest, as Wannier90's `use_ws_distance` does.

    The energies on the mesh stay as they are, and those between its points improve.
    """
    size = len(centres)
    blocks: dict[tuple[int, ...], Array] = {}
    for row in range(size):
        vectors = (hamiltonian.cells @ mesh.cell)[:, None] + centres - centres[row]
        owner, moves = supercell_images(mesh, vectors.reshape(-1, 3))
        cell, column = np.divmod(owner, size)
        values = hamiltonian.hoppings[cell, row, column] / np.bincount(owner)[owner]
        values = values * np.exp(-2j * np.pi * moves @ mesh.kpoints[0])
        targets, target = np.unique(hamiltonian.cells[cell] + moves, axis=0, return_inverse=True)
        sums = np.zeros((len(targets), size), dtype=complex)
        np.add.at(sums, (target, column), values)
        for key, line in zip(map(tuple, targets), sums, strict=True):
            if key not in blocks:
                blocks[key] = np.zeros((size, size), dtype=complex)
            blocks[key][row] = line
    return Hamiltonian(np.array(list(blocks)), np.array(list(blocks.values())))
