"""Real spherical harmonics, with the order and the signs of Wannier90."""

import functools

import numpy as np
import scipy

from ..numerics.linalg import Array

#: The names of the angular momenta for which there are harmonics.
SHELL_NAMES = 'spdf'


def real_harmonics(momentum: int, directions: Array) -> Array:
    """Return Y_lm at the unit vectors ``directions``, shape (2l + 1, directions), orthonormal on the sphere.

    The order is s; z, x, y; z², xz, yz, x²-y², xy; and z³, xz², yz², z(x²-y²), xyz, x(x²-3y²), y(3x²-y²).
    """
    x, y, z = directions.T
    if momentum == 0:
        rows = [np.ones_like(x)]
    elif momentum == 1:
        rows = [z, x, y]
    elif momentum == 2:
        rows = [(3 * z**2 - 1) / 2, 3**0.5 * x * z, 3**0.5 * y * z, 3**0.5 / 2 * (x**2 - y**2), 3**0.5 * x * y]
    else:
        rows = [
            z * (5 * z**2 - 3) / 2,
            (3 / 8) ** 0.5 * x * (5 * z**2 - 1),
            (3 / 8) ** 0.5 * y * (5 * z**2 - 1),
            15**0.5 / 2 * z * (x**2 - y**2),
            15**0.5 * x * y * z,
            (5 / 8) ** 0.5 * x * (x**2 - 3 * y**2),
            (5 / 8) ** 0.5 * y * (3 * x**2 - y**2),
        ]
    return np.sqrt((2 * momentum + 1) / (4 * np.pi)) * np.array(rows)


def harmonic_rotation(momentum: int, rotation: Array) -> Array:
    """Return W with Y_m(R⁻¹ r) = Σ_n Y_n(r) W_nm, for a Cartesian rotation R, proper or not."""
    # The relation is exact, so any directions that tell the harmonics apart determine it.
    directions = np.random.default_rng(0).normal(size=(32, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    plain, turned = real_harmonics(momentum, directions), real_harmonics(momentum, directions @ rotation)
    return np.linalg.lstsq(plain.T, turned.T)[0]


@functools.cache
def angular_momentum(momentum: int) -> Array:
    """Return L between the harmonics, in units of ħ, shape (3, 2l + 1, 2l + 1)."""
    # A turn by the angle a is exp(-i a L), and with a l < π its logarithm is unique.
    angle = 0.5
    turns = scipy.spatial.transform.Rotation.from_rotvec(angle * np.eye(3)).as_matrix()
    return np.array([1j / angle * scipy.linalg.logm(harmonic_rotation(momentum, turn)) for turn in turns])
