"""The least direct gap of a model, anywhere in the zone.

A mesh is halved again and again wherever the bands are fast enough to come closer, between its points, than the least
gap so far. The local minima of every such mesh then descend to the bottoms of their valleys.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ..model.tight_binding import TightBindingModel
from ..numerics.linalg import Array
from ..numerics.threads import serial_blas
from ..tolerances import TOLERANCES
from .direct_gap import DirectGap
from .equivalence import asymmetry, edge_symmetries

#: The points along each side of the first mesh, by dimension. Multiples of six hold the corners of hexagonal zones.
_FIRST_MESH = {1: 192, 2: 48, 3: 18}
_HALVINGS = 7
#: A model with more orbitals than this gets fewer points, as each costs the cube of its size.
_LARGE = 80
#: A point is looked at more closely if the gap could fall below this share of the least one so far,
_NARROWER = 0.7
#: with this margin on the estimate, which leaves out the curvature of the bands.
_MARGIN = 1.5
#: The most points of one mesh that are looked at more closely, and the most that start a descent.
_REFINED, _STARTS = 120, 40
#: Of the valleys in which the gap stays open, this many are kept.
_OPEN_VALLEYS = 12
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
    """

    valleys: tuple[Valley, ...]
    overlap: float
    noise: float

    @property
    def noise_floor(self) -> float:
        """The energy in eV below which a feature of the gap may be due to the noise."""
        return _noise_floor(self.noise)

    @property
    def resolution(self) -> float:
        """The gap in eV below which the bands of this model touch."""
        return min(self.noise_floor, TOLERANCES.touching)

    @property
    def closed(self) -> tuple[Valley, ...]:
        """The valleys in which the bands touch."""
        return tuple(valley for valley in self.valleys if valley.gap < self.resolution)

    @property
    def kpoints(self) -> Array:
        """The reduced k-points of all valleys and their partners."""
        return np.vstack([valley.kpoints for valley in self.valleys])


@serial_blas
def find_gap(model: TightBindingModel, effort: int = 1) -> GapSearch:
    """Return the valleys of the gap above the occupied bands, for a model that is periodic in some direction.

    :param effort: a factor on the numbers of points that are refined and that start a descent.
    """
    direct_gap = DirectGap(model)
    rotations, noise = edge_symmetries(direct_gap), asymmetry(direct_gap)
    starts, spacings, overlap = _starts(direct_gap, rotations, effort)
    # On a point of high symmetry the gradient vanishes, also where the gap has a saddle.
    nudges = 0.02 * spacings[:, None] * np.random.default_rng(0).normal(size=starts.shape)
    points, gaps = direct_gap.minima(starts + nudges, spacings / 2)
    before = direct_gap.gaps(starts)
    unmoved = before <= gaps + np.minimum(noise, 1e-3 * gaps) + 1e-12
    points, gaps = np.where(unmoved[:, None], starts, points), np.where(unmoved, before, gaps)
    valleys = _valleys(direct_gap, rotations, points[gaps.argsort(kind='stable')], _noise_floor(noise))
    return GapSearch(valleys, overlap, noise)


def _noise_floor(noise: float) -> float:
    return max(3 * noise, _ROUNDING)


def _starts(direct_gap: DirectGap, rotations: Array, effort: int) -> tuple[Array, Array, float]:
    """Return the points to descend from, the spacing of the mesh that each comes from, and the overlap of the bands."""
    dimension, share = direct_gap.dimension, min(_LARGE / len(direct_gap.model.centres), 1)
    size = 6 * math.ceil(share * _FIRST_MESH[dimension] / 6)
    most_starts, most_refined = (effort * max(round(share**2 * count), 4) for count in (_STARTS, _REFINED))
    around = np.array(list(itertools.product((-1, 0, 1), repeat=dimension)))
    labels = np.unique(_labels(np.indices((size,) * dimension).reshape(dimension, -1).T, size, rotations))
    starts, spacings, least, top, bottom = [], [], np.inf, -np.inf, np.inf
    for halving in range(_HALVINGS + 1):
        indices = np.stack(np.unravel_index(labels, (size,) * dimension), axis=1)
        steps = direct_gap.vectors / size
        edges, distances, approaches = direct_gap.approaches(indices @ steps, steps / 2)
        gaps = edges[:, 1] - edges[:, 0]
        least, top, bottom = min(least, gaps.min()), max(top, edges[:, 0].max()), min(bottom, edges[:, 1].min())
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
    return np.vstack(starts), np.concatenate(spacings), float(top - bottom)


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
    """Return each valley once, with its partners, from minima in the order of their gaps."""
    valleys: list[Valley] = []
    known, still_open = np.empty((0, direct_gap.dimension)), _OPEN_VALLEYS
    for point, (below, above) in zip(minima, direct_gap.edges(minima), strict=True):
        if not still_open:
            break
        if is_among(direct_gap, point, known, above - below + noise_floor):
            continue
        partners = point[None]
        for image in point @ np.linalg.inv(direct_gap.vectors) @ rotations @ direct_gap.vectors:
            if not is_among(direct_gap, image, partners, above - below + noise_floor):
                partners = np.vstack([partners, image])
        known = np.vstack([known, partners])
        valleys.append(Valley(direct_gap.reduced(partners), float(above - below), float(above + below) / 2))
        still_open -= above - below >= min(noise_floor, TOLERANCES.touching)
    return tuple(valleys)


def is_among(direct_gap: DirectGap, point: Array, others: Array, level: float) -> bool:
    """Return whether the nearest of the other minima is close by, with no gap much above ``level`` on the way there."""
    if not len(others):
        return False
    moves = direct_gap.shortest(others - point)
    distances = np.linalg.norm(moves, axis=1) / direct_gap.size
    if not 1e-5 < distances.min() < 0.02:
        return bool(distances.min() <= 1e-5)
    return bool(direct_gap.gaps(point + np.outer([0.3, 0.5, 0.7], moves[distances.argmin()])).max() < 1.02 * level)
