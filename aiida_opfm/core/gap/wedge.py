"""The irreducible part of the zone: those points that are nearer to one point than any of their images is."""

import itertools

import numpy as np

from ..errors import InputError
from ..numerics.linalg import Array
from .direct_gap import DirectGap

#: A direction that no rotation keeps. Any other would do: one that a rotation keeps only gives a larger wedge.
_INSIDE = np.array([0.83, 0.47, 0.19])


class Wedge:
    """A convex region that holds an image of every k-point, in the basis `DirectGap.vectors`.

    Of the images of a point under a group and the lattice, take the shortest ones, and of those the furthest along some
    direction. That one obeys all the inequalities here, in any metric that the group keeps.

    :param rotations: a group of integer matrices that act on reduced k-points as ``k @ matrix``, or ``None``.
    :ivar reach: the region lies within ± these coordinates.
    """

    def __init__(self, direct_gap: DirectGap, rotations: Array | None) -> None:
        dimension, basis = direct_gap.dimension, direct_gap.reduced(direct_gap.vectors)
        self.reach, self._normals, self._heights = np.full(dimension, 0.5), np.empty((0, dimension)), np.empty(0)
        if rotations is None:
            return
        group = np.unique(np.rint(basis @ rotations @ np.linalg.pinv(basis)).astype(int), axis=0)
        if not np.array_equal(np.unique(np.vstack(group[:, None] @ group), axis=0), group):
            raise InputError('the rotations for the proof of the gap are not a group')
        if len(group) == 1:
            return
        vectors = group @ direct_gap.vectors / direct_gap.size
        metric = (vectors @ vectors.swapaxes(1, 2)).mean(axis=0)
        steps = np.array(list(itertools.product((0, -1, 1), repeat=dimension)))[1:]
        self.reach = abs(np.linalg.inv(metric)) @ metric.diagonal() / 2
        self._normals = np.vstack([steps @ metric, (group - np.eye(dimension)) @ metric @ _INSIDE[:dimension]])
        self._heights = np.r_[(steps @ metric * steps).sum(axis=1) / 2, np.zeros(len(group))]

    def meets(self, centres: Array, sides: Array) -> Array:
        """Return for each box whether it may hold a point of the region: no inequality fails at all of its corners."""
        least = centres @ self._normals.T - abs(self._normals) @ sides / 2
        return np.asarray((least <= self._heights + 1e-12).all(axis=1))
