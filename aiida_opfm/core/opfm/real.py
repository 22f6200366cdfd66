"""Real trial functions, for bands without spin that time reversal leaves in place.

Combinations of real orbitals are real if W is. A minimisation of the spread keeps a real start real, in Wannier90 as
here, and so H(R) comes out real. The spread does not depend on a function's phase, so a search does not find them.
"""

import numpy as np
import scipy

from ..bloch import Overlaps, Projections
from ..numerics.linalg import Array, dagger, polar, strongest_tree
from .trial import TrialSpace

#: The test of time reversal takes at most about this many k-points, and allows a relative error of `_ASYMMETRY`.
_SAMPLE, _ASYMMETRY = 100, 0.01


def orbital_phases(overlaps: Overlaps, projections: Projections) -> Array | None:
    """Return the factor that makes each orbital real, or ``None`` if there are none, or time reversal is broken.

    With real orbitals X(k,b) = A(k)† m(k,b) A(k+b) has X(-k-b,b) = X(k,b)ᵀ, in any gauge of the bands.
    """
    mesh, home = overlaps.mesh, projections.matrices
    shift = 2 * mesh.kpoints[0] * mesh.shape
    if overlaps.spinors or abs(shift - np.rint(shift)).max() > 1e-6:
        return None
    opposite = mesh.index(-mesh.points - np.rint(shift).astype(int))
    products, norm = np.zeros((projections.num_orbitals,) * 2, dtype=complex), 0.0
    for point in range(0, len(mesh), len(mesh) // _SAMPLE + 1):
        for step, ahead in enumerate(mesh.ahead[point]):
            there = dagger(home[point]) @ overlaps.matrices[point, step] @ home[ahead]
            back = dagger(home[opposite[ahead]]) @ overlaps.matrices[opposite[ahead], step] @ home[opposite[point]]
            products += there * dagger(back)
            norm += (np.linalg.norm(there) ** 2 + np.linalg.norm(back) ** 2) / 2
    squares = np.ones(len(products), dtype=complex)
    for start, end in strongest_tree(abs(products)):
        squares[end] = squares[start] * np.exp(-1j * np.angle(products[start, end]))
    mismatch = 2 * (1 - (squares.conj() @ products @ squares).real / norm)
    return np.sqrt(squares) if mismatch < _ASYMMETRY**2 else None


def real_weights(space: TrialSpace, weights: Array, phases: Array) -> Array:
    """Return the W of the real functions that lie nearest to those of ``weights``.

    :param phases: from `orbital_phases`.
    """
    phases = phases[space.orbitals.orbitals, None]
    conjugate = phases**2 * weights.conj()
    # The conjugates of the functions are mixtures C of the functions, and so the mixtures √C are real.
    mixing = (dagger(polar(space.project(weights))) @ polar(space.project(conjugate))).mean(axis=0, dtype=complex)
    return phases * polar((phases.conj() * (weights @ _square_root(polar(mixing + mixing.T)))).real)


def _square_root(unitary: Array) -> Array:
    """Return a root whose branch cut is far from every eigenvalue, so that it mixes no more than the matrix does."""
    diagonal, vectors = scipy.linalg.schur(unitary, output='complex')
    angles = np.angle(diagonal.diagonal())
    ordered = np.sort(angles)
    cut = ordered[np.diff(ordered, append=ordered[0] + 2 * np.pi).argmax()]
    return (vectors * np.exp(0.5j * np.where(angles > cut, angles - 2 * np.pi, angles))) @ dagger(vectors)
