"""The spread of a gauge (Marzari and Vanderbilt, Phys. Rev. B 56, 12847 (1997))."""

import itertools
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..bloch import Overlaps
from ..lattice.mesh import KMesh
from ..numerics.linalg import Array, pieces
from .links import Links


@dataclass(frozen=True, eq=False)
class Spread:
    """Ω = Σ_n ⟨r²⟩_n - ⟨r⟩_n² = Ω_I + Ω_D + Ω_OD by finite differences, as Wannier90 evaluates it.

    With d_n = [u(k)† m(k,b) u(k+b)]_nn and means over k: ⟨r⟩_n = -Σ_b w_b b Im ln d_n and
    ⟨r²⟩_n = Σ_b w_b (1 - |d_n|² + (Im ln d_n)²). The logarithm's branch is centred on -b·⟨r⟩_n, so that Ω does not
    depend on where the origin is.

    :param invariant: Ω_I in Å².
    :param diagonal: Ω_D in Å².
    :param off_diagonal: Ω_OD in Å².
    :param centres: ⟨r⟩_n in Å, shape (N, 3).
    :param spreads: each function's share of Ω in Å², shape (N,).
    """

    invariant: float
    diagonal: float
    off_diagonal: float
    centres: Array
    spreads: Array

    @property
    def total(self) -> float:
        """Ω in Å²."""
        return self.invariant + self.diagonal + self.off_diagonal


def spread(overlaps: Overlaps, gauge: Array, origin: Array | None = None) -> Spread:
    """Return the spread of the unitary matrices ``gauge``, shape (k, N, N).

    :param origin: the mesh fixes a centre only up to a vector of its supercell; the one nearest to this is returned.
    """
    mesh = overlaps.mesh
    diagonals = diagonal_links(overlaps, gauge)
    centres, residuals = centred_phases(mesh, diagonals, origin)
    diagonal = mesh.weights @ (residuals**2).mean(axis=1)
    rest = mesh.weights @ (1 - abs(diagonals) ** 2).mean(axis=1)
    invariant = invariant_spread(overlaps)
    return Spread(invariant, float(diagonal.sum()), float(rest.sum()) - invariant, centres, diagonal + rest)


def invariant_spread(overlaps: Overlaps) -> float:
    """Return Ω_I in Å², the part of the spread that no gauge changes."""
    norms = sum(np.square(abs(matrices), dtype=float).sum(axis=(1, 2)) for matrices in overlaps.matrices)
    return float(overlaps.mesh.weights @ (overlaps.num_bands - norms / len(overlaps.mesh)))


def diagonal_links(overlaps: Overlaps, gauge: Array) -> Array:
    """Return d_n(k,b), shape (b, k, N)."""
    mesh, rows = overlaps.mesh, np.ascontiguousarray(gauge.swapaxes(1, 2))
    diagonals = np.empty((len(mesh.steps), *rows.shape[:2]), dtype=np.result_type(rows, overlaps.matrices))
    for piece in pieces(rows):
        for step, targets in enumerate(mesh.ahead[piece].T):
            diagonals[step, piece] = np.vecdot(
                rows[piece], rows[targets] @ overlaps.matrices[piece, step].swapaxes(1, 2)
            )
    return diagonals


def centred_phases(mesh: KMesh, diagonals: Array, origin: Array | None = None) -> tuple[Array, Array]:
    """Return the centres, shape (N, 3), and Im ln d_n + b·⟨r⟩_n, shape (b, k, N)."""
    origin = np.zeros(3) if origin is None else origin
    basis, inverse = _independent_steps(mesh)
    bvectors = mesh.bvectors[basis]
    mean = diagonals[basis].sum(axis=1) * np.exp(1j * bvectors @ origin)[:, None]
    guides = origin - (inverse @ np.angle(mean)).T
    phases = np.angle(diagonals * np.exp(1j * mesh.bvectors @ guides.T).astype(diagonals.dtype)[:, None])
    shifts = -(mesh.weights[:, None] * phases.mean(axis=1, dtype=float)).T @ mesh.bvectors
    return guides + shifts, phases + (mesh.bvectors @ shifts.T).astype(phases.dtype)[:, None]


def spread_and_gradient(links: Links, rows: Array) -> tuple[float, Array]:
    """Return Ω and its gradient in the transposed gauge ``rows``, not yet projected on the unitary matrices."""
    mesh = links.mesh
    diagonals = links.diagonals(rows)
    _, residuals = centred_phases(mesh, diagonals)
    squares = diagonals.real**2 + diagonals.imag**2
    weights = mesh.weights / len(mesh)
    value = weights @ (1 - squares + residuals**2).sum(axis=(1, 2), dtype=float)
    slopes = (1 + 1j * residuals / np.maximum(squares, 1e-12)) * diagonals.conj()
    slopes *= (-2 * weights).astype(squares.dtype)[:, None, None]
    return float(value), links.gradient(rows, slopes)


def rounded_spread_and_gradient(links: Links, rows: Array) -> tuple[float, Array]:
    """Return Σ_b w_b Σ_n 2 (1 - |mean of d_n over k|), and its gradient. On a fine mesh it tends to Ω.

    Ω takes the phase of each d_n, and so has a cusp wherever one of them is zero. This has none there.
    """
    weights = links.mesh.weights
    means = links.diagonals(rows).mean(axis=1, keepdims=True, dtype=complex)
    slopes = -2 * weights[:, None, None] / len(rows) * np.exp(-1j * np.angle(means))
    value = 2 * weights @ (1 - abs(means)).sum(axis=(1, 2))
    return float(value), links.gradient(rows, slopes.repeat(len(rows), axis=1))


@lru_cache(maxsize=8)
def _independent_steps(mesh: KMesh) -> tuple[Array, Array]:
    """Return the steps that come nearest to a basis of the mesh, and the inverse of their vectors b.

    Their phases fix a centre without ambiguity.
    """
    rank = np.linalg.matrix_rank(mesh.steps)
    subsets = np.array(list(itertools.combinations(range(len(mesh.steps)), rank)))
    volumes = np.linalg.det(mesh.steps[subsets] @ mesh.steps[subsets].swapaxes(1, 2)).round()
    basis = subsets[np.where(volumes > 0, volumes, np.inf).argmin()]
    return basis, np.linalg.pinv(mesh.bvectors[basis])
