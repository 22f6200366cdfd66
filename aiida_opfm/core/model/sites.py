"""The sites of a model, and the same model in a cell that suits the search for symmetries."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..lattice.crystal import Crystal, nearest_images, reduction
from ..numerics.linalg import Array
from .hamiltonian import Hamiltonian
from .tight_binding import TightBindingModel

#: Orbitals whose centres are nearer than this, in Å, share a site. A symmetry may miss a site by half as much.
SITE_TOLERANCE = 0.02
#: An orbital belongs to an atom if it is nearer to it than this share of the shortest bond.
_NEAR_ATOM = 0.25
#: Sites can be equivalent if their on-site levels differ by less than this, in eV.
_LEVEL_TOLERANCE = 0.1


@dataclass(frozen=True, eq=False)
class Sites:
    """The places at which a model has orbitals.

    :param positions: reduced, shape (sites, 3).
    :param orbitals: the indices of the orbitals of each.
    :param kinds: a number for each, which is the same for those that a symmetry of H could exchange.
    """

    positions: Array
    orbitals: tuple[Array, ...]
    kinds: Array

    @cached_property
    def of_orbital(self) -> Array:
        """The site of each orbital."""
        sites = np.repeat(np.arange(len(self.orbitals)), [len(group) for group in self.orbitals])
        return sites[np.argsort(np.concatenate(self.orbitals))]


def sites_of(model: TightBindingModel) -> Sites:
    """Return the sites of a model that `in_reduced_cell` has made."""
    places = places_of(model)
    first = _first_on_site(places, model.crystal)
    orbitals = tuple(np.flatnonzero(first == index) for index in np.unique(first))
    onsite = model.hamiltonian.hoppings[~model.hamiltonian.cells.any(axis=1)].sum(axis=0)
    levels = [np.linalg.eigvalsh(onsite[np.ix_(group, group)]) for group in orbitals]
    kinds = [
        [len(one) == len(other) and abs(one - other).max() < _LEVEL_TOLERANCE for other in levels].index(True)
        for one in levels
    ]
    centres = np.array([places[group].mean(axis=0) for group in orbitals])
    return Sites(centres @ np.linalg.inv(model.crystal.cell), orbitals, np.array(kinds))


def places_of(model: TightBindingModel) -> Array:
    """Return for each orbital the position of its atom, if all are near atoms, and otherwise its centre.

    The centres of fitted functions stray from their atoms, and keep their symmetry less well than H does.
    """
    crystal = model.crystal
    if not crystal.symbols:
        return model.centres

    def to_atoms(points: Array) -> Array:
        offsets = crystal.positions - points[:, None]
        return offsets + nearest_images(offsets, crystal.cell, crystal.pbc) @ crystal.cell

    bonds = np.linalg.norm(np.vstack([*to_atoms(crystal.positions), crystal.cell]), axis=1)
    offsets = to_atoms(model.centres)
    offsets = offsets[np.arange(len(offsets)), np.linalg.norm(offsets, axis=-1).argmin(axis=1)]
    near = np.linalg.norm(offsets, axis=1).max() < _NEAR_ATOM * bonds[bonds > SITE_TOLERANCE].min(initial=np.inf)
    return model.centres + offsets if near else model.centres


def in_reduced_cell(model: TightBindingModel) -> tuple[TightBindingModel, Array]:
    """Return the model with the shortest lattice vectors and its orbitals in the home cell, and T with det T = 1.

    The periodic vectors are those of ``T @ cell``. A layer's third vector is made long, and normal to it.
    """
    crystal, periodic = model.crystal, np.array(model.crystal.pbc)
    transform = reduction(crystal.cell, crystal.pbc)
    before, after = (np.linalg.norm(cell, axis=1).sum() for cell in (crystal.cell, transform @ crystal.cell))
    if after > 0.999 * before:
        transform = np.eye(3, dtype=int)
    transform[~periodic] = np.eye(3, dtype=int)[~periodic]
    transform[periodic.argmax()] *= round(np.linalg.det(transform))
    cell = transform @ crystal.cell
    for axis in np.flatnonzero(~periodic):
        normal = crystal.reciprocal[axis] / np.linalg.norm(crystal.reciprocal[axis])
        cell[axis] = normal * 4 * (np.ptp(model.centres @ normal) + np.linalg.norm(cell[periodic], axis=1).max())
    cells = np.rint(model.hamiltonian.cells * periodic @ np.linalg.inv(transform)).astype(int)
    crystal = replace(crystal, cell=cell)
    places = places_of(replace(model, crystal=crystal))
    first, reduced = _first_on_site(places, crystal), places @ np.linalg.inv(cell)
    moves = (np.rint(reduced - reduced[first]) + np.rint(reduced[first])).astype(int) * periodic
    hamiltonian = regrouped(cells, model.hamiltonian.hoppings, moves)
    return replace(model, crystal=crystal, hamiltonian=hamiltonian, centres=model.centres - moves @ cell), transform


def regrouped(cells: Array, hoppings: Array, moves: Array) -> Hamiltonian:
    """Return the hoppings (R, m, n) between orbitals that are counted from other cells.

    An orbital of the home cell now belongs to the cell at its ``move``, so R becomes R + move(n) - move(m).
    """
    shifts, shift = np.unique((moves - moves[:, None]).reshape(-1, 3), axis=0, return_inverse=True)
    targets, target = np.unique((cells + shifts[:, None]).reshape(-1, 3), axis=0, return_inverse=True)
    result = np.zeros((len(targets), hoppings[0].size), dtype=complex)
    places = target.reshape(len(shifts), len(cells))[shift.ravel()].T
    np.add.at(result, (places, np.arange(hoppings[0].size)), hoppings.reshape(len(cells), -1))
    used = result.any(axis=1) | ~targets.any(axis=1)
    return Hamiltonian(targets[used], result[used].reshape(-1, *hoppings.shape[1:]))


def _first_on_site(centres: Array, crystal: Crystal) -> Array:
    """Return for each orbital the first one on its site, or on a periodic image of it."""
    offsets = (centres[:, None] - centres) @ np.linalg.inv(crystal.cell)
    distances = np.linalg.norm((offsets - np.rint(offsets) * crystal.pbc) @ crystal.cell, axis=-1)
    return np.asarray((distances < SITE_TOLERANCE).argmax(axis=1))
