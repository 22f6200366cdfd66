"""Every second point of a mesh. W does not depend on k, so a search can begin there at an eighth of the cost."""

from dataclasses import replace

import numpy as np

from ..bloch import Overlaps, Projections
from ..lattice.mesh import KMesh

#: Fewer points than this tell too little about W, and would save little time.
_MIN_POINTS = 125


def coarsen(overlaps: Overlaps, projections: Projections) -> tuple[Overlaps, Projections] | None:
    """Return the bands on every second point, with each link the product of two, unless that leaves too few."""
    mesh = overlaps.mesh
    sizes = np.array(mesh.shape)
    keep = np.flatnonzero(~(mesh.points % np.where(mesh.periodic, 2, 1)).any(axis=1))
    if len(keep) < _MIN_POINTS or any(size % 2 or size == 2 for size in sizes[sizes > 1]):
        return None
    shape = tuple(np.maximum(sizes // 2, 1).tolist())
    coarse = KMesh(mesh.cell, shape, mesh.kpoints[keep], mesh.steps * np.where(mesh.periodic, 1, 2))
    matrices = overlaps.matrices[keep] @ overlaps.matrices[mesh.ahead[keep], np.arange(len(mesh.steps))]
    return (
        replace(overlaps, mesh=coarse, matrices=matrices, energies=None),
        replace(projections, matrices=projections.matrices[keep]),
    )
