"""The least direct gap of a model, anywhere in the zone.

A mesh is halved again and again wherever the bands are fast enough to come closer, between its points, than the least
gap so far. The local minima of every such mesh then descend to the bottoms of their valleys.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ..model.tight_binding import TightBindingModel
from ..numerics.linalg import Array
from ..numerics.threads import serial_blas
from ..tolerances import TOLERANCES
from .direct_gap import DirectGap
from .edges import find_edges
from .equivalence import asymmetry, edge_symmetries

#: The points along each side of the first mesh, by dimension. Multiples of six hold the corners of hexagonal zones.
_FIRST_MESH = {1: 192, 2: 48, 3: 18}
_HALVINGS = 7
#: A point is looked at more closely if the gap could fall below this share of the least one so far,
_NARROWER = 0.7
#: with this margin on the estimate, which leaves out the curvature of the bands.
_MARGIN = 1.5
#: The most points of one mesh that are looked at more closely, and the most that start a descent.
_REFINED, _STARTS = 120, 40
#: Of the valleys in which the gap stays open, this many guide the meshes of the invariants.
_OPEN_VALLEYS = 12
#: The gaps of partners differ by no more than this share, apart from the noise.
_EQUAL = 0.01
#: Even in a model with no noise, levels closer than this many eV touch.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Valley:
    """A local minimum of the direct gap.

    :param kpoints: where it is, followed by its symmetry partners, in reduced coordinates, shape (partners, 3).
    :param gap: in eV.
    :param energy: the middle of that gap, in eV.
    """

    kpoints: Array
    gap: float
    energy: float


@dataclass(frozen=True, eq=False)
class GapSearch:
    """What the search has found.

    :param valleys: those that symmetry does not relate, narrowest first.
    :param overlap: how far the occupied bands reach into the empty ones, in eV. It is negative in an insulator.
    :param noise: by how many eV the model misses symmetries that it nearly has.
    :param bound: a proven lower bound on the gap in eV, if `prove_gap` has found one.
    """

    valleys: tuple[Valley, ...]
    overlap: float
    noise: float
    bound: float | None = None

    @property
    def noise_floor(self) -> float:
        """The energy in eV below which a feature of the gap may be due to the noise."""
        return _noise_floor(self.noise)

    @property
    def resolution(self) -> float:
        """The gap in eV below which the bands of this model touch."""
        return min(self.noise_floor, TOLERANCES.touching)

    @property
    def shows_metal(self) -> bool:
        """Whether the bands overlap by so much that a crystal with them is a metal."""
        return self.overlap > TOLERANCES.metal_overlap

    @property
    def closed(self) -> tuple[Valley, ...]:
        """The valleys in which the bands touch."""
        return tuple(valley for valley in self.valleys if valley.gap < self.resolution)

    @property
    def kpoints(self) -> Array:
        """The reduced k-points of the closed valleys and of the narrowest open ones, with their partners."""
        return np.vstack([valley.kpoints for valley in self.valleys[: len(self.closed) + _OPEN_VALLEYS]])


@serial_blas
def find_gap(model: TightBindingModel, effort: int = 1) -> GapSearch:
    """Return the valleys of the gap above the occupied bands, for a model that is periodic in some direction.

    :param effort: a factor on the numbers of points that are refined and that start a descent.
    """
    direct_gap = DirectGap(model)
    rotations, noise = edge_symmetries(direct_gap), asymmetry(direct_gap)
    starts, spacings = _starts(direct_gap, rotations, effort)
    # On a point of high symmetry the gradient vanishes, also where the gap has a saddle.
    nudges = 0.02 * spacings[:, None] * np.random.default_rng(0).normal(size=starts.shape)
    points, gaps = direct_gap.minima(starts + nudges, spacings / 2)
    before = direct_gap.gaps(starts)
    unmoved = before <= gaps + np.minimum(noise, 1e-3 * gaps) + 1e-12
    points, gaps = np.where(unmoved[:, None], starts, points), np.where(unmoved, before, gaps)
    valleys = _valleys(direct_gap, rotations, points[gaps.argsort(kind='stable')], _noise_floor(noise))
    return GapSearch(valleys, -find_edges(model, np.array([valley.kpoints[0] for valley in valleys])).gap, noise)


def with_more_valleys(direct_gap: DirectGap, search: GapSearch, starts: Array, spacings: Array) -> GapSearch:
    """Return the search with the valleys that descents from some more points lead to."""
    points, gaps = direct_gap.minima(starts, spacings / 2)
    points = np.vstack([direct_gap.points(np.array([valley.kpoints[0] for valley in search.valleys])), points])
    # Of two minima that are one, the known one stays, lest it leave its point of high symmetry.
    gaps = np.r_[[(1 - 1e-4) * valley.gap for valley in search.valleys], gaps]
    valleys = _valleys(direct_gap, edge_symmetries(direct_gap), points[gaps.argsort(kind='stable')], search.noise_floor)
    valleys = tuple(sorted(valleys, key=lambda valley: valley.gap))
    return replace(search, valleys=valleys, overlap=max(search.overlap, -valleys[0].gap))


def _noise_floor(noise: float) -> float:
    return max(3 * noise, _ROUNDING)


def _starts(direct_gap: DirectGap, rotations: Array, effort: int) -> tuple[Array, Array]:
    """Return the points to descend from, and the spacing of the mesh that each comes from."""
    dimension, size = direct_gap.dimension, _FIRST_MESH[direct_gap.dimension]
    most_starts, most_refined = effort * _STARTS, effort * _REFINED
    around = np.array(list(itertools.product((-1, 0, 1), repeat=dimension)))
    labels = np.unique(_labels(np.indices((size,) * dimension).reshape(dimension, -1).T, size, rotations))
    starts, spacings, least = [], [], np.inf
    for halving in range(_HALVINGS + 1):
        indices = np.stack(np.unravel_index(labels, (size,) * dimension), axis=1)
        steps = direct_gap.vectors / size
        edges, distances, approaches = direct_gap.approaches(indices @ steps, steps / 2)
        gaps = edges[:, 1] - edges[:, 0]
        least = min(least, gaps.min())
        # How many boxes away the bands could meet. It stays below 1 around a node, and doubles each time elsewhere.
        boxes_to_node = (distances / (approaches + 1e-12)).min(axis=1)
        promising = (distances - _MARGIN * approaches).min(axis=1) < _NARROWER * least

        neighbours = _labels(indices[:, None] + around, size, rotations)
        places = np.minimum(np.searchsorted(labels, neighbours), len(labels) - 1)
        lowest = gaps <= np.where(labels[places] == neighbours, gaps[places], np.inf).min(axis=1)
        chosen = _best(lowest & (promising | (halving == 0)), gaps, boxes_to_node, most_starts)
        starts.append(indices[chosen] @ steps)
        spacings.append(np.full(len(chosen), direct_gap.size / size))

        # Beside a minimum of the mesh the slopes vanish, and say nothing about a pair of nodes just around it.
        closer = _best(promising | (lowest & (halving < 2)), gaps, boxes_to_node, most_refined)
        if not len(closer):
            break
        size *= 2
        labels = np.unique(_labels(2 * indices[closer, None] + around, size, rotations))
    return np.vstack(starts), np.concatenate(spacings)


def _labels(indices: Array, size: int, rotations: Array) -> Array:
    """Return for each point of a mesh a number that it shares with its symmetry partners."""
    weights = size ** np.arange(indices.shape[-1])[::-1]
    return np.min([indices @ rotation % size @ weights for rotation in rotations], axis=0)


def _best(eligible: Array, gaps: Array, boxes_to_node: Array, count: int) -> Array:
    """Return the indices of ``count`` eligible points at most: the narrowest gaps and the steepest, in equal parts."""
    indices = np.flatnonzero(eligible)
    ranks = np.minimum(gaps[indices].argsort().argsort(), boxes_to_node[indices].argsort().argsort())
    return indices[ranks.argsort(kind='stable')[:count]]


def _valleys(direct_gap: DirectGap, rotations: Array, minima: Array, noise_floor: float) -> tuple[Valley, ...]:
    """Return each valley once, with its partners, from minima in the order of their gaps.

    A term that is too small to show at other points can make all of the gap in a valley. So an image is a partner only
    if it has the same gap, and any other leads to a valley of its own.
    """
    turns = np.linalg.inv(direct_gap.vectors) @ rotations @ direct_gap.vectors
    valleys, unequal = _distinct(direct_gap, turns, minima, noise_floor)
    if not len(unequal):
        return valleys
    points = np.vstack([minima, direct_gap.minima(unequal, 0.01 * direct_gap.size)[0]])
    return _distinct(direct_gap, turns, points[direct_gap.gaps(points).argsort(kind='stable')], noise_floor)[0]


def _distinct(
    direct_gap: DirectGap, turns: Array, minima: Array, noise_floor: float
) -> tuple[tuple[Valley, ...], Array]:
    """Return the valleys, and those of their images under the Cartesian ``turns`` that have other gaps."""
    valleys: list[Valley] = []
    known = unequal = np.empty((0, direct_gap.dimension))
    for point, (below, above) in zip(minima, direct_gap.edges(minima), strict=True):
        gap, images = float(above - below), point[None]
        if is_among(direct_gap, point, known, gap + noise_floor):
            continue
        for image in point @ turns:
            if not is_among(direct_gap, image, images, gap + noise_floor):
                images = np.vstack([images, image])
        equal = abs(direct_gap.gaps(images) - gap) <= max(noise_floor, TOLERANCES.touching) + _EQUAL * gap
        known, unequal = np.vstack([known, images[equal]]), np.vstack([unequal, images[~equal]])
        valleys.append(Valley(direct_gap.reduced(images[equal]), gap, float(above + below) / 2))
    return tuple(valleys), unequal


def is_among(direct_gap: DirectGap, point: Array, others: Array, level: float) -> bool:
    """Return whether the nearest of the other minima is close by, with no gap much above ``level`` on the way there."""
    if not len(others):
        return False
    moves = direct_gap.shortest(others - point)
    distances = np.linalg.norm(moves, axis=1) / direct_gap.size
    if not 1e-5 < distances.min() < 0.02:
        return bool(distances.min() <= 1e-5)
    # The way may bend, as the floor of the valley around a node of higher charge does.
    move = moves[distances.argmin()]
    return bool(direct_gap.passes(point + np.outer([0.3, 0.5, 0.7], move), move, 1.02 * level).max() <= 1.02 * level)
