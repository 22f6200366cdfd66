"""The orientation in which pw.x finds a crystal's symmetry.

It tries only the rotations of a cube along the Cartesian axes, and those of a hexagonal prism along z. The cell of a
CIF has its first vector along x, so a primitive cell of a centred lattice can lose all but its inversion.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy
import spglib

from ..lattice.crystal import Crystal
from ..numerics.linalg import Array
from .crystals import GROUP_TOLERANCE, ask_spglib, for_spglib
from .space_group import IDENTITY

#: Matrices that differ by less than this are the same rotation.
_SAME = 1e-5


def oriented(crystal: Crystal) -> Crystal | None:
    """Return a crystal with no moments, turned so that pw.x finds more operations, or ``None`` if that gains none.

    The reduced coordinates stay. A layer is turned around z alone.
    """
    if (found := ask_spglib(spglib.get_symmetry, for_spglib(crystal), symprec=GROUP_TOLERANCE)) is None:
        return None
    proper = np.unique([round(np.linalg.det(one)) * one for one in found['rotations']], axis=0)
    rotations = crystal.cell.T @ proper @ np.linalg.inv(crystal.cell.T)
    rotation = scipy.spatial.transform.Rotation
    tried = np.concatenate([rotation.create_group(name).as_matrix() for name in ('O', 'D6')])

    def count(frame: Array) -> int:
        differences = abs((frame @ rotations @ frame.T)[:, None] - tried).max(axis=(2, 3))
        return int((differences.min(axis=1) < _SAME).sum())

    if (given := count(IDENTITY)) == len(rotations):
        return None
    vectors = rotation.from_matrix(rotations).as_rotvec()
    axes = [vector / angle for vector in vectors if (angle := np.linalg.norm(vector)) > _SAME]
    frames = _frames(axes if all(crystal.extended) else [IDENTITY[2]], [*axes, *IDENTITY])
    best = max(frames, key=lambda frame: (count(frame), np.trace(frame).round(6)))
    if count(best) <= given:
        return None
    return replace(crystal, cell=crystal.cell @ best.T, positions=crystal.positions @ best.T)


def _frames(along_z: list[Array], towards_x: list[Array]) -> Iterator[Array]:
    """Yield right-handed Cartesian axes, as rows."""
    for z in along_z:
        for direction in towards_x:
            y = np.cross(z, direction)
            if (length := np.linalg.norm(y)) > 0.1:
                yield np.array([np.cross(y, z) / length, y / length, z])
