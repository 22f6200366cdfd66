"""Paths through the Brillouin zone: the high-symmetry one, or one through a user's corners."""

import itertools
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from ase.cell import Cell

from ..errors import InputError
from ..numerics.linalg import Array
from .crystal import Crystal

#: Names or reduced coordinates: as words, as in ``K G 0.5,0,0``, or as a sequence, as in ``['K', 'G', (0.5, 0, 0)]``.
Corners = str | Iterable[str | Sequence[float]]
Corner = tuple[str, Array]

_POINTS = 400


def band_path(
    crystal: Crystal, periodic: tuple[bool, ...], spacing: float, corners: Corners | None = None
) -> tuple[Array, list[tuple[int, str]]]:
    """Return reduced k-points at most ``spacing`` (1/Å) apart on a path, and its corners' names.

    Two named points that follow each other directly are a jump in the path.

    :param corners: by default those of ASE's high-symmetry path.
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
    named = {
        name.replace('G', 'Γ'): point[: len(axes)] @ np.eye(3)[axes] for name, point in path.special_points.items()
    }
    points: list[Array] = []
    labels = []
    for stretch in parse_path_string(path.path) if corners is None else [corners]:
        found = parse_corners(stretch, named)
        for (name, start), (_, end) in itertools.pairwise(found):
            count = max(int(np.ceil(np.linalg.norm((end - start) @ crystal.reciprocal) / spacing)), 2)
            labels.append((len(points), name))
            points += list(np.linspace(start, end, count, endpoint=False))
        labels.append((len(points), found[-1][0]))
        points.append(found[-1][1])
    return np.array(points), labels


def dense_path(
    crystal: Crystal, periodic: tuple[bool, ...], corners: Corners | None = None
) -> tuple[Array, list[tuple[int, str]]]:
    """Return a `band_path` with enough points to draw."""
    length = path_distances(crystal, *band_path(crystal, periodic, np.inf, corners))[-1]
    return band_path(crystal, periodic, length / _POINTS, corners)


def path_distances(crystal: Crystal, kpoints: Array, labels: Sequence[tuple[int, str]]) -> Array:
    """Return where the points of a `band_path` lie along it, in 1/Å. A jump has no length."""
    steps = np.linalg.norm(np.diff(kpoints @ crystal.reciprocal, axis=0), axis=1)
    corners = [index for index, _ in labels]
    steps[[index for index in corners if index + 1 in corners]] = 0
    return np.append(0, steps.cumsum())


def parse_corners(corners: Corners, named: Mapping[str, Array]) -> list[Corner]:
    """Return the name and the reduced coordinates of each corner, given the ``named`` points of the zone."""
    found, size = [], len(named['Γ'])
    for corner in corners if np.iterable(corners) and not isinstance(corners, str) else str(corners).split():
        name = str(corner).upper().replace('G', 'Γ').replace("''", '″').replace("'", '′')
        try:
            point = np.array(named.get(name, corner.split(',')) if isinstance(corner, str) else corner, dtype=float)
        except (TypeError, ValueError):
            point = np.zeros(0)
        if point.shape != (size,) or not (abs(point) < 100).all():
            example = ','.join(['0.25', '0', '0'][:size])
            raise InputError(
                f'this zone has no point `{corner}`: choose from {", ".join(named)} (G for Γ), or give reduced '
                f'coordinates, as in {example}'
            )
        found.append((name if name in named else f'({",".join(f"{value:g}" for value in point.round(4) + 0)})', point))
    if len(found) < 2 or any(abs(end - start).max() < 1e-9 for (_, start), (_, end) in itertools.pairwise(found)):
        raise InputError('the path has a leg of no length: give two or more corners, each unlike the one before')
    return found
