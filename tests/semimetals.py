"""Models whose gaps and nodes are known in closed form."""

from dataclasses import replace

import numpy as np

from aiida_opfm.core import Crystal, Hamiltonian
from aiida_opfm.models import TightBindingModel

ONE, X, Y, Z = np.eye(2), np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
SKEWED = np.array([[3.0, 0.2, 0.1], [0.9, 3.5, -0.3], [0.4, -0.8, 4.1]])


def from_function(function, occupied, reach=2, cell=None, pbc=(True, True, True), spins=None):
    """Return the model whose H is a function of the three phases 2πk, with hoppings no longer than ``reach``."""
    shape = [2 * reach + 1 if flag else 1 for flag in pbc]
    points = np.indices(shape).reshape(3, -1).T
    matrices = np.array([function(*2 * np.pi * point / shape) for point in points], dtype=complex)
    cells = points - np.array(shape) // 2
    hoppings = np.tensordot(np.exp(-2j * np.pi * cells @ (points / shape).T), matrices, 1) / len(points)
    kept = abs(hoppings).max(axis=(1, 2)) > 1e-12
    size = matrices.shape[1]
    crystal = Crystal(np.eye(3) if cell is None else cell, ('X',), np.zeros((1, 3)), pbc)
    hamiltonian = Hamiltonian(cells[kept], hoppings[kept])
    return TightBindingModel(crystal, hamiltonian, np.zeros((size, 3)), ('X',) * size, occupied, spins)


def shifted(model, kpoint):
    """Return the model with its bands moved by a reduced k-point."""
    cells, hoppings = model.hamiltonian.cells, model.hamiltonian.hoppings
    phases = np.exp(-2j * np.pi * cells @ np.array(kpoint))
    return replace(model, hamiltonian=Hamiltonian(cells, hoppings * phases[:, None, None]))


def weyl(half_distance=0.1234, tilt=0.0, cell=None, stretch=1.0):
    """Nodes at (0, 0, ±half_distance), with the chirality ±1 in a right-handed cell, at the energy ±tilt sin(2π·)."""

    def hamiltonian(x, y, z):
        mass = 2 - np.cos(x) - np.cos(y) + np.cos(2 * np.pi * half_distance) - np.cos(z)
        return stretch * np.sin(x) * X + np.sin(y) * Y + mass * Z + tilt * np.sin(z) * ONE

    return from_function(hamiltonian, 1, cell=cell)


def dirac(mass=0.0, height=0.1234):
    """Dirac points at (0, 0, ±height), which the term in ``mass`` opens by 2·mass·sin(2π height) to a strong gap."""

    def hamiltonian(x, y, z):
        inversion = 2 - np.cos(x) - np.cos(y) + np.cos(2 * np.pi * height) - np.cos(z)
        spin = np.sin(x) * X + np.sin(y) * Y + mass * np.sin(z) * Z
        return inversion * np.kron(Z, ONE) + np.kron(X, spin)

    return from_function(hamiltonian, 2, spins=np.array([1, -1, 1, -1]))


def distance(kpoint, other):
    """Return the largest difference between two reduced k-points, whichever zone each is in."""
    difference = np.subtract(kpoint, other)
    return abs(difference - difference.round()).max(axis=-1)


def multiple_weyl(charge, height=1 / 6, cell=None, bent=True):
    """Nodes at (0, 0, ±height) with the chirality ±charge. The floor of their valleys is ``bent``, or flat."""

    def hamiltonian(x, y, z):
        winding, away = (np.sin(x) + 1j * np.sin(y)) ** charge, 2 - np.cos(x) - np.cos(y)
        mass = (away if bent else away**2 / 2) + np.cos(2 * np.pi * height) - np.cos(z)
        return winding.real * X + winding.imag * Y + mass * Z

    return from_function(hamiltonian, 1, max(charge, 2), cell)
