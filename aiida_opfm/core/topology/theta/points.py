"""Points of the Brillouin zone that crowd where the occupied states turn quickly."""

from dataclasses import dataclass

import numpy as np

from ...numerics.cubature import Boxes
from ...numerics.linalg import Array, dagger
from .density import OccupiedStates

#: The most that a state may turn across the box that one point stands for, in rad.
_SAMPLE_ANGLE = 0.9
#: A point counts for a box if it is within this many widths of the centre, so that a peak refines both sides of a face.
_REACH = 0.6
#: A box narrower than this lies on a node, as far as rounding can tell.
_NARROWEST = 1e-9


@dataclass(frozen=True, eq=False)
class ZoneSample:
    """Reduced k-points, shape (k, 3), with their occupied states.

    :param projections: V†, shape (k, occupied, orbitals), in single precision.
    :param rates: the fastest that any occupied state turns towards the empty ones along each axis, in rad for a whole
        reciprocal vector, shape (k, 3). Its square is the largest eigenvalue of the non-Abelian quantum metric.
    :param complete: whether the points follow the states everywhere. If not, they were too few or the bands touch.
    """

    kpoints: Array
    projections: Array
    rates: Array
    complete: bool


def sample_zone(states: OccupiedStates, valleys: Array, shape: Array, limit: int) -> ZoneSample:
    """Return the valleys, the mesh of this ``shape``, and the centres of its boxes' halves wherever these are too wide.

    The valleys count for the boxes that they lie in, so the points close in on each of them.
    """
    boxes = Boxes.regular(shape, -0.5 / shape)
    kpoints = [np.vstack([valleys, boxes.centres])]
    projections, rates = ([part] for part in _solve(states, kpoints[0]))
    at_valleys, at_centres = rates[0][: len(valleys)], rates[0][len(valleys) :]
    while True:
        angles = np.maximum(at_centres * boxes.widths, turning_angles(boxes, valleys, at_valleys))
        wide = angles.max(axis=1) > _SAMPLE_ANGLE
        boxes = boxes[wide].halves(angles[wide].argmax(axis=1))
        if not len(boxes) or sum(map(len, kpoints)) + len(boxes) > limit or boxes.widths.min() < _NARROWEST:
            return ZoneSample(np.vstack(kpoints), np.vstack(projections), np.vstack(rates), complete=not len(boxes))
        solved, at_centres = _solve(states, boxes.centres)
        kpoints.append(boxes.centres)
        projections.append(solved)
        rates.append(at_centres)


def resolving_boxes(boxes: Boxes, kpoints: Array, rates: Array, angle: float) -> Boxes:
    """Halve the boxes until none of the `turning_angles` is above ``angle``."""
    done = boxes[np.zeros(len(boxes), dtype=bool)]
    while len(boxes):
        angles = turning_angles(boxes, kpoints, rates)
        wide = angles.max(axis=1) > angle
        done, boxes = done + boxes[~wide], boxes[wide].halves(angles[wide].argmax(axis=1))
    return done


def _solve(states: OccupiedStates, kpoints: Array) -> tuple[Array, Array]:
    """Return the projections and the rates of `ZoneSample`."""
    positions = states.model.crystal.reciprocal @ states.model.centres.T
    projections, rates = [], []
    for chunk in states.chunks(kpoints[..., None]):
        occupied, empty, mixing = states.on(chunk)
        leaving = mixing - 1j * dagger(empty) @ (positions[:, None, :, None] * occupied)
        if leaving.shape[-2] > leaving.shape[-1]:
            leaving = dagger(leaving)
        projections.append(dagger(occupied))
        rates.append(np.sqrt(abs(np.linalg.eigvalsh(leaving @ dagger(leaving))[..., -1])).T)
    return np.vstack(projections), np.vstack(rates)


def turning_angles(boxes: Boxes, kpoints: Array, rates: Array) -> Array:
    """Return each box's widths times the highest rates among the points in or next to it, in rad, shape (boxes, 3)."""
    fastest = np.zeros((len(boxes), 3))
    length = max(200_000 // max(len(kpoints), 1), 1)
    for start in range(0, len(boxes), length):
        offsets = kpoints - boxes.centres[start : start + length, None]
        inside = abs(offsets - np.rint(offsets)) <= _REACH * boxes.widths[start : start + length, None]
        box, point = np.nonzero(inside.all(axis=-1))
        np.maximum.at(fastest, start + box, rates[point])
    return fastest * boxes.widths
