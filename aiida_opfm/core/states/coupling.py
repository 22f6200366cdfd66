"""Spin-orbit coupling, added to states that were computed without it.

A fully relativistic norm-conserving pseudopotential has projectors β with l, j and a strength D. The projector on
j = l ± 1/2 is (j + 1/2 ± L·σ)/(2l + 1), so its nonlocal part is exactly a scalar potential, plus

    V_so = Σ_β ± D/(2l + 1) Σ_mm' |β Y_lm⟩ (L·σ)_mm' ⟨β Y_lm'| = B† Λ B.

With P = ⟨B|ψ⟩ for the computed states of the scalar potential, the spinors are the eigenvectors of ε + P† T P.
T = Λ would be the second variation of Koelling and Harmon, J. Phys. C 10, 3107, which needs very many bands for Bi or
Pb. So the bands that were not computed are folded in as free electrons: T = (1 + Λ G)⁻¹ Λ, with G = B Q g Q B†, where
Q projects the computed states out, and g is the inverse of a plane wave's energy above the gap.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from ase.units import Bohr, Rydberg

from ..bands import DEGENERATE, merged_order
from ..lattice.crystal import Crystal
from ..numerics.linalg import Array, dagger
from ..symmetry.harmonics import angular_momentum
from ..symmetry.magnetism import polar_angles
from ..symmetry.space_group import PAULI, SpaceGroup
from .shells import BlochSums, Radial, Shell
from .waves import ComputedStates, MixedWaves, Waves

#: A plane wave is taken to lie its kinetic energy above the gap, and at least this many eV.
_LEAST_DISTANCE = Rydberg


@dataclass(frozen=True, eq=False)
class Projector:
    """One term D |β⟩⟨β| of a fully relativistic pseudopotential.

    :param total: j.
    :param strength: D in eV, for a normalised β.
    """

    radial: Radial
    total: float
    strength: float


class SpinOrbit:
    """V_so of a crystal.

    :param projectors: those of each atom.
    :param axis: the Cartesian direction of spin up. It matters only if the two spins have different states.
    """

    def __init__(
        self, crystal: Crystal, projectors: Sequence[Sequence[Projector]], axis: Sequence[float] = (0, 0, 1)
    ) -> None:
        terms = [(atom, one) for atom, own in enumerate(projectors) for one in own if one.radial.momentum]
        self._crystal = crystal
        self._sums = BlochSums(crystal, [Shell(atom, one.radial) for atom, one in terms])
        self.axis, self._spins = np.array(axis) / np.linalg.norm(axis), spin_axes(axis)
        weighted = [_weighted(projector) for _, projector in terms]
        #: Λ, with all the projectors for spin up before those for spin down.
        self._strengths = sum(
            np.kron(spin, scipy.linalg.block_diag(np.zeros((0, 0)), *(block[number] for block in weighted)))
            for number, spin in enumerate(dagger(self._spins) @ PAULI @ self._spins)
        )

    def solve(self, channels: Sequence[tuple[Array, Waves]]) -> tuple[Array, Array]:
        """Return the ascending energies at one k-point, and the spinors as mixtures of the computed states.

        The last computed band may cut a multiplet, and a part of one would break the symmetry. So the highest level is
        counted among the bands that were not computed, and its states are returned as they are.

        :param channels: the energies and the states of both spins; or those of spin up, and then those of spin down.
        :return: the mixtures have the shape (spinors, 2, computed states), with the components along z.
        """
        parts = [self._brackets(*channel) for channel in channels] if np.size(self._strengths) else []
        levels = np.concatenate([channels[0][0], channels[-1][0]])
        hamiltonian = np.diag(levels).astype(complex)
        if parts:
            brackets, green = (scipy.linalg.block_diag(*pair) for pair in zip(parts[0], parts[-1], strict=True))
            scattering = np.linalg.solve(np.eye(len(green)) + self._strengths @ green, self._strengths)
            hamiltonian += dagger(brackets) @ scattering @ brackets
        energies, vectors = np.linalg.eigh(hamiltonian)
        up, down = np.split(vectors.T, [len(channels[0][0])], axis=1)
        if len(channels) == 2:
            up, down = np.hstack([up, 0 * down]), np.hstack([0 * up, down])
        return energies, self._spins @ np.stack([up, down], axis=1)

    def _brackets(self, energies: Array, waves: Waves) -> tuple[Array, Array]:
        """Return P and G for one spin."""
        vectors = (waves.kpoint + waves.miller) @ self._crystal.reciprocal
        projectors, states = self._sums.coefficients(vectors), waves.coefficients[:, 0]
        brackets = projectors.conj() @ states.T
        brackets[:, _whole_multiplets(energies) :] = 0
        outside = projectors - brackets.conj() @ states
        distances = np.maximum(Rydberg * Bohr**2 * (vectors**2).sum(axis=1), _LEAST_DISTANCE)
        return brackets, (outside.conj() / distances) @ outside.T


def spin_axes(axis: Sequence[float]) -> Array:
    """Return the spinors along and against a direction, as columns."""
    polar, azimuth = polar_angles(axis)
    along, across = np.cos(polar / 2), np.sin(polar / 2) * np.exp(1j * azimuth)
    return np.array([[along, -across.conjugate()], [across, along]])


def _weighted(projector: Projector) -> Array:
    """Return ± D L/(2l + 1), shape (3, 2l + 1, 2l + 1)."""
    momentum = projector.radial.momentum
    return np.sign(projector.total - momentum) * projector.strength / (2 * momentum + 1) * angular_momentum(momentum)


def _whole_multiplets(energies: Array) -> int:
    """Return how many bands lie below the highest level."""
    return int(np.flatnonzero(np.diff(energies, prepend=-np.inf) > DEGENERATE)[-1])


def with_coupling(channels: Sequence[ComputedStates], coupling: SpinOrbit) -> ComputedStates:
    """Return the spinors of scalar states, or of the states of spin up and of spin down.

    The coupling ties the spins of a magnet to its lattice, and so leaves it fewer operations than its states had. Its
    spinors are solved at as many images of the computed points as those operations cannot reach.
    """
    first, cell = channels[0], channels[0].crystal.cell
    computed, group = range(first.energies.shape[1]), first.operations
    kept = group if len(channels) == 1 else group[_keep_axis(group, cell, coupling.axis)]
    origins = [(point, number) for point, kpoint in enumerate(first.kpoints) for number in _apart(kpoint, group, kept)]

    def scalar(point: int) -> list[Waves]:
        source, number = origins[point]
        parts = [channel.read(source, computed) for channel in channels]
        return [waves.image(group[number]) for waves in parts] if number else parts

    levels = np.array([channel.energies[[source for source, _ in origins]] for channel in channels])
    solutions = [
        coupling.solve(list(zip(levels[:, point], scalar(point), strict=True))) for point in range(len(origins))
    ]

    def read(point: int, bands: range) -> Waves:
        parts = scalar(point)
        coefficients = np.concatenate([waves.coefficients for waves in parts]) if parts[1:] else parts[0].coefficients
        return MixedWaves(parts[0].kpoint, parts[0].miller, coefficients, solutions[point][1]).of_bands(bands)

    kpoints = np.array([first.kpoints[source] @ group[number].on_kpoints for source, number in origins])
    energies = np.array([values for values, _ in solutions])[:, : merged_order(levels[[0, -1]]).shape[1]]
    return ComputedStates(first.crystal, kpoints, energies, kept.on_spinors(cell), read)


def _keep_axis(group: SpaceGroup, cell: Array, axis: Array) -> Array:
    """Return which operations leave a moment along the axis as it is."""
    return np.linalg.norm(group.on_moments(cell) @ axis - axis, axis=1) < 1e-5


def _apart(kpoint: Array, group: SpaceGroup, kept: SpaceGroup) -> list[int]:
    """Return the operations that give those images of a k-point which the ``kept`` ones do not relate."""
    images, matrices, found = kpoint @ group.on_kpoints, kept.on_kpoints, []
    left = np.ones(len(images), dtype=bool)
    while left.any():
        found.append(int(left.argmax()))
        offsets = images[:, None] - images[found[-1]] @ matrices
        left &= abs(offsets - np.rint(offsets)).max(axis=2).min(axis=1) > 1e-6
    return found
