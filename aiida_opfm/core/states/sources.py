"""From which computed k-point, and by which operation, each point of a mesh gets its states."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..lattice.cells import change_basis
from ..lattice.mesh import KMesh, Shape
from ..numerics.linalg import Array
from ..symmetry.space_group import SpaceGroup
from .waves import ComputedStates

#: A k-point this close to a point of the mesh, in units of its spacing, is that point.
_ON_MESH = 1e-4


@dataclass(frozen=True, eq=False)
class Sources:
    """The states at each point of a mesh are *defined* as gψ, for one operation g and the ψ of one computed point.

    Both arrays are in the order of `regular_kpoints`, and hold -1 where there is no source.

    :param points: the index of the computed point, shape (k,).
    :param operations: the index of g, shape (k,).
    """

    points: Array
    operations: Array

    @property
    def num_missing(self) -> int:
        """How many points of the mesh have no source."""
        return int((self.points < 0).sum())


def sources_of_mesh(states: ComputedStates, mesh: KMesh) -> Sources:
    """Return the sources in the order of a mesh through Γ."""
    found = find_sources(states.kpoints, states.operations, states.crystal.cell, mesh.cell, mesh.shape)
    if found.num_missing or not mesh.holds_gamma:
        raise InputError('the computed states do not cover the mesh of the overlaps')
    order = np.ravel_multi_index(tuple(np.rint(mesh.kpoints * mesh.shape).astype(int).T), mesh.shape, mode='wrap')
    return Sources(found.points[order], found.operations[order])


def find_sources(kpoints: Array, operations: SpaceGroup, run_cell: Array, cell: Array, shape: Shape) -> Sources:
    """Return the sources of the mesh through Γ in ``cell``. The earlier of two operations is preferred.

    The operations need not map the mesh onto itself, and the computed points need not lie on it.

    :param kpoints: the computed points, shape (k, 3). They and the ``operations`` refer to ``run_cell``.
    """
    transform = run_cell @ np.linalg.inv(cell)
    if abs(transform - np.rint(transform)).max() > 1e-5 or round(abs(np.linalg.det(transform))) != 1:
        raise InputError('the states were computed on another lattice than that of the structure')
    points, chosen = np.full(shape, -1), np.full(shape, -1)
    for number, matrix in enumerate(operations.on_kpoints):
        images = change_basis(kpoints @ matrix, run_cell, cell) * shape
        on_mesh = np.flatnonzero(abs(images - np.rint(images)).max(axis=1) < _ON_MESH)
        places = np.ravel_multi_index(tuple(np.rint(images[on_mesh]).astype(int).T), shape, mode='wrap')
        new = points.flat[places] < 0
        points.flat[places[new]], chosen.flat[places[new]] = on_mesh[new], number
    return Sources(points.ravel(), chosen.ravel())
