"""The same phase as people bring it: with noise, in another basis, with its spins in another order, among far bands."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from aiida_opfm.core import Hamiltonian
from aiida_opfm.core.lattice.mesh import regular_kpoints
from aiida_opfm.core.model.hamiltonian import combined, hermitian, summed
from aiida_opfm.core.numerics.linalg import dagger


def with_noise(model, size, rng):
    """Add a random error to every hopping, which changes H(k) by about ``size`` at most."""
    cells, hoppings = model.hamiltonian.cells, model.hamiltonian.hoppings
    noise = hermitian(zip(map(tuple, cells), rng.normal(size=(*hoppings.shape, 2)) @ (1, 1j), strict=True))
    largest = abs(noise.energies(regular_kpoints([8 if flag else 1 for flag in model.crystal.pbc]))).max()
    return replace(model, hamiltonian=combined((1, size / largest), (model.hamiltonian, noise)))


def turned(model, angle, rng, turns=3):
    """Return U(k)† H(k) U(k). Each turn mixes two random orbitals, of the same cell or of neighbouring ones."""
    size, hamiltonian = len(model.labels), model.hamiltonian
    for _ in range(turns):
        first, second = rng.permutation(size)[:2]
        cell = np.eye(4, 3, dtype=int)[rng.integers(4)] * model.crystal.pbc
        mixing = np.zeros((3, size, size), dtype=complex)
        mixing[0] = np.diag(np.where(np.isin(np.arange(size), (first, second)), np.cos(angle), 1))
        mixing[1, first, second] = np.sin(angle) * np.exp(2j * np.pi * rng.random())
        mixing[2] = -dagger(mixing[1])
        steps = np.array([0 * cell, cell, -cell])
        cells = hamiltonian.cells + steps[:, None] - steps[:, None, None]
        products = dagger(mixing)[:, None, None] @ hamiltonian.hoppings @ mixing[:, None]
        hamiltonian = summed(cells.reshape(-1, 3), products.reshape(-1, size, size))
    return replace(model, hamiltonian=hamiltonian)


def reordered(model, stated):
    """Return the model with all spins up first. Unless that is ``stated``, it still claims that they alternate."""
    order = np.argsort(-model.spins, kind='stable')
    hamiltonian = Hamiltonian(model.hamiltonian.cells, model.hamiltonian.hoppings[:, order][:, :, order])
    labels, spins = tuple(model.labels[index] for index in order), model.spins[order] if stated else model.spins
    return replace(model, hamiltonian=hamiltonian, centres=model.centres[order], labels=labels, spins=spins)


def padded(model, size):
    """Return the model with flat bands at 30 to 40 eV, on the site of its first orbital, up to ``size`` orbitals."""
    cells, count = model.hamiltonian.cells, size - len(model.labels)
    far = np.diag(np.linspace(30, 40, count))
    blocks = [
        scipy.linalg.block_diag(one, far * (not cell.any()))
        for cell, one in zip(cells, model.hamiltonian.hoppings, strict=True)
    ]
    return replace(
        model,
        hamiltonian=Hamiltonian(cells, np.array(blocks)),
        centres=np.vstack([model.centres, np.tile(model.centres[0], (count, 1))]),
        labels=model.labels + ('far',) * count,
        spins=np.append(model.spins, np.tile([1, -1], count // 2)),
    )
