"""Where the bands of a model touch: at points, each with its chirality, or along lines."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ..lattice.mesh import tidy_kpoint
from ..model.tight_binding import TightBindingModel
from ..numerics.descent import descend
from ..numerics.linalg import Array, dagger
from ..numerics.threads import serial_blas
from ..tolerances import TOLERANCES
from .direct_gap import CLOSED, DirectGap
from .equivalence import lattice_rotations
from .search import GapSearch, is_among

#: A nodal line pierces two successive spheres with these radii around any of its points, in units of the zone's size.
_RADII = np.array([0.02, 0.01, 0.005, 0.0025])
#: Where it does, the gap is less than this share of the largest on that sphere; or the second, within the noise.
_PIERCED, _BLURRED = 2e-3, 0.03
#: A node is looked for this far from the image of another, in units of the zone's size.
_ASTRAY = 0.02
#: The circles of latitude around a node, in the order in which they are tried.
_LATITUDES = (6, 12, 24, 48)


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
    on_line = [_on_line(direct_gap, partners[0], search) for partners in valleys]
    if all(on_line):
        return Touching((), any(on_line))
    isolated = [partners for partners, flag in zip(valleys, on_line, strict=True) if not flag]
    points = _with_all_partners(direct_gap, isolated, closed, search.noise_floor)
    touching = Touching(_nodes(direct_gap, points, *itertools.compress(valleys, on_line)), any(on_line))
    # Noise opens a line unevenly, and leaves points on it that are no nodes of their own.
    return Touching((), line=True) if touching.line and not touching.balanced else touching


def nodes_among(model: TightBindingModel, kpoints: Array, closed: float) -> tuple[Node, ...]:
    """Return the nodes at those reduced ``kpoints`` at which the gap is below ``closed`` eV."""
    direct_gap = DirectGap(model)
    points = direct_gap.points(kpoints)
    return _nodes(direct_gap, points[direct_gap.gaps(points) < closed])


def _nodes(direct_gap: DirectGap, points: Array, *others: Array) -> tuple[Node, ...]:
    """Return the nodes at the points. The bands also touch at the ``others``, which no ellipsoid may enclose."""
    every, nodes = np.vstack([points, *others]), []
    for point, edges in zip(points, direct_gap.edges(points), strict=True):
        distances = np.linalg.norm(direct_gap.shortest(every - point), axis=1)
        room = distances[distances > 1e-9].min(initial=np.inf)
        chirality = _chirality(direct_gap, point, 0.4 * room) if direct_gap.dimension == 3 else 0
        nodes.append(Node(tidy_kpoint(direct_gap.reduced(point)), float(edges.mean()), chirality))
    return tuple(nodes)


def _with_all_partners(direct_gap: DirectGap, valleys: list[Array], closed: float, noise_floor: float) -> Array:
    """Return the nodes at the points of the ``valleys`` and near their images under the rotations of the lattice.

    A model from a mesh that lacks some of the crystal's symmetry has that symmetry only roughly. Its nodes then lie a
    little off their places, and the search has not counted all of them as partners.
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


def _on_line(direct_gap: DirectGap, point: Array, search: GapSearch) -> bool:
    """Return whether the bands go on touching as one leaves a point in the right direction."""
    if direct_gap.dimension == 1:
        return False
    directions = np.random.default_rng(0).normal(size=(32, direct_gap.dimension))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    radii = _RADII * direct_gap.size
    gaps = np.array([direct_gap.gaps(point + radius * directions) for radius in radii])
    starts, radii = directions[gaps.argsort(axis=1)[:, :2].ravel()], radii.repeat(2)

    def on_spheres(vectors: Array, which: Array) -> tuple[Array, Array]:
        lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
        units = vectors / lengths
        values, gradients = direct_gap.squared_gaps(point + radii[which, None] * units)
        tangential = gradients - units * (gradients * units).sum(axis=1, keepdims=True)
        return values, tangential * radii[which, None] / lengths

    floor = search.resolution / 100
    least = np.sqrt(descend(on_spheres, starts, np.full(len(starts), 0.3), floor**2)[1]).reshape(-1, 2).min(axis=1)
    pierced = least < np.minimum(search.resolution, _PIERCED * gaps.max(axis=1) + 2 * floor)
    # Only far from the point is a line that noise has opened told apart from the soft direction of a node.
    pierced[:2] |= least[:2] < np.minimum(search.noise_floor, _BLURRED * gaps[:2].max(axis=1))
    return bool((pierced[1:] & pierced[:-1]).any())


def _chirality(direct_gap: DirectGap, point: Array, room: float) -> int | None:
    """Return the Chern number on an ellipsoid around a node, on which the gap is about the same everywhere."""
    longest = min(room, 0.01 * direct_gap.size)
    softest = direct_gap.axes(point, np.inf, longest)
    axes = direct_gap.axes(point, max(direct_gap.gaps(point + np.vstack([softest, -softest])).min(), CLOSED), longest)
    for count in _LATITUDES:
        polar, azimuth = np.meshgrid(np.arange(count + 1), np.arange(2 * count), indexing='ij')
        polar, azimuth = np.pi * polar / count, np.pi * azimuth / count
        sphere = np.stack([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)], axis=-1)
        rings = [direct_gap.occupied_states(point + ring @ axes) for ring in sphere]
        east = np.array([np.linalg.det(dagger(ring) @ np.roll(ring, -1, axis=0)) for ring in rings])
        south = np.array([np.linalg.det(dagger(rings[row]) @ rings[row + 1]) for row in range(count)])
        fluxes = -np.angle(south * east[1:] * np.roll(south, -1, axis=1).conj() * east[:-1].conj())
        if abs(fluxes).max() < TOLERANCES.flux and min(abs(east).min(), abs(south).min()) > 0.5:
            return round(np.sign(np.linalg.det(axes)) * fluxes.sum() / (2 * np.pi))
    return None
