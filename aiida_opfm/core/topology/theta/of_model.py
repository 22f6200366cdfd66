"""The Chern-Simons angle θ of a model, by adaptive cubature in the OPFM gauge."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...lattice.cells import change_basis
from ...lattice.crystal import reduction
from ...model.tight_binding import TightBindingModel, in_basis
from ...numerics.linalg import Array
from ...numerics.threads import serial_blas
from ...opfm.orbitals import OrbitalSet
from .density import OccupiedStates, ProjectedGauge
from .gauge import GaugeSearch
from .integral import integrate
from .points import sample_zone

#: θ is converged if its error is below this, in units of π.
TOLERANCE = 0.01
#: A gauge is taken at once if its least singular value is above the first, and has a vortex if it is below the second.
_GOOD, _SINGULAR = 0.25, 0.02
#: The budget in k-points is `_WORK` over the cost of one, but within `_POINTS`.
_WORK, _POINTS = 1.1e8, (3_000, 400_000)
#: A large cell has valleys like a small one's, and its DFT takes hours. It gets so many points, within so much work.
_LARGE_POINTS, _LARGE_WORK = 16_000, 8e8
#: This many iterations on W, at one k-point, cost as much as the density there.
_ITERATIONS_PER_POINT = 20
#: The points along each axis of the mesh that the sample starts from, and the most elements that its states may have.
_MESH, _SAMPLE_ELEMENTS = 6, 40_000_000
#: The sample takes a sixteenth of the budget, or up to a fifth for these points, which a narrow inverted gap can need.
_SAMPLE_POINTS = 3_000


@dataclass(frozen=True, eq=False)
class ModelTheta:
    """θ = -(1/4π) ∫ d³k ε_ijl tr(A_i ∂_j A_l - (2i/3) A_i A_j A_l), with A the Berry connection.

    :param over_pi: θ/π, from -0.5 to 1.5.
    :param error: an estimate of the integral's error, in units of π. It is 1 if nothing can be said.
    :param converged: whether the error is below `TOLERANCE`.
    :param points: the number of k-points at which the model was solved.
    :param min_singular_value: the least that was found for the projection V† g, anywhere in the zone.
    :param orbitals: the set {h} of the trial functions g = {h} W, with its translations in the model's cell.
    :param weights: W, shape (set, occupied).
    """

    over_pi: float
    error: float
    converged: bool
    points: int
    min_singular_value: float
    orbitals: OrbitalSet
    weights: Array


@serial_blas
def model_theta(model: TightBindingModel, valleys: Array, seed: int = 0) -> ModelTheta | None:
    """Return θ of a 3D model with a direct gap everywhere and no Chern number, or ``None`` if no gauge is smooth.

    :param valleys: the reduced k-points of the gap's local minima and their symmetry partners, narrowest first, shape
        (valleys, 3). A narrow one that is left out can be missed.
    :param seed: fixes the random part of the trial functions.
    """
    transform = reduction(model.crystal.cell, model.crystal.pbc)
    states = OccupiedStates(in_basis(model, transform))
    size = len(model.centres)
    cost = 12 + size**2 + size**3 / 100
    budget = int(np.clip(max(_WORK / cost, min(_LARGE_POINTS, _LARGE_WORK / cost)), *_POINTS))
    limit = min(max(budget // 16, min(budget // 5, _SAMPLE_POINTS)), _SAMPLE_ELEMENTS // (size * model.occupied))
    valleys = change_basis(valleys[: limit // 4], model.crystal.cell, states.model.crystal.cell)
    sample = sample_zone(states, valleys, np.full(3, _MESH), limit)
    search = GaugeSearch(states, sample, seed)

    def left() -> int:
        return budget - states.solved - search.iterations // _ITERATIONS_PER_POINT

    def candidates() -> Iterator[tuple[ProjectedGauge, float]]:
        """Yield good gauges as they are found. Once half the budget is gone, yield the best of the others."""
        poor = []
        for gauge, singular in search:
            if singular >= _GOOD:
                yield gauge, singular
            elif singular >= _SINGULAR:
                poor.append((gauge, singular))
            if left() < budget / 2:
                break
        if poor:
            yield max(poor, key=lambda pair: pair[1])

    for gauge, singular in candidates():
        integral = integrate(gauge, sample, TOLERANCE, left())
        if integral.singular >= _SINGULAR:
            return ModelTheta(
                over_pi=(integral.value + 0.5) % 2 - 0.5,
                error=min(integral.error, 1.0),
                converged=integral.error < TOLERANCE,
                points=states.solved,
                min_singular_value=min(singular, integral.singular),
                orbitals=replace(gauge.orbitals, cells=gauge.orbitals.cells @ transform),
                weights=gauge.weights,
            )
    return None
