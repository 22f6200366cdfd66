"""The same phase as people bring it: with noise, in another basis, with its spins in another order, among far bands."""

from dataclasses import replace

import numpy as np

from aiida_opfm.core import Hamiltonian
from aiida_opfm.core.lattice.mesh import regular_kpoints
from aiida_opfm.core.model.hamiltonian import combined, hermitian, summed
from aiida_opfm.core.numerics.linalg import dagger, random_semiunitary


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


def padded(model, count, deep=0, coupling=0.0, hopping=0.0, paired=True):
    """Return the model with ``count`` more orbitals 30 to 40 eV away, of which ``deep`` are below the gap.

    Random hoppings of the size ``coupling`` join them to the model's orbitals, and ``hopping`` to each other.
    """
    rng, size = np.random.default_rng(0), len(model.centres)
    levels = np.linspace(30, 40, count // 2).repeat(2) if paired else np.linspace(30, 40, count)
    levels[:deep] *= -1
    sizes = np.pad(np.full((count, count), hopping), (size, 0), constant_values=coupling)
    sizes[:size, :size] = 0
    cells = [(0, 0, 0), *map(tuple, np.eye(3, dtype=int)[list(model.crystal.pbc)])]
    terms = [(cell, sizes * (rng.normal(size=(*sizes.shape, 2)) @ [1, 1j])) for cell in cells]
    far = hermitian([*terms, ((0, 0, 0), np.diag(np.pad(levels, (size, 0))) / 2)])
    near = np.pad(model.hamiltonian.hoppings, ((0, 0), (0, count), (0, count)))
    return replace(
        model,
        hamiltonian=summed(np.vstack([model.hamiltonian.cells, far.cells]), np.concatenate([near, far.hoppings])),
        centres=np.vstack([model.centres, model.centres[:1].repeat(count, axis=0)]),
        labels=(*model.labels, *('far',) * count),
        occupied=model.occupied + deep,
        spins=np.r_[model.spins, np.tile([1, -1], count // 2)] if paired and model.spins is not None else None,
    )


def mixed(model):
    """Return the model in a basis that one random unitary has turned, so that no orbital is far from the gap."""
    unitary = random_semiunitary(np.random.default_rng(0), *model.hamiltonian.hoppings.shape[1:])
    hoppings = dagger(unitary) @ model.hamiltonian.hoppings @ unitary
    return replace(model, hamiltonian=Hamiltonian(model.hamiltonian.cells, hoppings), spins=None)
