"""Models with known surfaces, and the textbook iteration."""

import numpy as np

from aiida_opfm.core import Crystal
from aiida_opfm.core.model.hamiltonian import hermitian
from aiida_opfm.core.model.tight_binding import TightBindingModel

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def weyl(node=0.19):
    """H = sin x σx + sin y σy + (2 + cos z₀ − cos x − cos y − cos z) σz, with nodes at (0, 0, ±``node``)."""
    x, y, z = PAULI
    terms = [((0, 0, 0), (1 + np.cos(2 * np.pi * node) / 2) * z), ((0, 0, 1), -z / 2)]
    terms += [((1, 0, 0), x / 2j - z / 2), ((0, 1, 0), y / 2j - z / 2)]
    crystal = Crystal(np.eye(3), ('X',), np.zeros((1, 3)))
    return TightBindingModel(crystal, hermitian(terms), np.zeros((2, 3)), ('a', 'b'), 1)


def lopez_sancho(blocks, z, depth=1, tolerance=1e-8):
    """Return −Im tr G/π over ``depth`` layers at the top and the bottom, given H_l = ⟨0|H|l⟩ for l = 0, 1, ...

    M. P. López Sancho, J. M. López Sancho and J. Rubio, J. Phys. F 15, 851 (1985), on the thinnest principal layer.
    """
    size, count = len(blocks[0]), max(len(blocks) - 1, depth)

    def hopping(rise):
        if abs(rise) >= len(blocks):
            return np.zeros((size, size))
        return blocks[rise] if rise >= 0 else blocks[-rise].conj().T

    own, up = (np.block([[hopping(j - i + far) for j in range(count)] for i in range(count)]) for far in (0, count))
    found = []
    for energy in np.atleast_1d(z):
        top = bottom = bulk = energy * np.eye(len(own)) - own
        alpha, beta = up, up.conj().T
        while abs(alpha).max() * abs(beta).max() > tolerance:
            green = np.linalg.inv(bulk)
            alpha_g, beta_g = alpha @ green, beta @ green
            above, below = alpha_g @ beta, beta_g @ alpha
            top, bottom, bulk = top - below, bottom - above, bulk - above - below
            alpha, beta = alpha_g @ alpha, beta_g @ beta
        outer = np.linalg.inv(top).diagonal()[-depth * size :], np.linalg.inv(bottom).diagonal()[: depth * size]
        found.append(-np.sum(outer, axis=1).imag / np.pi)
    return np.transpose(found)
