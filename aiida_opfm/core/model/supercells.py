"""The primitive cell of a model that is given in a supercell, whose lattice may lack the mirrors of the crystal."""

from dataclasses import replace

import numpy as np

from ..numerics.linalg import Array
from .hamiltonian import Hamiltonian
from .sites import in_reduced_cell, places_of, regrouped
from .symmetry_check import IDENTITY, Operation, Operator, Sample
from .tight_binding import TightBindingModel


def in_primitive_cell(sample: Sample) -> tuple[Sample, Array] | None:
    """Return the sample in a primitive cell, and its reciprocal vectors as rows in those of the given cell.

    It is ``None`` unless H has a shorter translation that takes the orbitals of a site, in their order, to another.
    """
    result, basis = None, IDENTITY
    while translations := [one for one in sample.operations if _is_translation(sample, one)]:
        model, order = _smaller(sample, translations)
        model = in_reduced_cell(model)[0]
        change = model.crystal.cell @ np.linalg.inv(sample.model.crystal.cell)
        change = np.where(model.crystal.pbc, change, IDENTITY)
        basis = np.rint(np.linalg.inv(change).T).astype(int) @ basis
        shifts = np.indices((order,) * 3).reshape(3, -1).T * model.crystal.pbc @ change.T
        shifts = np.unique(np.rint(order * shifts) % order, axis=0) / order
        sample = Sample(model, ((sample.valleys @ change.T)[:, None] + shifts).reshape(-1, 3), sample.gap)
        result = sample, basis
    return result


def _is_translation(sample: Sample, operation: Operation) -> bool:
    """Return whether the operation is a translation by a part of a lattice vector that leaves H as it is."""
    sites = sample.sites
    if (operation.rotation != IDENTITY).any() or operation.images[0] == 0:
        return False
    matrix = np.zeros((len(sites.of_orbital),) * 2)
    for group, image in zip(sites.orbitals, operation.images, strict=True):
        matrix[sites.orbitals[image], group] = 1
    return sample.breaking(Operator(operation, sites, matrix)).tolerable


def _smaller(sample: Sample, translations: list[Operation]) -> tuple[TightBindingModel, int]:
    """Return the model with one of the translations as a lattice vector, and how many times smaller its cell is."""
    model, sites = sample.model, sample.sites
    options = []
    for index, operation in enumerate(translations):
        orbit = [np.arange(len(sites.orbitals))]
        while operation.images[orbit[-1][0]] != 0:
            orbit.append(operation.images[orbit[-1]])
        steps = np.rint(operation.translation * len(orbit)).astype(int) % len(orbit)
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
        replace(model.crystal, cell=cell, symbols=(), positions=np.zeros((0, 3))),
        Hamiltonian(whole.cells, members.T @ whole.hoppings @ members / order),
        places[kept],
        tuple(model.labels[index] for index in kept),
        model.occupied // order,
        None if model.spins is None else model.spins[kept],
        model.has_spinors,
    )
    return smaller, order
