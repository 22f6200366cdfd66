"""Published models of crystals, and other descriptions of the same model."""

import itertools
from dataclasses import replace

import numpy as np
import scipy.linalg

from aiida_opfm.core import Crystal, Hamiltonian
from aiida_opfm.core.model.hamiltonian import hermitian
from aiida_opfm.core.model.symmetrization import find_symmetry
from aiida_opfm.core.model.tight_binding import TightBindingModel
from aiida_opfm.core.numerics.linalg import dagger, random_semiunitary
from aiida_opfm.core.topology.of_model import model_invariants

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
#: The direction of each p orbital, in Wannier90's order.
P_AXES = np.eye(3)[[2, 0, 1]]


def snte(mass=1.65):
    """Return the p-orbital model of SnTe by Hsieh, Lin, Liu, Duan, Bansil and Fu. A large mass makes it trivial."""
    cell, positions = 3.15 * (1 - np.eye(3)), np.array([[0, 0, 0], [3.15, 0, 0]])
    strengths = np.array([[0.5, 0.9], [0.9, -0.5]])
    momentum = -1j * np.cross(P_AXES[:, None], P_AXES)
    coupling = 0.3 * sum(np.kron(momentum[..., axis], PAULI[axis]) for axis in range(3))
    terms = [((0, 0, 0), (np.kron(np.diag([mass, -mass]), np.eye(6)) + np.kron(np.eye(2), coupling)) / 2)]
    for move, start, end in itertools.product(itertools.product(range(-2, 3), repeat=3), (0, 1), (0, 1)):
        bond = (move @ cell + positions[end] - positions[start]) / 3.15
        if 0.5 < bond @ bond < 2.5:
            place = np.outer(np.eye(2)[start], np.eye(2)[end]) * strengths[start, end] / (2 * bond @ bond)
            terms.append((move, np.kron(place, np.kron(np.outer(P_AXES @ bond, P_AXES @ bond), np.eye(2)))))
    labels = ('Sn p',) * 6 + ('Te p',) * 6
    crystal = Crystal(cell, ('Sn', 'Te'), positions)
    return TightBindingModel(crystal, hermitian(terms), positions.repeat(6, axis=0), labels, 6, np.tile([1, -1], 6))


def supercell(model, transform, seed=0):
    """Return the model in the cell ``transform @ cell``, with another origin, other images and its sites reordered."""
    rng = np.random.default_rng(seed)
    transform = np.array(transform)
    inverse, size = np.linalg.inv(transform), len(model.labels)
    cell, count = transform @ model.crystal.cell, round(abs(np.linalg.det(transform)))
    points = np.array(list(itertools.product(range(count), repeat=3))) * model.crystal.pbc
    copies = points[np.unique(np.rint(points @ inverse * count) % count, axis=0, return_index=True)[1]]
    site = np.unique(model.centres, axis=0, return_inverse=True)[1].ravel()
    site = (site + (site.max() + 1) * np.arange(count)[:, None]).ravel()
    moves = (
        copies.repeat(size, axis=0) + (rng.integers(-1, 2, (site.max() + 1, 3)) * model.crystal.pbc)[site] @ transform
    )
    order = np.argsort(rng.permutation(site.max() + 1)[site], kind='stable')
    moves, source = moves[order], order % size

    terms = {}
    for step, matrix in zip(model.hamiltonian.cells, model.hamiltonian.hoppings, strict=True):
        targets = (step + moves[:, None] - moves) @ inverse
        values = matrix[np.ix_(source, source)]
        for row, column in np.argwhere((abs(targets - np.rint(targets)).max(axis=-1) < 1e-6) & (values != 0)):
            key = tuple(np.rint(targets[row, column]).astype(int))
            if key not in terms:
                terms[key] = np.zeros_like(values, dtype=complex)
            terms[key][row, column] += values[row, column]
    origin = rng.normal(size=3)
    positions = (model.crystal.positions + (copies @ model.crystal.cell)[:, None]).reshape(-1, 3) + origin
    return TightBindingModel(
        Crystal(cell, model.crystal.symbols * count, positions, model.crystal.pbc),
        Hamiltonian(np.array(list(terms)), np.array(list(terms.values()))),
        model.centres[source] + moves @ model.crystal.cell + origin,
        tuple(model.labels[index] for index in source),
        model.occupied * count,
        None if model.spins is None else model.spins[source],
    )


def anonymous(model, sizes):
    """Return the model with the orbitals of each site, which has one of the ``sizes``, mixed at random and unnamed."""
    rng = np.random.default_rng(0)
    gauge = scipy.linalg.block_diag(*(random_semiunitary(rng, size, size) for size in sizes))
    hamiltonian = Hamiltonian(model.hamiltonian.cells, dagger(gauge) @ model.hamiltonian.hoppings @ gauge)
    return replace(model, hamiltonian=hamiltonian, labels=('function',) * len(gauge), spins=None)


def invariants(model, gap=0.1, valleys=()):
    """Return the invariants of a model whose gap is taken on trust."""
    return model_invariants(find_symmetry(model, valleys, gap, cautious=True))
