"""What the hoppings of a model say about its geometry: where it is periodic, and in which cells its orbitals lie."""

import numpy as np

from ..lattice.crystal import VACUUM_THICKNESS, Crystal, nearest_images
from ..lattice.mesh import KMesh, regular_kpoints
from ..numerics.linalg import Array, strongest_tree
from .hamiltonian import Hamiltonian
from .interpolation import shortest_hoppings

#: A hopping below this, in eV, is zero.
_ZERO = 1e-9
#: Hoppings across a vacuum below this share of the strongest hopping are noise. There is more of it where the run had
#: one k-point along that direction, and so could not tell the way across the vacuum from the way through the layer.
_NOISE, _UNSAMPLED_NOISE = 1e-3, 0.05
_FILLING_POINTS = 512


def hopping_axes(hamiltonian: Hamiltonian) -> Array:
    """Return along which lattice vectors some hopping leaves the cell."""
    return np.asarray(hamiltonian.cells[(abs(hamiltonian.hoppings) > _ZERO).any(axis=(1, 2))].any(axis=0))


def bands_below(hamiltonian: Hamiltonian, level: float) -> float:
    """Return how many bands lie below an energy, in the mean over a mesh that avoids the points of high symmetry."""
    axes = hopping_axes(hamiltonian)
    shape = np.where(axes, round(_FILLING_POINTS ** (1 / max(axes.sum(), 1))), 1)
    kpoints = regular_kpoints(shape.tolist()) + np.array([0.21, 0.34, 0.43]) / shape
    return float((hamiltonian.energies(kpoints) < level).sum() / len(kpoints))


def vacuum_axes(crystal: Crystal, centres: Array) -> Array:
    """Return which lattice vectors cross a slab with neither atoms nor orbitals."""
    sites = np.vstack([crystal.positions, centres])
    return ~np.array(Crystal(crystal.cell, ('X',) * len(sites), sites).extended)


def periodic_axes(crystal: Crystal, hamiltonian: Hamiltonian, centres: Array, unsampled: Array) -> Array:
    """Return along which lattice vectors electrons travel.

    :param unsampled: along which of them the run that made the model had one k-point.
    """
    periodic = hopping_axes(hamiltonian)
    sizes = abs(hamiltonian.hoppings)
    sizes[~hamiltonian.cells.any(axis=1)] *= 1 - np.eye(len(centres))
    for axis in np.flatnonzero(periodic & vacuum_axes(crystal, centres)):
        normal = crystal.reciprocal[axis] / np.linalg.norm(crystal.reciprocal[axis])
        heights = centres @ normal
        rises = (hamiltonian.cells @ crystal.cell @ normal)[:, None, None] + heights - heights[:, None]
        across = sizes[abs(rises) >= VACUUM_THICKNESS].max(initial=0)
        periodic[axis] = across > (_UNSAMPLED_NOISE if unsampled[axis] else _NOISE) * sizes.max()
    return periodic


def unfolded(cell: Array, hamiltonian: Hamiltonian, centres: Array, axes: Array) -> Hamiltonian:
    """Let each hopping join the nearest images of its orbitals along ``axes``, where a run had only k = 0."""
    if not axes.any():
        return hamiltonian
    return shortest_hoppings(KMesh(cell, (1, 1, 1), np.zeros((1, 3)), np.eye(3, dtype=int)[axes]), hamiltonian, centres)


def matching_cells(cell: Array, hamiltonian: Hamiltonian, centres: Array) -> Array:
    """Return the lattice vector by which each centre must move for the strong hoppings to be short ones."""
    weights = abs(hamiltonian.hoppings) ** 2
    strengths = weights.sum(axis=0)
    moves = np.zeros((len(centres), 3), dtype=int)
    for start, end in strongest_tree(strengths):
        if strengths[start, end] > _ZERO:
            mean = weights[:, start, end] @ hamiltonian.cells / strengths[start, end]
            bond = mean @ cell + centres[end] - centres[start]
            move = nearest_images(bond, cell, (True, True, True))
            shorter = np.linalg.norm(bond + move @ cell) < np.linalg.norm(bond) - 1e-3
            moves[end] = moves[start] + (move if shorter else 0)
    return moves
