"""Rigorous bounds on the levels of a Hermitian Fourier series H(k) = Σ_R exp(2πi k·R) H(R), over the whole zone."""

import math
from collections.abc import Iterator
from functools import reduce

import numpy as np

from ..lattice.crystal import reduction
from ..numerics.linalg import Array, dagger, least_eigenvalue, pieces
from .hamiltonian import Hamiltonian, on_site

#: The mesh has this many points on the shortest wave along each axis, if the work allows, and never under the second.
_FINE, _COARSE = 8, 3
#: The points of that mesh times the square of the number of orbitals.
_WORK = 4_000_000
#: A series that varies by less than this is not worth a mesh.
_NEGLIGIBLE = 1e-7
#: The relative error that is allowed for rounding.
_ROUNDING = 1e-12


def norm_bound(hamiltonian: Hamiltonian) -> float:
    """Return a number that the spectral norm ‖H(k)‖ exceeds at no k."""
    lowest, highest = level_bounds(hamiltonian)
    return max(-lowest, highest)


def level_bounds(hamiltonian: Hamiltonian, work: float = _WORK) -> tuple[float, float]:
    """Return two numbers between which all eigenvalues of H(k) lie, at every k.

    They are the extremes on a mesh of N_i points along each axis, widened by the lesser of two bounds:

    - H differs from the multilinear interpolation of its values on the mesh by at most Σ_i sup‖∂_i²H‖ / 8N_i², and the
      levels of that interpolation lie within those on the mesh. This suits hoppings that decay.
    - A trigonometric polynomial of degree n < N/2 is at most 1/cos(πn/N) times its largest value on N even points
      (Ehlich and Zeller), and that holds along each axis for every ⟨ψ|H|ψ⟩. This suits noise.

    :param work: limits the mesh. Less of it gives wider bounds.
    """
    cells, hoppings, constant = hamiltonian.cells, hamiltonian.hoppings, on_site(hamiltonian)
    levels, sizes = np.linalg.eigvalsh(constant), np.array([np.linalg.norm(matrix) for matrix in hoppings])
    away = np.flatnonzero(cells.any(axis=1) & (sizes > 0))
    sizes = sizes[away]
    lowest, highest = levels[0] - sizes.sum(), levels[-1] + sizes.sum()
    if sizes.sum() > _NEGLIGIBLE:
        cells = _compact(cells[away], sizes)
        degrees = abs(cells).max(axis=0)
        density = (work / constant.size / degrees[degrees > 0].prod()) ** (1 / np.count_nonzero(degrees))
        shape = np.maximum(np.ceil(np.clip(density, _COARSE, _FINE) * degrees), 1).astype(int)
        low, high = math.inf, -math.inf
        for matrices in _on_mesh(cells, hoppings, away, shape):
            matrices += constant
            low, high = min(low, least_eigenvalue(matrices)), max(high, -least_eigenvalue(-matrices))
        weights = np.array([((np.pi * cells / shape) ** 2).sum(axis=1) / 2, np.ones(len(cells))])
        runs = pieces(hoppings[: len(away)])
        curvatures, moduli = reduce(
            np.add, (np.tensordot(weights[:, one], _moduli(hoppings[away[one]]), 1) for one in runs)
        )
        margin = min(
            np.linalg.eigvalsh(curvatures)[-1], (high - low) / 2 * (1 / np.cos(np.pi * degrees / shape).prod() - 1)
        )
        lowest = max(low - margin, np.linalg.eigvalsh(constant - moduli)[0])
        highest = min(high + margin, np.linalg.eigvalsh(constant + moduli)[-1])
    rounding = _ROUNDING * max(-lowest, highest)
    return float(lowest - rounding), float(highest + rounding)


def _moduli(hoppings: Array) -> Array:
    """Return |A| = (A†A)^½ for each hopping. Whatever the phase z, zA + (zA)† lies between ∓(|A| + |A†|)."""
    squares, vectors = np.linalg.eigh(dagger(hoppings) @ hoppings)
    roots = np.sqrt(np.maximum(squares, 0) + _ROUNDING * squares[:, -1:])
    return vectors * roots[:, None] @ dagger(vectors)


def _compact(cells: Array, weights: Array) -> Array:
    """Return the cells in that basis of the lattice in which they have the least indices."""
    moments = cells.T * (weights / weights.sum()) @ cells + 1e-6 * np.eye(3)
    turned = cells @ reduction(np.linalg.cholesky(moments), tuple(bool(column.any()) for column in cells.T)).T
    return min(cells, turned, key=lambda one: np.maximum(_COARSE * abs(one).max(axis=0), 1).prod()).astype(int)


def _on_mesh(cells: Array, hoppings: Array, which: Array, shape: Array) -> Iterator[Array]:
    """Yield the sum of the hoppings ``which`` on each line of a mesh through Γ, or each plane if they are small."""
    lines, line = np.unique(cells[:, 1:], axis=0, return_inverse=True)
    members = np.arange(len(lines))[:, None] == line.ravel()
    terms = [(cells[own, 0], which[own]) for own in members]
    flat = hoppings.reshape(len(hoppings), -1)
    plane = np.indices(shape[1:].tolist()).reshape(2, -1).T / shape[1:]
    phases = np.exp(2j * np.pi * plane @ lines.T)
    for height in np.arange(shape[0]) / shape[0]:
        sums = np.array([np.exp(2j * np.pi * height * firsts) @ flat[own] for firsts, own in terms])
        for part in np.array_split(phases, shape[1] if len(plane) * sums.shape[1] > _WORK / 4 else 1):
            yield (part @ sums).reshape(-1, *hoppings.shape[1:])
