"""The primitive cell of a model that is given in a supercell, whose lattice may lack the mirrors of the crystal."""

from dataclasses import replace

import numpy as np

from ..numerics.linalg import Array
from ..symmetry.space_group import IDENTITY, SiteMap
from .hamiltonian import Hamiltonian, regrouped
from .orbitals import representation
from .sites import in_reduced_cell, places_of
from .symmetrization import ModelSymmetry, find_symmetry
from .symmetry_check import SymmetryCheck
from .tight_binding import TightBindingModel, changed


def in_primitive_cell(symmetry: ModelSymmetry) -> tuple[ModelSymmetry, Array] | None:
    """Return the symmetry of the model in a primitive cell, and its reciprocal vectors as rows in the present ones.

    It is ``None`` unless H has a shorter translation that takes the orbitals of a site, in their order, to another.
    """
    result, basis = None, IDENTITY
    while translations := [one for one in symmetry.group if _is_translation(symmetry.check, one)]:
        check = symmetry.check
        model, order = _smaller(check, translations)
        model = in_reduced_cell(model)[0]
        change = model.crystal.cell @ np.linalg.inv(check.model.crystal.cell)
        change = np.where(model.crystal.pbc, change, IDENTITY)
        basis = np.rint(np.linalg.inv(change).T).astype(int) @ basis
        shifts = np.indices((order,) * 3).reshape(3, -1).T * model.crystal.pbc @ change.T
        shifts = np.unique(np.rint(order * shifts) % order, axis=0) / order
        valleys = ((check.valleys @ change.T)[:, None] + shifts).reshape(-1, 3)
        symmetry = find_symmetry(
            changed(model, time_reversal=symmetry.reversal.holds), valleys, check.gap, cautious=True
        )
        result = symmetry, basis
    return result


def _is_translation(check: SymmetryCheck, site_map: SiteMap) -> bool:
    """Return whether an operation is a translation by a part of a lattice vector that leaves H as it is."""
    if (site_map.operation.rotations != IDENTITY).any() or site_map.images[0] == 0 or site_map.operation.reversals:
        return False
    in_their_order = replace(check.model.orbitals, spins=None)
    operator = representation(in_their_order, check.sites.of_orbital, site_map, check.model.crystal.cell)
    return operator is not None and check.breaking(operator).size <= check.negligible


def _smaller(check: SymmetryCheck, translations: list[SiteMap]) -> tuple[TightBindingModel, int]:
    """Return the model with one of the translations as a lattice vector, and how many times smaller its cell is."""
    model, sites = check.model, check.sites
    options = []
    for index, site_map in enumerate(translations):
        orbit = [np.arange(len(sites.orbitals))]
        while site_map.images[orbit[-1][0]] != 0:
            orbit.append(site_map.images[orbit[-1]])
        steps = np.rint(site_map.operation.translations * len(orbit)).astype(int) % len(orbit)
        options += [(len(orbit), index, axis, steps, np.min(orbit, axis=0)) for axis in np.flatnonzero(steps == 1)]
    order, _, axis, steps, leaders = min(options, key=lambda option: option[:3])
    change = np.eye(3)
    change[axis] = steps / order

    leader = np.zeros(len(model.labels), dtype=int)
    for group, site in zip(sites.orbitals, leaders, strict=True):
        leader[group] = sites.orbitals[site]
    kept, cell = np.unique(leader), change @ model.crystal.cell
    places = places_of(model)
    moves = np.rint((places - places[leader]) @ np.linalg.inv(cell)).astype(int)
    cells = np.rint(model.hamiltonian.cells @ np.linalg.inv(change)).astype(int)
    whole = regrouped(cells, model.hamiltonian.hoppings, moves)
    members = (leader[:, None] == kept).astype(float)
    smaller = TightBindingModel(
        replace(model.crystal, cell=cell, symbols=(), positions=np.zeros((0, 3)), kinds=None, moments=None),
        Hamiltonian(whole.cells, members.T @ whole.hoppings @ members / order),
        places[kept],
        tuple(model.labels[index] for index in kept),
        model.occupied // order,
        None if model.spins is None else model.spins[kept],
        model.has_spinors,
    )
    return smaller, order
