"""Where the bands of a model touch: at points, each with its chirality, or along lines."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ..lattice.mesh import tidy_kpoint
from ..model.tight_binding import TightBindingModel
from ..numerics.descent import descend
from ..numerics.linalg import Array
from ..numerics.threads import serial_blas
from .chirality import chern_number
from .direct_gap import CLOSED, DirectGap
from .equivalence import lattice_rotations
from .search import GapSearch, is_among

#: A nodal line pierces two successive spheres with these radii around any of its points, in units of the zone's size.
#: The first two are needed only to tell a line from a node that is flat in some direction.
_RADII = 0.08 / 2 ** np.arange(6)
#: Where it does, the gap is less than this share of the largest on that sphere; or the second, within the noise.
_PIERCED, _BLURRED = 2e-3, 0.03
#: A node is looked for this far from the image of another, in units of the zone's size.
_ASTRAY = 0.02
#: The longest half axis of the ellipsoid around a node, unless noise blurs the node that far.
_ELLIPSOID = 0.01
#: Rotations allow the gap to grow no slower than the fourth power of the distance from a node. This has a margin.
_FLATTEST = 5


@dataclass(frozen=True)
class Node:
    """A point at which the occupied bands touch the empty ones.

    :param kpoint: in reduced coordinates.
    :param energy: in eV, on the scale of the model.
    :param chirality: the Berry flux of the occupied bands out of it, over 2π: +1 for H = k·σ, and 0 for a Dirac point
        and in a layer. It is ``None`` if the flux could not be resolved.
    """

    kpoint: list[float]
    energy: float
    chirality: int | None


@dataclass(frozen=True)
class Touching:
    """The isolated nodes with all their symmetry partners, and whether the bands also touch along a line."""

    nodes: tuple[Node, ...]
    line: bool

    @property
    def balanced(self) -> bool:
        """Whether the chiralities add up to zero, as those of all the nodes of a zone must."""
        chiralities = [node.chirality for node in self.nodes]
        return None not in chiralities and sum(filter(None, chiralities)) == 0


@serial_blas
def find_nodes(model: TightBindingModel, search: GapSearch, confirmed: float = 0.0) -> Touching:
    """Return what the closed valleys of a search are.

    :param confirmed: the model's gap in eV at a point where the bands are known to touch. So much of it is noise.
    """
    direct_gap = DirectGap(model)
    search = replace(search, noise=max(search.noise, confirmed))
    closed = max(search.resolution, 2 * confirmed)
    valleys = [direct_gap.points(valley.kpoints) for valley in search.valleys if valley.gap < closed]
    radii = [_enclosing_radius(direct_gap, partners[0], search) for partners in valleys]
    on_line = [radius is None for radius in radii]
    if all(on_line):
        return Touching((), any(on_line))
    isolated = [partners for partners, flag in zip(valleys, on_line, strict=True) if not flag]
    points = _with_all_partners(direct_gap, isolated, max(closed, search.noise_floor), search.noise_floor)
    nodes = _nodes(direct_gap, points, max(filter(None, radii)), *itertools.compress(valleys, on_line))
    touching = Touching(nodes, any(on_line))
    # Noise opens a line unevenly, and leaves points on it that are no nodes of their own.
    return Touching((), line=True) if touching.line and not touching.balanced else touching


def nodes_among(model: TightBindingModel, kpoints: Array, closed: float) -> tuple[Node, ...]:
    """Return the nodes at those reduced ``kpoints`` at which the gap is below ``closed`` eV."""
    direct_gap = DirectGap(model)
    points = direct_gap.points(kpoints)
    return _nodes(direct_gap, points[direct_gap.gaps(points) < closed], _ELLIPSOID)


def _nodes(direct_gap: DirectGap, points: Array, radius: float, *others: Array) -> tuple[Node, ...]:
    """Return the nodes at the points. The bands also touch at the ``others``, which no ellipsoid may enclose."""
    every, nodes = np.vstack([points, *others]), []
    for point, edges in zip(points, direct_gap.edges(points), strict=True):
        distances = np.linalg.norm(direct_gap.shortest(every - point), axis=1)
        room = distances[distances > 1e-9].min(initial=np.inf)
        chirality = _chirality(direct_gap, point, min(0.4 * room, radius * direct_gap.size))
        nodes.append(Node(tidy_kpoint(direct_gap.reduced(point)), float(edges.mean()), chirality))
    return tuple(nodes)


def _with_all_partners(direct_gap: DirectGap, valleys: list[Array], closed: float, noise_floor: float) -> Array:
    """Return the nodes at the points of the ``valleys`` and near their images under the rotations of the lattice.

    A model from a mesh that lacks some of the crystal's symmetry has that symmetry only roughly. Its nodes then lie a
    little off their places, and the search has not counted all of them as partners. Noise also opens some partners of a
    Dirac point wider than others.
    """
    vectors = direct_gap.vectors
    rotations = np.linalg.inv(vectors) @ lattice_rotations(direct_gap) @ vectors
    known, images = np.vstack(valleys), np.vstack([partners[0] @ rotations for partners in valleys])
    distances = np.linalg.norm(direct_gap.shortest(images[:, None] - known), axis=-1).min(axis=1)
    starts = np.vstack([known, images[distances > 1e-5 * direct_gap.size]])
    minima, gaps = direct_gap.minima(starts, 1e-4 * direct_gap.size)
    found = (gaps < closed) & (np.linalg.norm(minima - starts, axis=1) < _ASTRAY * direct_gap.size)
    found[: len(known)] = True
    points = np.empty((0, direct_gap.dimension))
    for point, gap in zip(minima[found], gaps[found], strict=True):
        if not is_among(direct_gap, point, points, gap + noise_floor):
            points = np.vstack([points, point])
    return points


def _enclosing_radius(direct_gap: DirectGap, point: Array, search: GapSearch) -> float | None:
    """Return how far from a point the bands have parted, in units of the zone's size, or ``None`` on a line."""
    if direct_gap.dimension == 1:
        return _ELLIPSOID
    least, pierced = _on_spheres(direct_gap, point, _RADII[2:], search)
    if not (pierced[1:] & pierced[:-1]).any():
        return _ELLIPSOID if least[1] > search.noise_floor else 2 * _ELLIPSOID
    outer, pierced_outer = _on_spheres(direct_gap, point, _RADII[:2], search)
    least, pierced = np.r_[outer, least], np.r_[pierced_outer, pierced]
    first = int((pierced[1:] & pierced[:-1]).argmax())
    if first == 0 or outer.max() < 2 * search.noise_floor:
        return None
    # Outside a small ring the gap opens at once. Around a node it grows as a power, unless noise has split the node.
    radius = float(_RADII[first - 1])
    if least[first - 1] < 2**_FLATTEST * least[first] or _chirality(direct_gap, point, radius * direct_gap.size):
        return radius
    return None


