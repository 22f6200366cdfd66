"""Shorter hoppings, at the price of the bands that lie far above the gap.

Between the points of the mesh a model is wrong by the hoppings that reach beyond the mesh's supercell. Many of those
come from its upper bands, which the disentanglement has pieced together and nobody needs. So H(k) may change by any
matrix D(k) among the states above an energy ε₀, and D minimises

    Σ_R w(R) |H(R) + D(R)|² + mean over k of Σ_ij |D_ij(k)|² / √((ε_i - ε₀)(ε_j - ε₀)),

where w rises steeply towards the boundary of the supercell. On the mesh, the states below ε₀ and their energies stay
exactly as they are, and so does the gauge. Both terms have every symmetry of the crystal and its mesh.
"""

from collections.abc import Iterator

import numpy as np
import scipy

from ..lattice.crystal import near_images
from ..lattice.mesh import KMesh
from ..numerics.linalg import Array, dagger, inner

#: w is a strength times this power of a hopping's length, over the radius of the largest sphere in the supercell.
_POWER = 12
#: The strength of each round in 1/eV, and its steps of conjugate gradients.
_STRENGTHS, _STEPS = (30.0, 300.0, 1000.0, 1000.0), 40
#: No band comes down by more than this share of its height above ε₀.
_DESCENT = 0.8
#: A residual whose square is below this is rounding.
_EXHAUSTED = 1e-16


def shortened(mesh: KMesh, centres: Array, matrices: Array, lowest: float) -> Iterator[Array]:
    """Yield H(k) on the mesh with ever shorter hoppings. On a coarse mesh they are real, and the result is worse.

    :param centres: those of the orbitals, in Å.
    :param lowest: ε₀ in eV.
    """
    original, states = np.linalg.eigh(matrices)
    free = original > lowest
    if not (any(mesh.periodic) and free.any()):
        return
    energies, floor = original, original - _DESCENT * (original - lowest) * free
    penalty = _penalty(mesh, centres)
    for strength in _STRENGTHS:
        compliance = (states * np.sqrt(energies - floor)[:, None]) @ dagger(states)
        change = _best_change(mesh, strength * penalty, compliance.astype(np.complex64), matrices)
        energies, states = np.linalg.eigh(matrices + change)
        energies = np.where(free, np.maximum(energies, floor), original)
        matrices = (states * energies[:, None]) @ dagger(states)
        yield matrices


def _penalty(mesh: KMesh, centres: Array) -> Array:
    """Return w at unit strength for each lattice point of the supercell and each pair of orbitals."""
    sites, site = np.unique(centres.round(6) + 0, axis=0, return_inverse=True)
    cells = np.indices(mesh.shape).reshape(3, -1).T @ mesh.cell
    vectors = cells[:, None, None] + sites - sites[:, None]
    lengths = near_images(vectors.reshape(-1, 3), mesh.cell * np.array(mesh.shape)[:, None], mesh.periodic)[1]
    radius = np.sort(lengths[0])[1] / 2
    reach = np.minimum(lengths.min(axis=1) / radius, 1).reshape(*mesh.shape, len(sites), len(sites))
    return (reach**_POWER).astype(np.float32)[..., site, :][..., site]


def _best_change(mesh: KMesh, penalty: Array, compliance: Array, matrices: Array) -> Array:
    """Return D by conjugate gradients in single precision, with r → c r c for the ``compliance`` c as preconditioner.

    Its inverse is the second term of the cost. It is never formed: ``pulled`` is its product with the direction.
    """

    def penalized(values: Array) -> Array:
        hoppings = scipy.fft.fftn(values[mesh.grid], axes=(0, 1, 2), overwrite_x=True)
        hoppings *= penalty
        return scipy.fft.ifftn(hoppings, axes=(0, 1, 2), overwrite_x=True)[tuple((mesh.points % mesh.shape).T)]

    residual = -penalized(matrices).astype(np.complex64)
    change, direction, pulled = (np.zeros_like(residual) for _ in range(3))
    previous = np.inf
    for _ in range(_STEPS):
        preconditioned = compliance @ residual @ compliance
        size = inner(residual, preconditioned)
        if size <= _EXHAUSTED:
            break
        direction, pulled = preconditioned + size / previous * direction, residual + size / previous * pulled
        response = pulled + penalized(direction)
        length = size / inner(direction, response)
        change += length * direction
        residual -= length * response
        previous = size
    return change
