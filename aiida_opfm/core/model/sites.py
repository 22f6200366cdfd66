"""The sites of a model, their symmetry, and the same model in a cell that suits the search for it."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ..lattice.crystal import Crystal, atoms_at, reduction, upright_cell
from ..numerics.linalg import Array
from ..symmetry.space_group import IDENTITY, Operation, SpaceGroup, is_mirror
from .hamiltonian import on_site, regrouped
from .tight_binding import TightBindingModel, changed, in_basis

#: Orbitals whose centres are nearer than this, in Å, share a site. A symmetry may miss a site by half as much.
SITE_TOLERANCE = 0.02
#: Sites can be equivalent if their on-site levels differ by less than this, in eV.
_LEVEL_TOLERANCE = 0.1


@dataclass(frozen=True, eq=False)
class Sites:
    """The places at which a model has orbitals.

    :param crystal: has an atom at each. Those that a symmetry of H could exchange have the same symbol.
    :param of_orbital: the site of each orbital.
    """

    crystal: Crystal
    of_orbital: Array

    @property
    def orbitals(self) -> list[Array]:
        """The indices of the orbitals of each site."""
        return [np.flatnonzero(self.of_orbital == site) for site in range(len(self.crystal.symbols))]


def sites_of(model: TightBindingModel) -> Sites:
    """Return the sites of a model that `in_reduced_cell` has made."""
    places, onsite = places_of(model), on_site(model.hamiltonian)
    sites = np.unique(_first_on_site(places, model.crystal), return_inverse=True)[1]
    members = [sites == site for site in range(sites.max() + 1)]
    levels = [np.linalg.eigvalsh(onsite[np.ix_(own, own)]) for own in members]
    kinds = [
        [len(one) == len(other) and abs(one - other).max() < _LEVEL_TOLERANCE for other in levels].index(True)
        for one in levels
    ]
    positions = np.array([places[own].mean(axis=0) for own in members])
    return Sites(Crystal(model.crystal.cell, tuple(map(str, kinds)), positions, model.crystal.pbc), sites)


def places_of(model: TightBindingModel) -> Array:
    """Return for each orbital the position of its atom, if all are on atoms, and otherwise its centre.

    The centres of fitted functions stray from their atoms, and keep their symmetry less well than H does.
    """
    atoms, places = atoms_at(model.crystal, model.centres)
    return places if atoms.min() >= 0 else model.centres


def in_reduced_cell(model: TightBindingModel) -> tuple[TightBindingModel, Array]:
    """Return the model with the shortest lattice vectors and its orbitals in the home cell, and T with det T = 1.

    The periodic vectors are those of ``T @ cell``, and a layer's third vector is that of `upright_cell`.
    """
    crystal, periodic = model.crystal, np.array(model.crystal.pbc)
    transform = reduction(crystal.cell, crystal.pbc)
    before, after = (np.linalg.norm(cell, axis=1).sum() for cell in (crystal.cell, transform @ crystal.cell))
    if after > 0.999 * before:
        transform = IDENTITY.copy()
    transform[~periodic] = IDENTITY[~periodic]
    transform[periodic.argmax()] *= round(np.linalg.det(transform))
    model = in_basis(model, transform)
    cell = upright_cell(model.crystal, model.centres)
    model = changed(model, crystal=replace(model.crystal, cell=cell))

    places = places_of(model)
    first, reduced = _first_on_site(places, model.crystal), places @ np.linalg.inv(cell)
    moves = (np.rint(reduced - reduced[first]) + np.rint(reduced[first])).astype(int) * periodic
    hamiltonian = regrouped(model.hamiltonian.cells * periodic, model.hamiltonian.hoppings, moves)
    orbitals = replace(model.orbitals, centres=model.centres - moves @ cell)
    return changed(model, hamiltonian=hamiltonian, orbitals=orbitals), transform


def operations_of(crystal: Crystal, told: SpaceGroup | None = None) -> SpaceGroup:
    """Return the operations of a crystal in a reduced cell, or those of a ``told`` group.

    They have no time reversal, unless that group is a magnet's.
    A reflection has the lattice vector added that makes its square the identity, unless it is a glide.
    """
    group, periodic = told or SpaceGroup.of_crystal(crystal, SITE_TOLERANCE / 2), np.array(crystal.pbc)
    magnetic, middle = not group.has_time_reversal(), crystal.fractional.mean(axis=0)
    group = group if told and magnetic else group[~group.reversals]
    # Across a layer nothing repeats, so its middle stays in place.
    translations = np.where(
        periodic, group.translations - np.rint(group.translations), middle - group.rotations @ middle
    )
    shifts = np.array(sorted(itertools.product(range(-2, 3), repeat=3), key=lambda one: np.dot(one, one))) * periodic
    for index in np.flatnonzero([is_mirror(rotation) for rotation in group.rotations]):
        squares = (translations[index] + shifts) @ (group.rotations[index] + IDENTITY).T @ crystal.cell
        translations[index] += shifts[(np.linalg.norm(squares, axis=1) < 2 * SITE_TOLERANCE).argmax()]
    return replace(group, translations=translations)


def is_reflection(operation: Operation, cell: Array) -> bool:
    """Return whether one of `operations_of` is a mirror, and no glide."""
    square = operation.translations @ (operation.rotations + IDENTITY).T @ cell
    return is_mirror(operation.rotations) and bool(np.linalg.norm(square) < 2 * SITE_TOLERANCE)


def _first_on_site(centres: Array, crystal: Crystal) -> Array:
    """Return for each orbital the first one on its site, or on a periodic image of it."""
    offsets = (centres[:, None] - centres) @ np.linalg.inv(crystal.cell)
    distances = np.linalg.norm((offsets - np.rint(offsets) * crystal.pbc) @ crystal.cell, axis=-1)
    return np.asarray((distances < SITE_TOLERANCE).argmax(axis=1))