def _on_spheres(direct_gap: DirectGap, point: Array, radii: Array, search: GapSearch) -> tuple[Array, Array]:
    """Return the least gap on each sphere around a point, and whether the bands touch there."""
    directions = np.random.default_rng(0).normal(size=(32, direct_gap.dimension))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    gaps = np.array([direct_gap.gaps(point + radius * direct_gap.size * directions) for radius in radii])
    starts, sizes = directions[gaps.argsort(axis=1)[:, :2].ravel()], direct_gap.size * radii.repeat(2)

    def squared_gaps(vectors: Array, which: Array) -> tuple[Array, Array]:
        lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
        units = vectors / lengths
        values, gradients = direct_gap.squared_gaps(point + sizes[which, None] * units)
        tangential = gradients - units * (gradients * units).sum(axis=1, keepdims=True)
        return values, tangential * sizes[which, None] / lengths

    floor, largest = search.resolution / 100, gaps.max(axis=1)
    least = np.sqrt(descend(squared_gaps, starts, np.full(len(starts), 0.3), floor**2)[1]).reshape(-1, 2).min(axis=1)
    pierced = least < np.minimum(search.resolution, _PIERCED * largest + 2 * floor)
    # Only far from the point is a line that noise has opened told apart from the soft direction of a node.
    return least, pierced | (radii >= _ELLIPSOID) & (least < np.minimum(search.noise_floor, _BLURRED * largest))


def _chirality(direct_gap: DirectGap, point: Array, longest: float) -> int | None:
    """Return the Chern number on an ellipsoid around a node, along whose axes the gap is about the same."""
    if direct_gap.dimension < 3:
        return 0
    softest = direct_gap.axes(point, np.inf, longest)
    rise = max(direct_gap.gaps(point + np.vstack([softest, -softest])).min(), CLOSED)
    return chern_number(direct_gap, point, direct_gap.axes(point, rise, longest))
