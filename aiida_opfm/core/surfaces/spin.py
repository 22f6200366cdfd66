"""The two spins of each orbital, and time reversal."""

import numpy as np

from ..model.tight_binding import TightBindingModel
from ..numerics.linalg import Array

#: The unit matrix, σx, σy and σz.
PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
#: The two spins of an orbital are at most this share of the cube root of the cell's volume apart.
_SAME_PLACE = 0.1
#: Time reversal is plainly not iσy K if that changes H(k) by more than this share of the width of its spectrum.
_MISMATCH = 0.02
#: Kramers pairs are split, on average, by less than this share of that width.
_PAIRED = 0.005
_SAMPLE = np.array([[0.137, 0.291, 0.413], [0.419, -0.173, 0.067], [-0.311, 0.043, 0.229], [0.031, 0.457, -0.359]])


def spin_order(model: TightBindingModel) -> tuple[Array | None, str | None]:
    """Return the order of the orbitals in which each spin up is followed by its spin down, or else why there is none.

    The partner of the n-th orbital with spin up is the n-th with spin down.
    """
    if model.spins is None:
        return None, 'the model does not say which spin each orbital has'
    up, down = np.flatnonzero(model.spins > 0), np.flatnonzero(model.spins < 0)
    reach = _SAME_PLACE * abs(np.linalg.det(model.crystal.cell)) ** (1 / 3)
    if len(up) != len(down) or np.linalg.norm(model.centres[up] - model.centres[down], axis=1).max() > reach:
        return None, 'the orbitals do not come in pairs of spin up and spin down at one place'
    order = np.column_stack([up, down]).ravel()
    forward, backward = model.hamiltonian.energies(_SAMPLE), model.hamiltonian.energies(-_SAMPLE)
    width, at_gamma = np.ptp(forward), model.hamiltonian.energies(np.zeros((1, 3)))[0]
    splitting = max(abs(forward - backward).mean(), np.diff(at_gamma)[::2].mean())
    if len(up) > 1 and splitting < _PAIRED * width and reversal_error(model, order) > _MISMATCH * width:
        return None, 'the bands have Kramers pairs, but time reversal does not take each spin up to its spin down'
    return order, None


def reversal_error(model: TightBindingModel, order: Array | None) -> float:
    """Return the largest ‖T H(k) T⁻¹ − H(−k)‖ on a few k-points, in eV: T is iσy K, or K with no ``order`` of spins."""
    forward, backward = model.hamiltonian.at(_SAMPLE).conj(), model.hamiltonian.at(-_SAMPLE)
    if order is not None:
        flip = np.kron(np.eye(len(order) // 2), PAULI[2])
        forward, backward = flip @ forward[:, order][:, :, order] @ flip, backward[:, order][:, :, order]
    return float(np.linalg.norm(forward - backward, 2, axis=(1, 2)).max())
