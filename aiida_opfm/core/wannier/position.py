"""The position operator between Wannier functions, by finite differences as in Wannier90."""

import numpy as np

from ..bloch import Overlaps
from ..numerics.linalg import Array, dagger


def berry_connection(overlaps: Overlaps, gauge: Array, centres: Array) -> Array:
    """Return A(k) = i⟨u_m|∇u_n⟩ in Å, shape (3, k, N, N), whose Fourier coefficients are ⟨0 m|r|R n⟩.

    Its diagonal is that of Marzari and Vanderbilt, and the rest is equation 44 of Wang, Yates, Souza and Vanderbilt,
    Phys. Rev. B 74, 195118, made Hermitian.

    :param gauge: shape (k, bands, N).
    :param centres: those of the functions, roughly. They fix the branch of the logarithm.
    """
    mesh, own = overlaps.mesh, np.arange(len(centres))
    connection = np.zeros((3, len(mesh), len(centres), len(centres)), dtype=complex)
    # A step across a vacuum is long, and would give a layer in the middle of its cell the wrong sign.
    heights = centres.mean(axis=0) @ np.linalg.inv(mesh.cell) * np.logical_not(mesh.periodic)
    for step, (weight, bvector) in enumerate(zip(mesh.weights, mesh.bvectors, strict=True)):
        links, turns = overlaps.rotated(gauge, step), centres @ bvector
        phases = np.angle(links[:, own, own] * np.exp(1j * turns)) - turns
        links *= np.exp(2j * np.pi * mesh.steps[step] @ heights)
        links[:, own, own] = 1j * phases
        connection += 0.5j * weight * bvector[:, None, None, None] * (links - dagger(links[mesh.behind[:, step]]))
    return connection
