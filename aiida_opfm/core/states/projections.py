"""The projections of the states on Löwdin-orthogonalised atomic orbitals."""

from collections.abc import Sequence

import numpy as np
import scipy

from ..bloch import Projections
from ..errors import InputError
from ..lattice.crystal import Crystal
from ..numerics.linalg import Array, dagger
from ..symmetry.harmonics import SHELL_NAMES, harmonic_rotation, real_harmonics
from ..symmetry.space_group import Operations, SymmetryError, cartesian
from .shells import Radial, Shell
from .sources import Sources
from .waves import ComputedStates, Waves

#: An operation takes an atom to another if it misses it by less than this, in Å.
_SAME_PLACE = 5e-3


def project(
    states: ComputedStates, sources: Sources, crystal: Crystal, shells: Sequence[Shell], bands: range
) -> Projections:
    """Return A(k) = ⟨ψ_k|φ_k⟩ on the whole mesh, for the orthogonalised Bloch sums φ_k of the ``shells``.

    The orbitals come shell by shell, in the order of `real_harmonics`, and for spinors each with spin up and then down.
    Only the computed points need plane waves: if g φ_k = φ_gk U, then gψ has the projections A U†, or A* U† if g
    reverses time.

    :param crystal: the atoms that the shells sit on, in the cell of the ``states``.
    """
    components = 2 if states.spinors else 1
    atoms = np.array([shell.atom for shell in shells for _ in range(components * shell.size)])
    orbitals = _BlochSums(crystal, shells)
    points, places = np.unique(sources.points, return_inverse=True)
    computed = np.array([orbitals.projections(states.read(point, bands)) for point in points])

    matrices = np.empty((len(places), *computed.shape[1:]), dtype=complex)
    for number in np.unique(sources.operations):
        operation, targets = states.operations[number], np.flatnonzero(sources.operations == number)
        mixing, cells = _orbital_images(crystal, shells, operation)
        kpoints = states.kpoints[sources.points[targets]] @ operation.on_kpoints
        moved = computed[places[targets]].conj() if operation.reversals else computed[places[targets]]
        moved *= np.exp(2j * np.pi * kpoints @ cells[atoms].T)[:, None, :]
        matrices[targets] = moved @ dagger(np.kron(mixing, operation.spins))

    names = [f'{crystal.symbols[shell.atom]} {SHELL_NAMES[shell.radial.momentum]}' for shell in shells]
    labels = tuple(name for name, shell in zip(names, shells, strict=True) for _ in range(components * shell.size))
    spin = np.diag(np.tile([1.0, -1.0], len(atoms) // 2)) if states.spinors else None
    return Projections(matrices, crystal.positions[atoms], labels, spin)


class _BlochSums:
    """The orbitals in plane waves: φ(q) ∝ (-i)^l Y_lm(q/|q|) f(|q|) exp(-i q·τ), for q = k + G and an atom at τ."""

    def __init__(self, crystal: Crystal, shells: Sequence[Shell]) -> None:
        self._crystal, self._shells = crystal, shells
        self._largest = 0.0  # The tables of f reach this far, and grow when a k-point needs more.
        self._transforms: dict[Radial, scipy.interpolate.CubicSpline] = {}

    def projections(self, waves: Waves) -> Array:
        """Return ⟨ψ|φ⟩ S^(-1/2) with S = ⟨φ|φ⟩, shape (bands, orbitals)."""
        orbitals = self._coefficients((waves.kpoint + waves.miller) @ self._crystal.reciprocal)
        values, vectors = np.linalg.eigh(orbitals.conj() @ orbitals.T)
        if not values[0] > 1e-10 * values[-1]:
            raise InputError('the atomic orbitals are linearly dependent: use fewer shells, or a higher cutoff')
        bands, components, size = waves.coefficients.shape
        plain = (waves.coefficients.reshape(-1, size) @ dagger(orbitals)).conj()
        orthogonal = plain @ (vectors / np.sqrt(values)) @ dagger(vectors)
        return orthogonal.reshape(bands, components, -1).swapaxes(1, 2).reshape(bands, -1)

    def _coefficients(self, vectors: Array) -> Array:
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
        phases = np.exp(-1j * (self._crystal.positions @ vectors.T))
        return np.concatenate([centred[shell.radial] * phases[shell.atom] for shell in self._shells])


def _orbital_images(crystal: Crystal, shells: Sequence[Shell], operation: Operations) -> tuple[Array, Array]:
    """Return how one operation mixes the orbitals of one spin, and the cell L into which it moves each atom.

    Then U is the product of that matrix, the operation's own on spin, and exp(-2πi gk·L).
    """
    offsets = (crystal.fractional @ operation.rotations.T + operation.translations)[:, None] - crystal.fractional
    misses = np.linalg.norm((offsets - np.rint(offsets)) @ crystal.cell, axis=-1)
    if misses.min(axis=1).max() > _SAME_PLACE:
        raise SymmetryError(f'the rotation {operation.rotations.tolist()} does not map the atoms onto each other')
    images = misses.argmin(axis=1)

    rotation = cartesian(operation.rotations, crystal.cell)
    blocks = {momentum: harmonic_rotation(momentum, rotation) for momentum in {s.radial.momentum for s in shells}}
    edges = np.cumsum([0, *(shell.size for shell in shells)])
    mixing = np.zeros((edges[-1], edges[-1]))
    for number, shell in enumerate(shells):
        image = _shell_on(images[shell.atom], shell.radial, shells)
        mixing[edges[image] : edges[image + 1], edges[number] : edges[number + 1]] = blocks[shell.radial.momentum]
    return mixing, np.rint(offsets[np.arange(len(images)), images])


def _shell_on(atom: int, radial: Radial, shells: Sequence[Shell]) -> int:
    """Return the index of the shell with this radial function on this atom."""
    for number, shell in enumerate(shells):
        if shell.atom == atom and shell.radial.equals(radial):
            return number
    raise InputError(f'atom {atom + 1} lacks a shell that an equivalent atom has: give both the same shells')
