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
from .direct_gap import CLOSED, Landscape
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
    landscape = Landscape(model)
    search = replace(search, noise=max(search.noise, confirmed))
    closed = max(search.resolution, 2 * confirmed)
    valleys = [landscape.points(valley.kpoints) for valley in search.valleys if valley.gap < closed]
    on_line = [_on_line(landscape, partners[0], search) for partners in valleys]
    if all(on_line):
        return Touching((), any(on_line))
    isolated = [partners for partners, flag in zip(valleys, on_line, strict=True) if not flag]
    points = _with_all_partners(landscape, isolated, closed, search.blur)
    every = np.vstack([points, *itertools.compress(valleys, on_line)])
    nodes = []
    for index, (point, edges) in enumerate(zip(points, landscape.edges(points), strict=True)):
        room = np.linalg.norm(landscape.shortest(np.delete(every, index, axis=0) - point), axis=1).min(initial=np.inf)
        chirality = _chirality(landscape, point, 0.4 * room) if landscape.dimension == 3 else 0
        nodes.append(Node(tidy_kpoint(landscape.reduced(point)), float(edges.mean()), chirality))
    touching = Touching(tuple(nodes), any(on_line))
    # Noise opens a line unevenly, and leaves points on it that are no nodes of their own.
    return Touching((), line=True) if touching.line and not touching.balanced else touching


def _with_all_partners(landscape: Landscape, valleys: list[Array], closed: float, blur: float) -> Array:
    """Return the nodes at the points of the ``valleys`` and near their images under the rotations of the lattice.

    A model from a mesh that lacks some of the crystal's symmetry has that symmetry only roughly. Its nodes then lie a
    little off their places, and the search has not counted all of them as partners.
    """
    vectors = landscape.vectors
    rotations = np.linalg.inv(vectors) @ lattice_rotations(landscape) @ vectors
    known, images = np.vstack(valleys), np.vstack([partners[0] @ rotations for partners in valleys])
    distances = np.linalg.norm(landscape.shortest(images[:, None] - known), axis=-1).min(axis=1)
    starts = np.vstack([known, images[distances > 1e-5 * landscape.size]])
    minima, gaps = landscape.minima(starts, 1e-4 * landscape.size)
    found = (gaps < closed) & (np.linalg.norm(minima - starts, axis=1) < _ASTRAY * landscape.size)
    found[: len(known)] = True
    points = np.empty((0, landscape.dimension))
    for point, gap in zip(minima[found], gaps[found], strict=True):
        if not is_among(landscape, point, points, gap + blur):
            points = np.vstack([points, point])
    return points


def _on_line(landscape: Landscape, point: Array, search: GapSearch) -> bool:
    """Return whether the bands go on touching as one leaves a point in the right direction."""
    if landscape.dimension == 1:
        return False
    directions = np.random.default_rng(0).normal(size=(32, landscape.dimension))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    radii = _RADII * landscape.size
    gaps = np.array([landscape.gaps(point + radius * directions) for radius in radii])
    starts, radii = directions[gaps.argsort(axis=1)[:, :2].ravel()], radii.repeat(2)

    def on_spheres(vectors: Array, which: Array) -> tuple[Array, Array]:
        lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
        units = vectors / lengths
        values, gradients = landscape.squared_gaps(point + radii[which, None] * units)
        tangential = gradients - units * (gradients * units).sum(axis=1, keepdims=True)
        return values, tangential * radii[which, None] / lengths

    floor = search.resolution / 100
    least = np.sqrt(descend(on_spheres, starts, np.full(len(starts), 0.3), floor**2)[1]).reshape(-1, 2).min(axis=1)
    pierced = least < np.minimum(search.resolution, _PIERCED * gaps.max(axis=1) + 2 * floor)
    # Only far from the point is a line that noise has opened told apart from the soft direction of a node.
    pierced[:2] |= least[:2] < np.minimum(search.blur, _BLURRED * gaps[:2].max(axis=1))
    return bool((pierced[1:] & pierced[:-1]).any())


def _chirality(landscape: Landscape, point: Array, room: float) -> int | None:
    """Return the Chern number on an ellipsoid around a node, on which the gap is about the same everywhere."""
    longest = min(room, 0.01 * landscape.size)
    softest = landscape.axes(point, np.inf, longest)
    axes = landscape.axes(point, max(landscape.gaps(point + np.vstack([softest, -softest])).min(), CLOSED), longest)
    for count in _LATITUDES:
        polar, azimuth = np.meshgrid(np.arange(count + 1), np.arange(2 * count), indexing='ij')
        polar, azimuth = np.pi * polar / count, np.pi * azimuth / count
        sphere = np.stack([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)], axis=-1)
        rings = [landscape.occupied_states(point + ring @ axes) for ring in sphere]
        east = np.array([np.linalg.det(dagger(ring) @ np.roll(ring, -1, axis=0)) for ring in rings])
        south = np.array([np.linalg.det(dagger(rings[row]) @ rings[row + 1]) for row in range(count)])
        fluxes = -np.angle(south * east[1:] * np.roll(south, -1, axis=1).conj() * east[:-1].conj())
        if abs(fluxes).max() < TOLERANCES.flux and min(abs(east).min(), abs(south).min()) > 0.5:
            return round(np.sign(np.linalg.det(axes)) * fluxes.sum() / (2 * np.pi))
    return None
