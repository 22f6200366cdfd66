"""Models that users bring: from PythTB, or from Wannier90's ``_hr.dat``."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.lattice.crystal import Crystal
from ..core.tight_binding.model import TightBindingModel, hermitian
from ..formats.text import find_file, read_text
from ..formats.wannier90.real_space import read_centres, read_hr
from ..formats.wannier90.win import Win


def from_wannier90(path: str | Path, occupied: int) -> TightBindingModel:
    """Read ``seedname_hr.dat``, with the centres in ``seedname_centres.xyz`` and the cell in ``seedname.win``.

    A ``seedname_wsvec.dat`` beside them is applied.

    :param path: the seedname, or the path of the ``_hr.dat``.
    :param occupied: the number of occupied bands.
    """
    path = Path(path)
    seedname = path.with_name(path.name.partition('_hr.dat')[0])
    cures = {'_hr.dat': 'write_hr = true', '_centres.xyz': 'write_xyz = true', '.win': 'a unit_cell_cart block'}
    files = {}
    for suffix, cure in cures.items():
        if (found := find_file(seedname, suffix)) is None:
            raise InputError(f'there is no {seedname}{suffix}: the model needs it, from a Wannier90 run with {cure}')
        files[suffix] = found
    win = Win(read_text(files['.win']), files['.win'].name)
    hamiltonian = read_hr(files['_hr.dat'], find_file(seedname, '_wsvec.dat'))
    crystal = win.crystal()
    if 'mp_grid' in win.keywords:
        periodic = [size > 1 for size in win.integers('mp_grid', 3)]
    else:
        periodic = [bool(axis.any()) for axis in hamiltonian.cells[abs(hamiltonian.hoppings).any(axis=(1, 2))].T]
    centres = read_centres(files['_centres.xyz'])
    labels = tuple(f'function {number + 1}' for number in range(len(centres)))
    return TightBindingModel(replace(crystal, pbc=tuple(periodic)), hamiltonian, centres, labels, occupied)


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
