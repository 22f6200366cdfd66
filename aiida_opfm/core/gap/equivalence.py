"""Which k-points of a model have the same band edges, as its energies show and whatever its orbitals are."""

import itertools

import numpy as np

from ..numerics.linalg import Array
from ..symmetry.crystals import GROUP_TOLERANCE
from ..symmetry.space_group import IDENTITY, SpaceGroup
from .direct_gap import WINDOW, DirectGap

#: A rotation is a symmetry if it changes the bands by less than this share of the model's width in energy.
_SYMMETRIC = 1e-4
#: A symmetry of the atoms that is broken by more than this, in eV, is broken on purpose.
_ON_PURPOSE = 0.02
_SAMPLES = 6


def lattice_rotations(direct_gap: DirectGap) -> Array:
    """Return the rotations that keep the reciprocal lattice, as integer matrices in the basis `DirectGap.vectors`."""
    dimension, vectors = direct_gap.dimension, direct_gap.vectors
    matrices = np.array(list(itertools.product((0, 1, -1), repeat=dimension**2))).reshape(-1, dimension, dimension)
    metric = vectors @ vectors.T
    strains = abs(matrices @ metric @ matrices.swapaxes(1, 2) - metric).max(axis=(1, 2))
    return matrices[strains < 1e-3 * metric.diagonal().min()]


def edge_symmetries(direct_gap: DirectGap) -> Array:
    """Return those of the `lattice_rotations` that keep the bands near the gap."""
    rotations, vectors = lattice_rotations(direct_gap), direct_gap.vectors
    samples = _samples(direct_gap.dimension)
    changes = _changes(direct_gap, samples @ vectors, samples @ rotations @ vectors, WINDOW)
    width = np.ptp(direct_gap.model.hamiltonian.energies(direct_gap.reduced(samples @ vectors)))
    return rotations[changes <= _SYMMETRIC * width]


def asymmetry(direct_gap: DirectGap) -> float:
    """Return by how many eV the band edges miss those symmetries of the atoms, and of time, that they nearly have.

    That is the noise of a model that was fitted or rounded. It can open a gap that the symmetry would keep closed.
    """
    crystal = direct_gap.model.crystal
    group = direct_gap.model.symmetry or (SpaceGroup.of_crystal(crystal, GROUP_TOLERANCE) if crystal.symbols else None)
    rotations = np.array([IDENTITY, -IDENTITY]) if group is None else np.unique(group.on_kpoints, axis=0)
    points = _samples(direct_gap.dimension) @ direct_gap.vectors
    images = direct_gap.points(direct_gap.reduced(points) @ rotations)
    changes = _changes(direct_gap, points, images, 1)
    return float(changes[changes < _ON_PURPOSE].max())


def _samples(dimension: int) -> Array:
    return np.random.default_rng(0).random((_SAMPLES, dimension))


def _changes(direct_gap: DirectGap, points: Array, images: Array, count: int) -> Array:
    """Return the largest change of ``count`` bands on each side of the gap, from the points to each set of images."""
    levels = direct_gap.edges(images.reshape(-1, direct_gap.dimension), count).reshape(len(images), len(points), -1)
    return abs(levels - direct_gap.edges(points, count)).max(axis=(1, 2))
