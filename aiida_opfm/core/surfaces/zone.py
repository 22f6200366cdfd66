"""The surface's Brillouin zone: its named points, and a path through them."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..lattice.path import Corner
from ..numerics.linalg import Array

#: Lengths and angles of the surface's cell that differ by less than this share are equal.
_EQUAL = 3e-3
#: A hint this near to the path, as a share of the shortest reciprocal vector, is on it.
_ON_PATH = 3e-3
_MAX_DETOURS = 3


@dataclass(frozen=True, eq=False)
class Path:
    """Straight lines through the surface's zone.

    :param names: those of the corners.
    :param corners: their reduced coordinates, shape (corners, 1 or 2).
    :param ticks: their distances along the path, in 1/Å.
    """

    names: tuple[str, ...]
    corners: Array
    ticks: Array

    @classmethod
    def through(cls, corners: Sequence[Corner], reciprocal: Array) -> 'Path':
        """Return the path through named points."""
        points = np.array([point for _, point in corners], dtype=float)
        lengths = np.linalg.norm(np.diff(points, axis=0) @ reciprocal, axis=1)
        return cls(tuple(name for name, _ in corners), points, np.append(0, lengths.cumsum()))

    def at(self, distances: Array) -> Array:
        """Return the reduced k-points at these distances along the path."""
        return np.column_stack([np.interp(distances, self.ticks, values) for values in self.corners.T])

    def even(self, count: int) -> Array:
        """Return the distances of ``count`` points, or of the corners if they are more, spread between the corners."""
        lengths, steps = np.diff(self.ticks), np.ones(len(self.ticks) - 1, dtype=int)
        for _ in range(count - len(self.ticks)):
            steps[(lengths / steps).round(9).argmax()] += 1
        legs = zip(itertools.pairwise(self.ticks), steps, strict=True)
        return np.concatenate([*(np.linspace(*ends, number, endpoint=False) for ends, number in legs), self.ticks[-1:]])


def named_points(reciprocal: Array) -> dict[str, Array]:
    """Return the reduced points of a zone whose direct vectors are the shortest, with an obtuse angle.

    X, Y and M are the three invariant points besides Γ, and M is called S in a rectangular zone. In a hexagonal zone
    they are M, M′ and M″, and K is a corner.
    """
    if len(reciprocal) == 1:
        points: dict[str, tuple[float, ...]] = {'Γ': (0,), 'X': (0.5,), '-X': (-0.5,)}
    else:
        (first, mixed), (_, second) = reciprocal @ reciprocal.T
        equal, cosine = abs(first / second - 1) < 2 * _EQUAL, mixed / np.sqrt(first * second)
        if equal and abs(cosine - 0.5) < _EQUAL:
            points = {'Γ': (0, 0), 'M': (0.5, 0), 'K': (1 / 3, 1 / 3), 'M′': (0, 0.5), 'M″': (-0.5, 0.5)}
        elif abs(cosine) < _EQUAL:
            points = {'Γ': (0, 0), 'X': (0.5, 0), 'M' if equal else 'S': (0.5, 0.5), 'Y': (0, 0.5)}
        else:
            points = {'Γ': (0, 0), 'X': (0.5, 0), 'M': (0.5, -0.5), 'Y': (0, -0.5)}
    return {name: np.array(point, dtype=float) for name, point in points.items()}


def default_path(reciprocal: Array, edges: Callable[[Array], Array], hints: Sequence[Sequence[Corner]]) -> Path:
    """Return a loop through each kind of invariant point, which starts where the gap is widest.

    :param edges: gives the lowest and highest energy of the two bulk bands around the gap that project on a reduced
        point, shape (2, 2). Points count as alike if these agree there, and halfway to Γ.
    :param hints: groups of equivalent points. The path passes one of each group.
    """
    points = named_points(reciprocal)
    bands = {name: edges(point) for name, point in points.items()}
    gaps = {name: round(float(band[1, 0] - band[0, 1]), 4) for name, band in bands.items()}
    if len(reciprocal) == 1:
        corners = [('Γ', np.zeros(1)), ('X', points['X']), ('Γ', np.ones(1))]
        if gaps['Γ'] <= gaps['X']:
            corners = [('X', points['-X']), ('Γ', points['Γ']), ('X', points['X'])]
        return Path.through(corners, reciprocal)

    def alike(*names: str) -> bool:
        found = np.array([(bands[name], edges(points[name] / 2)) for name in names])
        return bool(np.ptp(found, axis=0).max() < 0.01 * np.ptp(found))

    loop = list(points)
    if 'K' in points and alike('M', 'M′', 'M″'):
        loop = ['Γ', 'M', 'K']
    elif 'M' in points and 'Y' in points and points['Y'][1] > 0 and alike('X', 'Y'):
        loop = ['Γ', 'X', 'M']
    start = loop.index(max(loop, key=gaps.__getitem__))
    corners = [(name, points[name]) for name in loop[start:] + loop[: start + 1]]
    longest = len(corners) + _MAX_DETOURS
    for group in hints:
        if len(corners) < longest:
            corners = _passing(corners, group, reciprocal)
    return Path.through(corners, reciprocal)


def _passing(corners: list[Corner], group: Sequence[Corner], reciprocal: Array) -> list[Corner]:
    """Return the corners with the shortest detour to an image of a point of the group, unless they pass one already."""
    shifts = np.array(list(itertools.product((-1, 0, 1), repeat=2)))
    images = [(name, point % 1 + shift) for name, point in group for shift in shifts]
    targets = np.array([point for _, point in images])[:, None] @ reciprocal
    ends = np.array([point for _, point in corners]) @ reciprocal
    legs, to_corners = np.diff(ends, axis=0), np.linalg.norm(targets - ends, axis=-1)
    shares = (np.vecdot(targets - ends[:-1], legs) / np.vecdot(legs, legs)).clip(0, 1)
    misses = np.linalg.norm(targets - ends[:-1] - shares[..., None] * legs, axis=-1)
    if misses.min() < _ON_PATH * np.linalg.norm(reciprocal, axis=1).min():
        return corners
    detours = to_corners[:, :-1] + to_corners[:, 1:] - np.linalg.norm(legs, axis=1)
    image, leg = np.unravel_index(detours.round(6).argmin(), detours.shape)
    return [*corners[: leg + 1], images[image], *corners[leg + 1 :]]


def zone_boundary(reciprocal: Array) -> Array:
    """Return the corners of the first zone in order, given the two reciprocal vectors in Cartesian (x, y)."""
    neighbours = np.array([(1, 0), (0, 1), (-1, 1), (-1, 0), (0, -1), (1, -1)]) @ reciprocal
    pairs = np.stack([neighbours, np.roll(neighbours, -1, axis=0)], axis=1)
    return np.linalg.solve(pairs, (pairs**2).sum(axis=-1, keepdims=True) / 2)[..., 0]
