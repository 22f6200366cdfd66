"""Which k-points of a model have the same band edges, as its energies show and whatever its orbitals are."""

import itertools

import numpy as np
import spglib

from ..numerics.linalg import Array
from ..symmetry.crystals import GROUP_TOLERANCE, ask_spglib, for_spglib
from .direct_gap import WINDOW, Landscape

#: A rotation is a symmetry if it changes the bands by less than this share of the model's width in energy.
_SYMMETRIC = 1e-4
#: A symmetry of the atoms that is broken by more than this, in eV, is broken on purpose.
_ON_PURPOSE = 0.02
_SAMPLES = 6


def lattice_rotations(landscape: Landscape) -> Array:
    """Return the rotations that keep the reciprocal lattice, as integer matrices in the basis `Landscape.vectors`."""
    dimension, vectors = landscape.dimension, landscape.vectors
    matrices = np.array(list(itertools.product((0, 1, -1), repeat=dimension**2))).reshape(-1, dimension, dimension)
    metric = vectors @ vectors.T
    strains = abs(matrices @ metric @ matrices.swapaxes(1, 2) - metric).max(axis=(1, 2))
    return matrices[strains < 1e-3 * metric.diagonal().min()]


def edge_symmetries(landscape: Landscape) -> Array:
    """Return those of the `lattice_rotations` that keep the bands near the gap."""
    rotations, vectors = lattice_rotations(landscape), landscape.vectors
    samples = _samples(landscape.dimension)
    changes = _changes(landscape, samples @ vectors, samples @ rotations @ vectors, WINDOW)
    width = np.ptp(landscape.model.hamiltonian.energies(landscape.reduced(samples @ vectors)))
    return rotations[changes <= _SYMMETRIC * width]


def asymmetry(landscape: Landscape) -> float:
    """Return by how many eV the band edges miss those symmetries of the atoms, and of time, that they nearly have.

    That is the noise of a model that was fitted or rounded. It can open a gap that the symmetry would keep closed.
    """
    crystal = landscape.model.crystal
    found = ask_spglib(spglib.get_symmetry, for_spglib(crystal), symprec=GROUP_TOLERANCE) if crystal.symbols else None
    rotations = np.eye(3)[None] if found is None else np.unique(found['rotations'], axis=0)
    periodic = np.array(crystal.pbc)
    rotations = rotations[~rotations[:, periodic[:, None] != periodic].any(axis=1)]
    points = _samples(landscape.dimension) @ landscape.vectors
    images = landscape.points(landscape.reduced(points) @ np.concatenate([rotations, -rotations]))
    changes = _changes(landscape, points, images, 1)
    return float(changes[changes < _ON_PURPOSE].max())


def _samples(dimension: int) -> Array:
    return np.random.default_rng(0).random((_SAMPLES, dimension))


def _changes(landscape: Landscape, points: Array, images: Array, count: int) -> Array:
    """Return the largest change of ``count`` bands on each side of the gap, from the points to each set of images."""
    levels = landscape.edges(images.reshape(-1, landscape.dimension), count).reshape(len(images), len(points), -1)
    return abs(levels - landscape.edges(points, count)).max(axis=(1, 2))
