"""The atomic orbitals on which the states are projected."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from ase.data import atomic_numbers

from ..errors import InputError
from ..lattice.crystal import Crystal
from ..numerics.linalg import Array
from ..symmetry.harmonics import SHELL_NAMES, real_harmonics

_D_BLOCK = (*range(21, 31), *range(39, 49), *range(57, 81), *range(89, 113))
_F_BLOCK = (*range(58, 72), *range(90, 104))
#: The spacing, in 1/Å, at which a Bessel transform is tabulated.
_TABLE_STEP = 0.08


@dataclass(frozen=True, eq=False)
class Radial:
    """The radial part of the orbitals χ(r)/r Y_lm. Its norm plays no part.

    :param momentum: l.
    :param radii: r in Å, ascending, shape (r,).
    :param values: χ(r), shape (r,).
    """

    momentum: int
    radii: Array
    values: Array

    def __post_init__(self) -> None:
        if not 0 <= self.momentum < len(SHELL_NAMES):
            raise InputError(f'there are no orbitals with l = {self.momentum}, only s, p, d and f')

    def transform(self, largest: float) -> 'scipy.interpolate.CubicSpline':
        """Return f(q) = ∫ r χ(r) j_l(q r) dr for q up to ``largest``, in 1/Å, with ∫ χ² dr = 1."""
        lengths = np.arange(0, largest + 3 * _TABLE_STEP, _TABLE_STEP)
        integrands = scipy.special.spherical_jn(self.momentum, lengths[:, None] * self.radii) * self.radii * self.values
        norm = np.sqrt(np.trapezoid(self.values**2, self.radii))
        return scipy.interpolate.CubicSpline(lengths, np.trapezoid(integrands, self.radii) / norm)


@dataclass(frozen=True, eq=False)
class Shell:
    """The 2l + 1 orbitals of one radial function on one atom.

    :param atom: the index of the atom, from 0.
    """

    atom: int
    radial: Radial

    @property
    def size(self) -> int:
        """The number of orbitals for one spin."""
        return 2 * self.radial.momentum + 1


class BlochSums:
    """Shells in plane waves: φ(q) = 4π/√V (-i)^l Y_lm(q/|q|) f(|q|) exp(-i q·τ), for q = k + G and an atom at τ."""

    def __init__(self, crystal: Crystal, shells: Sequence[Shell]) -> None:
        self._crystal, self._shells = crystal, shells
        self._largest = 0.0  # The tables of f reach this far, and grow when a k-point needs more.
        self._transforms: dict[Radial, scipy.interpolate.CubicSpline] = {}

    def coefficients(self, vectors: Array) -> Array:
        """Return φ at the Cartesian ``vectors`` q, shape (orbitals for one spin, q)."""
        lengths = np.linalg.norm(vectors, axis=1)
        if lengths.max() >= self._largest:
            self._largest = 1.1 * lengths.max() + 1
            radials = {shell.radial for shell in self._shells}
            self._transforms = {radial: radial.transform(self._largest) for radial in radials}
        directions = vectors / np.maximum(lengths, 1e-12)[:, None]
        centred = {
            radial: (-1j) ** radial.momentum * transform(lengths) * real_harmonics(radial.momentum, directions)
            for radial, transform in self._transforms.items()
        }
        norm = 4 * np.pi / np.sqrt(abs(np.linalg.det(self._crystal.cell)))
        phases = norm * np.exp(-1j * (self._crystal.positions @ vectors.T))
        return np.concatenate([centred[shell.radial] * phases[shell.atom] for shell in self._shells])


def hydrogenic_radial(momentum: int, decay: float = 1.0) -> Radial:
    """Return the nodeless χ(r) = r exp(-α r), which Wannier90 defines for every l, with α = ``decay`` in 1/Å."""
    radii = np.linspace(0, 1, 800) ** 2 * 15 / decay
    return Radial(momentum, radii, radii * np.exp(-decay * radii))


def valence_momenta(symbol: str, electrons: float) -> range:
    """Return the l that can hold an atom's valence ``electrons``: s and p, and d and f where it has them."""
    number = atomic_numbers[symbol]
    if number in _F_BLOCK:
        return range(4)
    return range(3 if number in _D_BLOCK or electrons > 10 else 2)
