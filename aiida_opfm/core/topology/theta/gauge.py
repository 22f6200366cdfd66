"""Trial functions whose projection on a model's occupied states is nowhere singular.

θ needs a smooth gauge, but not well localised functions. So W minimises only the second term of the OPFM Lagrangian,
which has no finite differences and can be taken on points that crowd into the valleys.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ...bloch import Projections
from ...lattice.crystal import translations
from ...lattice.mesh import KMesh
from ...model.tight_binding import TightBindingModel
from ...numerics.lbfgs import minimize
from ...numerics.linalg import Array, dagger, inner, polar, random_semiunitary
from ...opfm.attempt import Attempt, Problem
from ...opfm.orbitals import OrbitalSet, build_set
from ...opfm.settings import SearchSettings
from ...opfm.trial import TrialSpace, retract, tangent
from ...wannier.links import Links
from .density import OccupiedStates, ProjectedGauge
from .points import ZoneSample

#: The starts in the order tried: the shells of neighbours, how many of the 27 nearest cells join the set in full, and
#: whether W starts near the home cluster or else from a minimum of the whole Lagrangian.
_STARTS = (
    *((1, 1, True), (2, 7, True), (1, 1, False), (1, 7, True), (2, 27, True)),
    *((1, 7, False), (2, 1, False), (3, 27, True), (1, 27, False), (2, 27, True)),
)
#: The random part of a start near the home cluster. It breaks the symmetries that would force a vortex.
_NOISE = 0.3
#: Each minimisation stops at this relative gain over five iterations, or after this many iterations.
_TOLERANCE, _ITERATIONS = 0.02, 100
#: The ε of `_barrier`.
_SOFTNESS = 0.05
#: The mesh for the whole Lagrangian, and one on which no two orbitals of a set are the same function.
_LAGRANGIAN_MESH, _WIDE_MESH = 6, (99, 99, 99)
#: A descent to a vortex starts from this many points, and takes this many steps no longer than this.
DESCENTS, _STEPS, _LONGEST_STEP = 12, 8, 0.1


class GaugeSearch:
    """The gauges that a series of starts lead to."""

    def __init__(self, states: OccupiedStates, sample: ZoneSample, seed: int) -> None:
        self.states, self.sample, self.seed = states, sample, seed
        #: The iterations so far, each counted once for every k-point that it took.
        self.iterations = 0

    def __iter__(self) -> Iterator[tuple[ProjectedGauge, float]]:
        """Yield each gauge with the least singular value that was found for it."""
        model, sample = self.states.model, self.sample
        mesh = KMesh(model.crystal.cell, _WIDE_MESH, sample.kpoints, np.eye(3, dtype=int))
        projections = Projections(sample.projections, model.centres, model.labels)
        for number, (shells, cells, near_home) in enumerate(_STARTS):
            orbitals = _orbital_set(model, mesh, shells, cells)
            space = TrialSpace(mesh, projections, orbitals, np.complex64)
            weights = random_semiunitary(np.random.default_rng([self.seed, number]), len(orbitals), model.occupied)
            if near_home:
                weights = polar(_home_weights(space, len(model.centres), model.occupied) + _NOISE * weights)
            else:
                weights = self._lagrangian_minimum(orbitals, weights)
            for objective in (_deviation, _barrier):
                found = minimize(
                    partial(objective, space), weights, retract, tolerance=_TOLERANCE, max_iterations=_ITERATIONS
                )
                weights = found.point
                self.iterations += len(found.history) * len(mesh)
            rows = space.rows(weights)
            lowest = np.linalg.eigvalsh(rows @ dagger(rows))[:, 0].argsort(kind='stable')[:DESCENTS]
            gauge = ProjectedGauge(self.states, orbitals, weights)
            yield gauge, least_singular_value(gauge, sample.kpoints[lowest])

    def _lagrangian_minimum(self, orbitals: OrbitalSet, weights: Array) -> Array:
        overlaps, projections = self.states.model.solve([_LAGRANGIAN_MESH])
        problem = Problem(overlaps, Links(overlaps.mesh, overlaps.matrices, np.complex64), projections, orbitals)
        found = problem.start(Attempt(orbitals=orbitals, weights=weights), 1.0, SearchSettings())
        self.iterations += len(found.history['lagrangian']) * len(overlaps.mesh) * len(overlaps.mesh.steps)
        return found.weights


def least_singular_value(gauge: ProjectedGauge, kpoints: Array) -> float:
    """Return the least singular value of V† g that Newton's method meets on its way from ``kpoints`` to a zero.

    The zeros of the complex number σ + slope · δk lie on a line, and each step goes to the nearest point of it. If a
    vortex is near, the steps converge on it, however small its core is beside the spacing of the points.
    """
    least = np.inf
    for _ in range(_STEPS):
        values = gauge.on(kpoints[..., None])
        least = min(least, float(values.singular.min()))
        jacobians = np.stack([values.slope.real, values.slope.imag], axis=1)
        steps = -np.linalg.pinv(jacobians, 1e-3)[..., 0] * values.singular[:, None]
        kpoints = kpoints + steps / np.maximum(abs(steps).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
    return least


def _orbital_set(model: TightBindingModel, mesh: KMesh, shells: int, cells: int) -> OrbitalSet:
    """Return the set ``shells:N``, joined by its home cluster in 1, 7 or 27 cells.

    The shells alone may never cross the space between two layers, although the gauge must change along that direction.
    """
    near = build_set(f'shells:{shells}', model.centres, mesh)
    if cells == 1:
        return near
    moves = translations(mesh.cell, mesh.periodic, 1)
    moves = moves[abs(moves).sum(axis=1).argsort(kind='stable')[:cells]]
    members = np.column_stack([near.orbitals, near.cells])
    moved = members[: len(model.centres)] + np.pad(moves, ((0, 0), (1, 0)))[:, None]
    members = np.vstack([members, *moved])
    members = members[np.sort(np.unique(members, axis=0, return_index=True)[1])]
    return replace(near, name=f'{near.name} and {cells} cells', orbitals=members[:, 0], cells=members[:, 1:])


def _home_weights(space: TrialSpace, size: int, count: int) -> Array:
    """Return W for the ``count`` combinations of the home cluster's ``size`` orbitals that are most occupied."""
    home = np.eye(len(space.orbitals), size)
    occupations = dagger(home) @ space.pull_back(space.rows(home))
    return home @ np.linalg.eigh(occupations)[1][:, -count:]


def _deviation(space: TrialSpace, weights: Array) -> tuple[float, Array]:
    """Return the mean of ‖s - 1‖² for s = a† a, and its gradient among the semi-unitary matrices."""
    rows = space.rows(weights)
    deviation = rows @ dagger(rows) - np.eye(rows.shape[1], dtype=np.float32)
    return inner(deviation, deviation) / len(rows), tangent(weights, space.pull_back(deviation @ rows)) * 4 / len(rows)


def _barrier(space: TrialSpace, weights: Array) -> tuple[float, Array]:
    """Return the mean of tr(t + 1/t - 2) for t = (s + ε) / (1 + ε), which is steep where s is nearly singular."""
    rows = space.rows(weights)
    count, size, scale = *rows.shape[:2], 1 + _SOFTNESS
    shifted = (rows @ dagger(rows) + _SOFTNESS * np.eye(size, dtype=np.float32)) / scale
    inverse = np.linalg.inv(shifted)
    value = (np.einsum('kii->k', shifted) + np.einsum('kii->k', inverse) - 2 * size).real.mean(dtype=float)
    return float(value), tangent(weights, space.pull_back(rows - inverse @ (inverse @ rows))) * 2 / (scale * count)
