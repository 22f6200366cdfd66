"""Whether a gauge is smooth, as far as its mesh can tell."""

import itertools
from dataclasses import dataclass

import numpy as np

from ..lattice.mesh import KMesh
from ..numerics.linalg import Array
from .spread import centred_phases

#: A link on which a function keeps less than this overlap with itself is a kink.
_KINK = 0.2


@dataclass(frozen=True)
class Smoothness:
    """The defects of a gauge.

    :param vortices: the plaquettes around which the phase of some function winds. A function with a vortex decays as
        a power of the distance on any mesh; a time-reversal symmetric gauge of a Z₂ insulator always has some.
    :param kinks: the links across which some function turns almost orthogonal to itself. The lowest spread has kinks
        where the gauge changes faster than the mesh can follow.
    """

    vortices: int
    kinks: int


def smoothness(mesh: KMesh, diagonals: Array) -> Smoothness:
    """Return the defects in the diagonals d_n(k,b), shape (b, k, N), of a gauge's overlaps."""
    _, phases = centred_phases(mesh, diagonals)
    moving = np.flatnonzero((mesh.steps % mesh.shape).any(axis=1))
    vortices = 0
    for one, other in itertools.combinations(moving, 2):
        winding = phases[one] + phases[other][mesh.ahead[:, one]] - phases[one][mesh.ahead[:, other]] - phases[other]
        vortices += int((abs(winding) > np.pi).any(axis=-1).sum())
    kinks = (abs(diagonals) * np.cos(phases) < _KINK)[moving].any(axis=-1).sum()
    return Smoothness(vortices, int(kinks))
