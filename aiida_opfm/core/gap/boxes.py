"""A lower bound on the direct gap in a box of k-points, from H at its centre and at its corners.

With V and C the occupied and the empty states at the centre, the gap of any H is at least λ_min(C†HC) - λ_max(V†HV)
(Courant and Fischer). That is concave in H, so for the multilinear interpolation of H it is least at a corner. H itself
differs from the interpolation by -Σ_i t_i ∂_i²H, averaged over the box, with 0 ≤ t_i ≤ h_i²/8 for the sides h_i.
"""

import itertools

import numpy as np

from ..model.bounds import level_bounds
from ..model.hamiltonian import Hamiltonian, from_lower_triangle
from ..numerics.linalg import Array, dagger
from ..numerics.threads import in_parts
from .direct_gap import DirectGap

#: The error that is allowed for rounding, as a share of the sum of the norms of the hoppings.
_ROUNDING = 1e-12


class BoxBounds:
    """Boxes along the axes of `DirectGap.vectors`, which are also the units of their centres and sides.

    :ivar curvatures: along each axis, a bound in eV on the width of the spectrum of ∂_i²H.
    """

    def __init__(self, direct_gap: DirectGap) -> None:
        self._occupied, self._basis = direct_gap.model.occupied, direct_gap.reduced(direct_gap.vectors).round()
        self._series, hamiltonian = direct_gap.series, from_lower_triangle(direct_gap.model.hamiltonian)
        cells, hoppings = hamiltonian.cells, hamiltonian.hoppings
        self._positions = _smoothest_positions(hamiltonian) @ self._basis.T
        self._corners = np.array(list(itertools.product((-0.5, 0.5), repeat=direct_gap.dimension)))
        self._rounding = _ROUNDING * sum(np.linalg.norm(matrix) for matrix in hoppings)
        # The phases of the positions are a unitary transformation, so the spectrum is that of a periodic series.
        bends = (
            -((2 * np.pi * (steps[:, None, None] + places - places[:, None])) ** 2) * hoppings
            for steps, places in zip(self._basis @ cells.T, self._positions.T, strict=True)
        )
        extremes = np.array([level_bounds(Hamiltonian(cells, bend)) for bend in bends])
        self.curvatures = np.maximum(extremes[:, 1], 0) - np.minimum(extremes[:, 0], 0)

    def error(self, sides: Array) -> float:
        """Return by how much the gap in a box can be below the bound for the interpolation of H."""
        return float(self.curvatures @ sides**2 / 8 + self._rounding)

    def examine(self, centres: Array, sides: Array) -> tuple[Array, Array]:
        """Return the gap at the centre of each box of one mesh, and a lower bound on that of the interpolation of H."""
        return in_parts(lambda part: self._examine(part, sides), centres, len(self._positions))

    def _examine(self, centres: Array, sides: Array) -> tuple[Array, Array]:
        top = self._occupied
        energies, states = np.linalg.eigh(self._at(centres))
        corners = (centres[:, None] + self._corners * sides).reshape(-1, len(sides))
        indices = np.rint((corners - corners[:1]) / sides).astype(int)
        _, first, shared = np.unique(indices, axis=0, return_index=True, return_inverse=True)
        matrices = self._at(corners[first])[shared.reshape(-1, len(self._corners))]
        occupied, empty = states[:, None, :, :top], states[:, None, :, top:]
        highest = np.linalg.eigvalsh(dagger(occupied) @ (matrices @ occupied))[..., -1]
        lowest = np.linalg.eigvalsh(dagger(empty) @ matrices @ empty)[..., 0]
        return energies[:, top] - energies[:, top - 1], (lowest - highest).min(axis=1)

    def _at(self, coordinates: Array) -> Array:
        """Return H with the phases of the orbitals' positions, which make it change more slowly."""
        phases = np.exp(2j * np.pi * coordinates @ self._positions.T)
        return phases.conj()[:, :, None] * self._series.at(coordinates @ self._basis) * phases[:, None]


def _smoothest_positions(hamiltonian: Hamiltonian) -> Array:
    """Return the reduced positions τ that minimise Σ |H_mn(R)|² (R + τ_n - τ_m)², whatever centres the model has."""
    weights = abs(hamiltonian.hoppings) ** 2
    bonds = weights.sum(axis=0) * (1 - np.eye(weights.shape[-1]))
    laplacian = np.diag(bonds.sum(axis=1)) - bonds
    return np.linalg.pinv(laplacian, 1e-8, hermitian=True) @ (weights.sum(axis=2).T @ hamiltonian.cells)
