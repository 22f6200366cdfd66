"""The space that a model spans at each k-point, and its functions in that space. There are two ways to choose it."""

from dataclasses import dataclass, replace

import numpy as np

from ..bands import DEGENERATE, multiplet_means
from ..bloch import Overlaps
from ..numerics.linalg import Array, dagger
from ..wannier.disentangle import Windows, disentangle
from ..wannier.position import berry_connection
from .orbitals import ModelOrbitals

#: States with less weight than this on the orbitals are left out.
_LEAST_PROJECTABILITY = 0.01
#: The bands stop improving long before Ω_I has converged.
_TOLERANCE, _ITERATIONS = 1e-5, 30
#: A subspace has lost an orbital if its projection has a singular value below this. It is then pulled towards them.
_LOST, _PULL = 0.03, 0.1


@dataclass(frozen=True, eq=False)
class Subspace:
    """A model on the mesh.

    :param matrices: H(k), shape (k, orbitals, orbitals).
    :param gauge: the functions as mixtures of the bands, shape (k, bands, orbitals).
    :param least: the least singular value of the orbitals' projection on the space.
    :param beyond: the overlap of each orbital with what the bands lack of each function, if they lack anything.
    """

    matrices: Array
    gauge: Array
    least: float
    beyond: Array | None = None

    def connection(self, overlaps: Overlaps, orbitals: ModelOrbitals, centres: Array) -> Array:
        """Return the `berry_connection`. What the bands lack of a function counts as sitting on the orbitals' atoms."""
        if self.beyond is None:
            return berry_connection(overlaps, self.gauge, centres)
        mesh, projections = overlaps.mesh, orbitals.projections
        within = dagger(projections.matrices) @ self.gauge * orbitals.orthonormal[:, None]
        whole, links = within + self.beyond, []
        for step, bvector in enumerate(mesh.bvectors):
            phases, ahead = np.exp(-1j * projections.centres @ bvector)[:, None], mesh.ahead[:, step]
            lacking = dagger(whole) @ (phases * whole[ahead]) - dagger(within) @ (phases * within[ahead])
            links.append(overlaps.rotated(self.gauge, step) + lacking)
        identity = np.broadcast_to(np.eye(len(centres)), self.matrices.shape)
        return berry_connection(replace(overlaps, matrices=np.stack(links, axis=1)), identity, centres)


def windows_of(energies: Array, weights: Array, size: int, energy: float, projectability: float) -> Windows:
    """Return the windows of two thresholds, narrowed or widened where they would hold no subspace of this size."""
    complete = energies < energies[:, -1:] - DEGENERATE  # The last band may have cut a multiplet.
    highest = multiplet_means(energies, energies)[:, min(size, energies.shape[1] - 1)].min() - DEGENERATE
    low = multiplet_means(energies, energies) < min(energy, highest)
    frozen = low | (complete & (weights > projectability))
    frozen = np.where(frozen.sum(axis=1, keepdims=True) > size, low, frozen)
    allowed = frozen | (complete & (weights > _LEAST_PROJECTABILITY))
    for wider in (complete, np.ones_like(complete)):
        allowed = np.where(allowed.sum(axis=1, keepdims=True) < size, frozen | wider, allowed)
    return Windows(frozen, allowed)


def disentangled(overlaps: Overlaps, orbitals: ModelOrbitals, windows: Windows) -> Subspace:
    """Return a smooth subspace of the bands that keeps hold of the orbitals.

    Where the bands hold little of an orbital, the smoothest subspace can drop it. Its function then follows the noise,
    and breaks the crystal's symmetry and time reversal.
    """
    trial = orbitals.projections.matrices
    for pull in (0.0, _PULL):
        basis = disentangle(overlaps, trial, windows, _TOLERANCE, _ITERATIONS, pull).point
        if (least := _least_singular_value(dagger(basis) @ trial)) > _LOST:
            break
    gauge = basis @ orbitals.gauge(dagger(basis) @ trial)
    return Subspace(dagger(gauge) @ (np.asarray(overlaps.energies)[..., None] * gauge), gauge, least)


def projected(energies: Array, orbitals: ModelOrbitals, frozen: Array) -> Subspace:
    """Return the space of the ``frozen`` states and of the orbitals' remainder, whether or not the bands hold that.

    In a layer of light atoms, the states of the vacuum push the antibonding orbitals far above the computed bands. What
    is missing of the pseudo-atomic orbitals has the overlap matrix 1 - A†A. Its root stands for further bands, whose
    energy is that up to which the bands are complete.
    """
    trial, size = orbitals.projections.matrices, orbitals.projections.num_orbitals
    atomic = trial * orbitals.orthonormal
    weights, vectors = np.linalg.eigh(np.diag(orbitals.orthonormal) - dagger(atomic) @ atomic)
    missing = (vectors * np.sqrt(weights.clip(0))[:, None]) @ dagger(vectors) * orbitals.orthonormal
    whole, padding = orbitals.gauge(np.concatenate([trial, missing], axis=1)), ((0, 0), (0, size))
    kept = np.pad(frozen, padding)[..., None]
    left, values, right = np.linalg.svd(whole * ~kept, full_matrices=False)
    values *= np.arange(size) < size - kept.sum(axis=1)
    inside = whole * kept + (left * values[:, None]) @ right
    gauge = orbitals.gauge(inside)
    levels = np.pad(energies, padding, constant_values=np.inf).clip(max=energies[:, -1].min())
    matrices = dagger(gauge) @ (levels[..., None] * gauge)
    return Subspace(matrices, gauge[:, :-size], _least_singular_value(inside), dagger(missing) @ gauge[:, -size:])


def _least_singular_value(matrices: Array) -> float:
    return float(np.linalg.svd(matrices, compute_uv=False).min())
