"""Models with many more orbitals, far from their gap."""

from dataclasses import replace

import numpy as np

from aiida_opfm.core import Hamiltonian
from aiida_opfm.core.model.hamiltonian import hermitian, summed
from aiida_opfm.core.numerics.linalg import dagger, random_semiunitary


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
