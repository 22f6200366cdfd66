"""The same bands, computed twice: the unitary matrices that take one set of states to the other."""

import numpy as np
import scipy

from ..bloch import Overlaps
from ..errors import InputError
from ..numerics.linalg import Array, dagger, polar

#: Two runs of pw.x can mix states that are this many eV apart.
_MIXED = 0.02
#: Overlaps are the same up to the first relative error, and belong to the same bands up to the second.
_SAME, _SAME_BANDS = 1e-4, 0.03


def in_new_states(gauge: Array, stored: Overlaps, new: Overlaps) -> Array:
    """Return V·``gauge``, where the ``stored`` states are the ``new`` ones times V(k).

    Then m_new(k,b) V(k+b) = V(k) m_stored(k,b). Those equations are linear, and fix V up to a phase for all k-points.
    States that the gauge does not use play no part: the last bands of a model need not be the same in two runs.
    """
    mesh, used = stored.mesh, np.linalg.norm(gauge, axis=2) > 1e-6
    linked = used[:, None, :, None] & used[mesh.ahead][:, :, None]
    before, after = ((one.matrices * linked).astype(np.complex64).swapaxes(0, 1) for one in (stored, new))
    if np.linalg.norm(after - before) < _SAME * np.linalg.norm(before):
        return gauge
    energies = np.asarray(stored.energies)
    free = (abs(energies[:, :, None] - energies[:, None]) < _MIXED) & used[:, :, None] & used[:, None]

    def misfits(matrices: Array) -> Array:
        return after @ matrices[mesh.ahead.T] - matrices @ before

    def as_matrices(values: Array) -> Array:
        matrices = np.zeros(free.shape, dtype=np.complex64)
        matrices[free] = values.ravel()
        return matrices

    def normal(values: Array) -> Array:
        errors = misfits(as_matrices(values))
        ahead = (dagger(after) @ errors)[np.arange(len(errors))[:, None], mesh.behind.T]
        return (ahead - errors @ dagger(before)).sum(axis=0)[free]

    size = int(free.sum())
    operator = scipy.sparse.linalg.LinearOperator((size, size), normal, dtype=np.complex64)
    start = np.random.default_rng(0).normal(size=(size, 2)) @ [1, 1j]
    solution = scipy.sparse.linalg.eigsh(
        operator, 1, sigma=None, which='SA', v0=start, ncv=min(size - 1, 60), tol=1e-2
    )[1]
    unitary = polar(as_matrices(solution * np.sqrt(size)) + ~used[..., None] * np.eye(used.shape[1]))
    if (error := np.linalg.norm(misfits(unitary * used[:, None])) / np.linalg.norm(before)) > _SAME_BANDS:
        raise InputError(
            f'the overlaps of these states differ from the stored ones by {error:.0%}, so they are other bands: '
            'launch the structure again, with --real-space'
        )
    return unitary @ gauge
