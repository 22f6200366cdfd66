"""The bands of a collinear magnet as one set of spinors, each with spin up or down, and as a set for each spin."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .bloch import Overlaps, Projections
from .errors import InputError
from .numerics.linalg import Array


def joined_overlaps(channels: Sequence[Overlaps], order: Array) -> Overlaps:
    """Return the overlaps of some bands of both spins.

    :param order: their indices at each k-point, among those of spin up followed by those of spin down.
    """
    up, down = channels
    size = up.num_bands
    both = np.zeros((*up.matrices.shape[:2], 2 * size, 2 * size), dtype=complex)
    both[..., :size, :size], both[..., size:, size:] = up.matrices, down.matrices
    energies = np.hstack([np.asarray(up.energies), np.asarray(down.energies)])
    return replace(_taken(replace(up, matrices=both, energies=energies), order), spinors=True, collinear=True)


def joined_projections(channels: Sequence[Projections], order: Array) -> Projections:
    """Return the projections of those bands, on each orbital with spin up and then down."""
    up, down = channels
    points, size, count = up.matrices.shape
    both = np.zeros((points, 2 * size, 2 * count), dtype=complex)
    both[:, :size, ::2], both[:, size:, 1::2] = up.matrices, down.matrices
    labels = tuple(label for label in up.labels for _ in range(2))
    matrices = np.take_along_axis(both, order[..., None], axis=1)
    return Projections(matrices, up.centres.repeat(2, axis=0), labels, np.diag([1.0, -1.0] * count))


class SpinChannel:
    """The bands and the orbitals of one spin, +1 or -1.

    :ivar bands: their indices at each k-point, and ``orbitals`` those of the orbitals.
    """

    def __init__(self, overlaps: Overlaps, projections: Projections, spin: int) -> None:
        signs = np.asarray(projections.spin).diagonal().real
        own = spin * (abs(projections.matrices) ** 2 @ signs) > 0
        if np.ptp(own.sum(axis=1)):
            raise InputError('the number of bands of one spin changes with k, so the spins cross: choose other bands')
        self.bands, self.orbitals = np.nonzero(own)[1].reshape(len(own), -1), np.flatnonzero(spin * signs > 0)
        self.overlaps = replace(_taken(overlaps, self.bands), spinors=False, collinear=False)
        self.projections = Projections(
            np.take_along_axis(projections.matrices[..., self.orbitals], self.bands[..., None], axis=1),
            projections.centres[self.orbitals],
            tuple(projections.labels[index] for index in self.orbitals),
        )


def _taken(overlaps: Overlaps, bands: Array) -> Overlaps:
    """Return the overlaps of the ``bands`` with these indices at each k-point."""
    rows = np.take_along_axis(overlaps.matrices, bands[:, None, :, None], axis=2)
    matrices = np.take_along_axis(rows, bands[overlaps.mesh.ahead][:, :, None], axis=3)
    energies = None if overlaps.energies is None else np.take_along_axis(overlaps.energies, bands, axis=1)
    return replace(overlaps, matrices=matrices, energies=energies)
