"""A general tight-binding model."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..bands import direct_gap
from ..bloch import Overlaps, Projections
from ..errors import InputError
from ..lattice.crystal import Crystal
from ..lattice.mesh import KMesh, invariant_points
from ..numerics.limits import check_size
from ..numerics.linalg import Array, dagger
from ..symmetry.space_group import SpaceGroup
from .hamiltonian import Hamiltonian, batches
from .orbitals import Orbitals, orbitals_by_label

if TYPE_CHECKING:
    from ..topology.indices import Topology

#: Levels come in pairs if those of a pair are, on the whole, this much nearer to each other than the pairs are.
_PAIRED = 0.05


@dataclass(frozen=True, eq=False)
class TightBindingModel:
    """A Hamiltonian between orthonormal point-like orbitals, with its lowest bands occupied.

    >>> from aiida_opfm.models import haldane
    >>> haldane()
    <model of 2 bands, 1 occupied
     layer of A B, in a cell of 1, 1, 1 Å and 90°, 90°, 60°
     2 orbitals: 1 × A, 1 × B>

    :param crystal: the cell and sites. A 2D model has a third vector, with ``pbc = (True, True, False)``.
    :param hamiltonian: the hoppings.
    :param centres: the Cartesian position of each orbital in Å, shape (orbitals, 3).
    :param labels: a name for each orbital. Plots add up the orbitals that share one.
    :param occupied: the number of occupied bands.
    :param spins: ±1 for the spin of each orbital along z, if they have one.
    :param spinors: whether the orbitals are known to be spinors, although their ``spins`` may not be.
    :param notes: warnings about how the model's files were read.
    :param fermi_energy: in eV, if its run or its file gives one.
    :param error: for a run's model, η: how far its bands are from those of DFT in the mean, in eV.
    :param largest_error: η_max, the most by which they differ.
    :param time_reversal: true if a breaking of it is noise, and false if it is a magnet's. By default H decides.
    :ivar symmetry: the space group of the crystal that a run has fitted the model to. Any other model, or a changed
        copy of a run's, has ``None``, and is examined.
    """

    crystal: Crystal
    hamiltonian: Hamiltonian
    centres: Array
    labels: tuple[str, ...]
    occupied: int
    spins: Array | None = None
    spinors: bool = False
    notes: tuple[str, ...] = ()
    fermi_energy: float | None = None
    error: float | None = None
    largest_error: float | None = None
    time_reversal: bool | None = None
    symmetry: SpaceGroup | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        size = self.hamiltonian.hoppings.shape[-1]
        if self.centres.shape != (size, 3) or len(self.labels) != size:
            raise InputError(f'the model has {size} orbitals, but {len(self.centres)} centres: give one for each')
        if not isinstance(self.occupied, int | np.integer):
            raise InputError(f'a model cannot have {self.occupied!r} occupied bands: give a whole number')
        if not 0 < self.occupied < size:
            raise InputError(
                f'a model of {size} bands cannot have {self.occupied} occupied: choose at least one, and leave one '
                'empty. With all of them occupied, its orbitals are its Wannier functions, and show no topology'
            )
        if not (np.isfinite(self.hamiltonian.hoppings).all() and np.isfinite(self.centres).all()):
            raise InputError('the hoppings and centres of the model must be finite numbers')
        matrices = self.hamiltonian.at(np.array([[0.0, 0.0, 0.0], [0.137, 0.291, 0.413]]))
        if abs(matrices - dagger(matrices)).max() > 1e-4 * max(abs(matrices).max(), 1.0):
            raise InputError('the model is not Hermitian: each hopping at R needs its conjugate at -R')

    def __repr__(self) -> str:
        spinors = ' spinor' * (self.spinors or self.spins is not None)
        lines = [f'model of {len(self.labels)}{spinors} bands, {self.occupied} occupied']
        lines += [repr(part)[1:-1] for part in (self.crystal, self.orbitals)]
        if self.fermi_energy is not None:
            lines[0] += f', with the Fermi level at {self.fermi_energy:.3f} eV'
        if self.error is not None and self.largest_error is not None:
            lines.append(f'error {1000 * self.error:.1f} meV, at most {1000 * self.largest_error:.1f} meV')
        lines += [f'warning: {textwrap.shorten(note, 200)}' for note in self.notes]
        return '<' + '\n '.join(lines) + '>'

    @cached_property
    def orbitals(self) -> Orbitals:
        """The atom, l, m, spin and centre of each orbital, as far as a run has told them or the labels show them."""
        return orbitals_by_label(self.crystal, self.centres, self.labels, self.spins)

    @property
    def spin(self) -> Array | None:
        """The Pauli matrix σ_z between the orbitals, if they have a spin."""
        return None if self.spins is None else np.diag(self.spins).astype(float)

    @property
    def has_spinors(self) -> bool:
        """Whether the orbitals are spinors: as stated, or because all levels at the invariant points come in pairs."""
        if self.spinors or self.spins is not None:
            return True
        if len(self.centres) % 2 or len(self.centres) < 4:
            return False
        spacings = np.diff(self.hamiltonian.energies(invariant_points(self.crystal.pbc)))
        return bool((spacings[:, ::2].mean(axis=1) <= _PAIRED * spacings[:, 1::2].mean(axis=1)).all())

    def mesh_shape(self, sizes: Sequence[int]) -> tuple[int, ...]:
        """Return three mesh sizes from one for all periodic directions, one for each, or three."""
        pbc = self.crystal.pbc
        if len(sizes) in (1, sum(pbc)):
            source = iter(list(sizes) * 3)
            sizes = [next(source) if flag else 1 for flag in pbc]
        if len(sizes) != 3 or any(size < 2 if flag else size != 1 for size, flag in zip(sizes, pbc, strict=True)):
            raise InputError(
                f'the model is periodic in {sum(pbc)} directions: the mesh needs 2 or more points along those, '
                'and 1 along any other'
            )
        return tuple(int(size) for size in sizes)

    def solve(self, sizes: Sequence[int]) -> tuple[Overlaps, Projections]:
        """Return the overlaps of the occupied bands on a mesh through Γ, and their projections on the orbitals."""
        shape = self.mesh_shape(sizes)
        check_size(int(np.prod(shape)), self.occupied, orbitals=len(self.centres))
        mesh = KMesh.regular(self.crystal.cell, shape, self.crystal.pbc)
        parts = (np.linalg.eigh(self.hamiltonian.at(batch)) for batch in batches(self.hamiltonian, mesh.kpoints))
        solved = [(levels, dagger(states[..., : self.occupied])) for levels, states in parts]
        energies, bras = map(np.concatenate, zip(*solved, strict=True))
        del solved
        phases = np.exp(-1j * mesh.bvectors @ self.centres.T)
        matrices = np.empty((len(mesh), len(phases), self.occupied, self.occupied), dtype=complex)
        for rows in batches(self.hamiltonian, np.arange(len(mesh))):
            matrices[rows] = bras[rows, None] @ (phases[..., None] * dagger(bras[mesh.ahead[rows]]))
        overlaps = Overlaps(
            self.crystal,
            mesh,
            matrices,
            energies[:, : self.occupied],
            spinors=self.has_spinors,
            direct_gap=direct_gap(energies, range(self.occupied)),
            notes=self.notes,
        )
        return overlaps, Projections(bras, self.centres, self.labels, self.spin)

    def topology(self) -> 'Topology':
        """Return the invariants from ever finer even meshes, as soon as two in a row agree."""
        from ..topology.on_mesh import converged_topology

        return converged_topology(self)


def check_model(model: object) -> None:
    """Refuse what a user gives in place of a model."""
    if not isinstance(model, TightBindingModel):
        raise InputError(
            f'a {type(model).__name__} is no model: take one from read_model(path), from_pythtb(model, occupied), or '
            "a run's outputs.model.get_model()"
        )


def told_model(
    crystal: Crystal, hamiltonian: Hamiltonian, orbitals: Orbitals, symmetry: SpaceGroup | None, **others: Any
) -> TightBindingModel:
    """Return a model whose orbitals and symmetry are known. `dataclasses.replace` forgets them, lest they go stale."""
    model = TightBindingModel(crystal, hamiltonian, orbitals.centres, orbitals.labels, spins=orbitals.spins, **others)
    vars(model).update(orbitals=orbitals, symmetry=symmetry)
    return model


def changed(model: TightBindingModel, **changes: Any) -> TightBindingModel:
    """Return the model with other arguments of `told_model`, and with what it was told."""
    names = {'orbitals', *(one.name for one in fields(model))} - {'centres', 'labels', 'spins'}
    return told_model(**{name: getattr(model, name) for name in names} | changes)


def in_basis(model: TightBindingModel, transform: Array) -> TightBindingModel:
    """Return the same model with the lattice vectors ``transform @ cell``."""
    cells = np.rint(model.hamiltonian.cells @ np.linalg.inv(transform)).astype(int)
    return changed(
        model,
        crystal=replace(model.crystal, cell=transform @ model.crystal.cell),
        hamiltonian=Hamiltonian(cells, model.hamiltonian.hoppings),
        symmetry=model.symmetry and model.symmetry.in_basis(transform),
    )
