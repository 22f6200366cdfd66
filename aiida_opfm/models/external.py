"""Models that users bring from PythTB."""

from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.lattice.crystal import Crystal
from ..core.model.hamiltonian import hermitian
from ..core.model.tight_binding import TightBindingModel


def from_pythtb(model: Any, occupied: int) -> TightBindingModel:
    """Convert a ``pythtb.tb_model`` (1.8) or ``pythtb.TBModel`` (2.x). Its lengths count as Å and its energies as eV.

    :param occupied: the number of occupied bands.
    """
    if hasattr(model, 'periodic_dirs'):
        lattice, orbitals, periodic, spins = model.lat_vecs, model.orb_vecs, model.periodic_dirs, model.nspin
        onsite = model.onsite
        hoppings = [
            (entry['amplitude'], entry['from_orbital'], entry['to_orbital'], entry.get('lattice_vector', ()))
            for entry in model.hoppings
        ]
        if model.parameters:
            raise InputError('the PythTB model has free parameters: fix them first, with its `with_parameters`')
    else:  # Version 1.8 has no public way to read a model's terms.
        lattice, orbitals, periodic, spins = model._lat, model._orb, model._per, model._nspin
        onsite, hoppings = model._site_energies, [(*entry, ())[:4] for entry in model._hoppings]
    dimension = len(lattice)
    if dimension > 3 or not len(periodic):
        raise InputError('the PythTB model must have at most three dimensions, and at least one that is periodic')
    cell = np.eye(3)
    cell[:dimension, :dimension] = lattice
    pbc = tuple(axis in periodic for axis in range(3))
    sites = np.asarray(orbitals) @ cell[:dimension]

    def block(amplitude: Any, start: int, end: int) -> Any:
        place = np.zeros((len(sites), len(sites)))
        place[start, end] = 1
        return np.kron(place, np.reshape(amplitude, (spins, spins)))

    terms = [((0, 0, 0), block(energy, index, index) / 2) for index, energy in enumerate(onsite)]
    for amplitude, start, end, move in hoppings:
        terms.append((tuple(np.pad(np.array(move, dtype=int), (0, 3 - len(move))) * pbc), block(amplitude, start, end)))
    return TightBindingModel(
        Crystal(cell, ('X',) * len(sites), sites, pbc),
        hermitian(terms),
        sites.repeat(spins, axis=0),
        tuple(f'orbital {index}' for index in np.arange(len(sites)).repeat(spins)),
        occupied,
        np.tile([1, -1], len(sites)) if spins == 2 else None,
    )
