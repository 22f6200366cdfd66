"""Whether a model has time reversal, and of which kind."""

from dataclasses import dataclass, replace

import numpy as np

from ..numerics.linalg import Array, dagger
from ..tolerances import TOLERANCES
from .hamiltonian import Hamiltonian
from .operators import can_solve, solve_reversal, spin_channels
from .symmetry_check import GENERIC_POINTS, IDENTITY, Operation, Operator, Sample, invariant_points
from .tight_binding import TightBindingModel

#: Levels that differ by less than this, in eV, are equal by construction, and not by a fit.
_EXACT = 1e-7


@dataclass(frozen=True, eq=False)
class TimeReversal:
    """What H says about time reversal.

    :param operator: the operator, if H commutes with one that acts within each site.
    :param kramers: whether that squares to -1. With no operator: whether the energies come in Kramers pairs, as for
        maximally localised functions, which time reversal need not map on each other. The Wilson loops must confirm it.
    :param splitting: the largest difference between the energies of occupied Kramers partners, in eV.
    :param breaking: by how many eV H fails to commute with the operator at the edges of the gap, or else the splitting.
    """

    operator: Operator | None
    kramers: bool
    splitting: float
    breaking: float

    def imposed_on(self, model: TightBindingModel) -> TightBindingModel:
        """Return the model with the mean of H and its image, whose symmetry is exact."""
        if self.operator is None:
            return model
        matrix, hoppings = self.operator.matrix, model.hamiltonian.hoppings
        mean = (hoppings + matrix @ hoppings.conj() @ dagger(matrix)) / 2
        return replace(model, hamiltonian=Hamiltonian(model.hamiltonian.cells, mean))


def find_time_reversal(sample: Sample) -> TimeReversal:
    """Return the time reversal of a model. One that squares to -1 goes first."""
    model, count = sample.model, len(sample.sites.orbitals)
    operation = Operation(IDENTITY, np.zeros(3), np.arange(count), np.zeros((count, 3), dtype=int), reverses_time=True)
    at_edges = np.minimum(TOLERANCES.splitting(sample.gap), sample.gaps / 2)
    channels = spin_channels(model, sample.sites) if model.spins is not None else None

    def search(guess: Array | None, square: int) -> Operator | None:
        named = None if guess is None else Operator(operation, sample.sites, guess)
        if named is not None and sample.breaking(named, at_edges).tolerable:
            return named
        solved = solve_reversal(sample, operation, square)
        return solved if solved is not None and sample.breaking(solved, at_edges).tolerable else None

    splittings = _splittings(sample)
    splitting = float(splittings.max())
    paired = model.occupied % 2 == 0 and model.has_spinors
    paired = paired and bool((splittings <= sample.allowances(at_edges)[:, : model.occupied]).all())
    if paired and (operator := search(None if channels is None else _spin_flip(channels), -1)):
        return TimeReversal(operator, True, splitting, sample.breaking(operator).energy)
    # In an exact model with both spins on each site the search would have found it: another symmetry makes the pairs.
    if splitting < _EXACT and channels is not None and can_solve(sample.sites):
        paired = False
    if paired and (model.spinors or model.spins is not None):
        return TimeReversal(None, True, splitting, splitting)
    operator = search(np.eye(len(model.labels)), 1)
    return TimeReversal(operator, paired and operator is None, splitting, splitting)


def _spin_flip(channels: list[Array]) -> Array:
    """Return -iσ_y, which with complex conjugation reverses time for real orbitals."""
    up, down = np.hstack(channels)
    matrix = np.zeros((2 * len(up),) * 2)
    matrix[up, down], matrix[down, up] = -1, 1
    return matrix


def _splittings(sample: Sample) -> Array:
    """Return how far each occupied level is from that at -k, or at an invariant point from its partner, in eV."""
    count = sample.model.occupied
    energies = sample.energies[:, :count]
    partners = np.linalg.eigvalsh(sample.at_images(-IDENTITY))[:, :count]
    if count % 2 == 0:
        invariant = slice(GENERIC_POINTS, GENERIC_POINTS + len(invariant_points(sample.model.crystal)))
        partners[invariant] = energies[invariant, np.arange(count) ^ 1]
    return np.asarray(abs(energies - partners))
