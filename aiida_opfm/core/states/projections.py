"""The projections of the states on Löwdin-orthogonalised atomic orbitals."""

from collections.abc import Sequence

import numpy as np

from ..bloch import Projections
from ..errors import InputError, SymmetryError
from ..lattice.crystal import Crystal
from ..model.orbitals import Orbitals, representation
from ..numerics.linalg import Array, dagger
from ..symmetry.harmonics import SHELL_NAMES
from ..symmetry.operator import Operator
from ..symmetry.space_group import SpaceGroup, map_sites
from .shells import BlochSums, Shell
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
    orbitals, sums = _orbitals_of(crystal, shells, states.spinors), BlochSums(crystal, shells)
    points, places = np.unique(sources.points, return_inverse=True)
    computed = np.array([_projections(states.read(point, bands), sums, crystal) for point in points])

    matrices = np.empty((len(places), *computed.shape[1:]), dtype=complex)
    for number in np.unique(sources.operations):
        operator, targets = (
            _operator(crystal, orbitals, states.operations[number : number + 1]),
            sources.operations == number,
        )
        matrices[targets] = dagger(
            operator.apply(states.kpoints[sources.points[targets]], dagger(computed[places[targets]]))
        )
    spin = None if orbitals.spins is None else np.diag(orbitals.spins.astype(float))
    return Projections(matrices, orbitals.centres, orbitals.labels, spin)


def _orbitals_of(crystal: Crystal, shells: Sequence[Shell], spinors: bool) -> Orbitals:
    rows = [(shell.atom, shell.radial.momentum, harmonic) for shell in shells for harmonic in range(shell.size)]
    atoms, momenta, harmonics = np.repeat(rows, 2 if spinors else 1, axis=0).T
    labels = tuple(f'{crystal.symbols[atom]} {SHELL_NAMES[one]}' for atom, one in zip(atoms, momenta, strict=True))
    spins = np.tile([1, -1], len(rows)) if spinors else None
    return Orbitals(crystal.positions[atoms], labels, spins, atoms, momenta, harmonics)


def _operator(crystal: Crystal, orbitals: Orbitals, operation: SpaceGroup) -> Operator:
    """Return U for a group of one operation."""
    site_map = next(map_sites(operation, crystal), None)
    if site_map is None or np.linalg.norm(site_map.misfits @ crystal.cell, axis=1).max() > _SAME_PLACE:
        raise SymmetryError(f'the rotation {operation.rotations[0].tolist()} does not map the atoms onto each other')
    if (operator := representation(orbitals, orbitals.atoms, site_map, crystal.cell)) is None:
        raise InputError('an atom lacks a shell that an equivalent atom has: give both the same shells')
    return operator


def _projections(waves: Waves, sums: BlochSums, crystal: Crystal) -> Array:
    """Return ⟨ψ|φ⟩ S^(-1/2) with S = ⟨φ|φ⟩, shape (bands, orbitals)."""
    orbitals = sums.coefficients((waves.kpoint + waves.miller) @ crystal.reciprocal)
    values, vectors = np.linalg.eigh(orbitals.conj() @ orbitals.T)
    if not values[0] > 1e-10 * values[-1]:
        raise InputError('the atomic orbitals are linearly dependent: use fewer shells, or a higher cutoff')
    orthogonal = waves.brackets(orbitals).conj() @ ((vectors / np.sqrt(values)) @ dagger(vectors))
    return orthogonal.swapaxes(1, 2).reshape(len(orthogonal), -1)
