"""The high-symmetry path through the Brillouin zone."""

import itertools

import numpy as np
from ase.cell import Cell

from ..numerics.linalg import Array
from .crystal import Crystal


def band_path(crystal: Crystal, periodic: tuple[bool, ...], spacing: float) -> tuple[Array, list[tuple[int, str]]]:
    """Return reduced k-points at most ``spacing`` (1/Å) apart on ASE's high-symmetry path, and its corners' names.

    Two named points that follow each other directly are a jump in the path.
    """
    from ase.dft.kpoints import parse_path_string  # It loads much of SciPy, which most processes do not need.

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
