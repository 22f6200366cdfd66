"""The OPFM gauge of a model at any k-point, and its Chern-Simons density from exact derivatives.

Points come as the grids of `OnGrids`. Derivatives are with respect to reduced coordinates.
"""

from dataclasses import dataclass

import numpy as np

from ...model.hamiltonian import Hamiltonian, OnGrids
from ...model.tight_binding import TightBindingModel
from ...numerics.linalg import Array, dagger
from ...opfm.orbitals import OrbitalSet

#: The matrix elements of H(k) that are handled at a time, and the most that a grid may have to be handled as one.
_CHUNK, _LARGEST_GRID = 50_000, 400_000
#: Singular values, and gaps in eV, are raised to these, so that a point on a vortex or a node gives finite numbers.
_LEAST_SINGULAR, _LEAST_GAP = 1e-3, 1e-11


def grid_points(grids: Array) -> Array:
    """Return the points of the grids, shape (k, 3)."""
    places = np.indices((grids.shape[-1],) * 3).reshape(3, -1).T
    return grids[:, np.arange(3), places].reshape(-1, 3)


class OccupiedStates:
    """The eigenstates of a model, and how they change with k."""

    def __init__(self, model: TightBindingModel) -> None:
        self.model = model
        #: The number of k-points solved so far.
        self.solved = 0
        self._series = OnGrids(model.hamiltonian)

    def on(self, grids: Array) -> tuple[Array, Array, Array]:
        """Return the occupied states V, the empty ones C, and X = C† ∂V, shape (3, k, empty, occupied).

        By perturbation theory, X_cv = ⟨c|∂H|v⟩ / (ε_v - ε_c). Only H(k) and its diagonalisation need double
        precision, where the gap is narrow: the results are in single.
        """
        count = self.model.occupied
        hamiltonian, slopes = self._series.on(grids)
        energies, states = np.linalg.eigh(hamiltonian)
        self.solved += len(energies)
        occupied, empty = states[..., :count].astype(np.complex64), states[..., count:].astype(np.complex64)
        gaps = np.maximum(energies[:, count:, None] - energies[:, None, :count], _LEAST_GAP).astype(np.float32)
        return occupied, empty, dagger(empty) @ slopes @ occupied * (-1 / gaps)

    def chunks(self, grids: Array) -> list[Array]:
        """Cut the grids into runs whose matrices take little memory."""
        elements = max(len(self.model.centres) ** 2, 64) * grids.shape[-1] ** 3
        if elements > _LARGEST_GRID and grids.shape[-1] > 1:
            return self.chunks(grid_points(grids)[..., None])
        length = max(_CHUNK // elements, 1)
        return [grids[start : start + length] for start in range(0, len(grids), length)]


@dataclass(frozen=True, eq=False)
class GaugeValues:
    """What a gauge is like at some points.

    :param density: the Chern-Simons density, whose mean over the zone is θ/π, shape (k,).
    :param singular: the least singular value σ of a = V† g, shape (k,).
    :param slope: l† ∂a r for its singular vectors, shape (k, 3). Nearby, σ is about |σ + slope · δk|.
    :param rates: how fast the occupied states turn towards the empty ones along each axis, shape (k, 3). It is a mean
        over the states that weights each by its squared rate, so near a narrow gap it is the rate of the fastest.
    """

    density: Array
    singular: Array
    slope: Array
    rates: Array


class ProjectedGauge:
    """The states ψ(k) = V polar(V† g), for the trial functions g(k) = Σ_R exp(-2πi k·R) W_R."""

    def __init__(self, states: OccupiedStates, orbitals: OrbitalSet, weights: Array) -> None:
        self.states, self.orbitals, self.weights = states, orbitals, weights
        model = states.model
        cells, cell = np.unique(orbitals.cells, axis=0, return_inverse=True)
        blocks = np.zeros((len(cells), len(model.centres), model.occupied), dtype=complex)
        blocks[cell, orbitals.orbitals] = weights
        self._trial = OnGrids(Hamiltonian(-cells, blocks))
        # Without a Chern number θ does not depend on the origin. One amid the functions keeps the density small.
        origin = (abs(weights) ** 2).mean(axis=1) @ orbitals.positions(model.centres, model.crystal.cell)
        self._positions = (model.crystal.reciprocal @ (model.centres - origin).T).astype(np.float32)
        self._handedness = np.sign(np.linalg.det(model.crystal.cell))

    def on(self, grids: Array) -> GaugeValues:
        """Return what the gauge is like at the points of the grids."""
        parts = [self._evaluate(chunk) for chunk in self.states.chunks(grids)]
        return GaugeValues(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def _evaluate(self, grids: Array) -> tuple[Array, ...]:
        """Return the fields of `GaugeValues`.

        With the orbitals' positions τ, the derivative of the cell-periodic states is Dψ = (∂ - iτ) ψ. Its occupied part
        is the connection A = i ψ† Dψ and its empty part is Y = C† Dψ. In these terms,

            θ = -(1/4π) ∫ d³k ε_ijl tr(i A_i Y_j† Y_l + (i/3) A_i A_j A_l).

        The trace is taken in the basis of the singular vectors of a = L σ R†, where the polar factor changes by
        (M - M†)_mn / (σ_m + σ_n) with M = L† ∂a R.
        """
        occupied, empty, mixing = self.states.on(grids)
        trial, trial_slopes = self._trial.on(grids)
        trial = trial.astype(np.complex64)
        projections = dagger(occupied) @ trial
        squares, left = np.linalg.eigh(projections @ dagger(projections))
        singular = np.sqrt(np.maximum(squares, _LEAST_SINGULAR**2))
        right = dagger(projections) @ left / singular[:, None]
        occupied, mixing = occupied @ left, mixing @ left
        bras, empty_bras = dagger(occupied), dagger(empty)
        change = (dagger(mixing) @ (empty_bras @ trial) + bras @ trial_slopes) @ right
        placed = self._positions[:, None, :, None] * occupied
        connection = (change - dagger(change)) * (1j / (singular[:, :, None] + singular[:, None])) + bras @ placed
        leaving = mixing - 1j * (empty_bras @ placed)

        # Exchanging j and l conjugates each trace, so each pair of terms gives twice an imaginary part.
        total = _trace(connection[0], connection[1] @ connection[2])
        for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            total += _trace(leaving[j], leaving[k] @ connection[i])
        density = self._handedness * total.imag / (2 * np.pi**2)

        metric = (leaving @ dagger(leaving)).astype(complex)
        rates = np.linalg.norm(metric, axis=(2, 3)) / (np.linalg.norm(leaving, axis=(2, 3)) + 1e-9)
        return density, singular[:, 0].copy(), change[:, :, 0, 0].T.copy(), rates.T


def _trace(left: Array, right: Array) -> Array:
    """Return tr(left† right) for each pair of matrices."""
    return np.vecdot(left.reshape(len(left), -1), right.reshape(len(right), -1))
