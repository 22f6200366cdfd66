"""How well a model gives the computed bands between the points of the mesh, and where that is measured."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from ..lattice.mesh import KMesh
from ..numerics.linalg import Array

#: Bands count up to this many eV above the lowest empty level, where their weight falls off within the second figure.
EDGE, _EDGE_WIDTH = 1.0, 0.1
#: Each of the two sets of check points has the first number by default, of which the second lie near the gap.
CHECK_POINTS, NEAR_GAP = 16, 3
#: A model whose η is above this, in eV, is poor.
POOR_MODEL = 0.01
#: If a finer mesh leaves more than this share of η, the fault lies with the orbitals.
_LITTLE_GAIN = 0.75


@dataclass(frozen=True, eq=False)
class CheckBands:
    """Computed bands off the mesh, from the model's lowest band upwards.

    :param kpoints: reduced coordinates, shape (k, 3), in the order of `check_points`.
    :param energies: in eV, shape (k, bands).
    """

    kpoints: Array
    energies: Array

    @property
    def for_tuning(self) -> 'CheckBands':
        """The points on which a model's thresholds are chosen."""
        return CheckBands(self.kpoints[1::2], self.energies[1::2])

    @property
    def for_judging(self) -> 'CheckBands':
        """The other points, which have no part in making the model."""
        return CheckBands(self.kpoints[2::2], self.energies[2::2])


@dataclass(frozen=True)
class ModelError:
    """η = √(Σ w Δε² / Σ w) and η_max = max(w |Δε|) in eV, with w = √(f(ε_DFT) f(ε_model)) and a Fermi function f."""

    mean: float
    largest: float


def model_error(computed: Array, interpolated: Array, lowest_empty: float) -> ModelError:
    """Return the error of the ``interpolated`` energies. Both start at the same band, with the shape (k, bands)."""
    size = min(computed.shape[1], interpolated.shape[1])
    computed, interpolated = computed[:, :size], interpolated[:, :size]
    occupations = [
        scipy.special.expit((lowest_empty + EDGE - energies) / _EDGE_WIDTH) for energies in (computed, interpolated)
    ]
    weights, differences = np.sqrt(occupations[0] * occupations[1]), abs(computed - interpolated)
    return ModelError(float(np.sqrt(np.average(differences**2, weights=weights))), float((weights * differences).max()))


def wants_finer_mesh(errors: Sequence[float]) -> bool:
    """Return whether a still finer mesh may mend a poor model, from η on each mesh so far."""
    return errors[-1] > POOR_MODEL and (len(errors) == 1 or errors[-1] < _LITTLE_GAIN * errors[-2])


def filled_and_empty(energies: Array, filling: float) -> tuple[float, float]:
    """Return the highest filled and the lowest empty level of the mesh: the band edges, or twice the Fermi level.

    :param filling: how many bands the electrons would fill.
    """
    levels, count = np.sort(energies, axis=None), round(filling * len(energies))
    return float(levels[max(count - 1, 0)]), float(levels[min(count, len(levels) - 1)])


def reference_level(energies: Array, filling: float, whole_gap: bool = False) -> float:
    """Return the level from which a model's windows and weights count: the lowest empty one.

    :param whole_gap: true to take the top of the bands below the direct gap instead, if that is higher.
    """
    lowest_empty = filled_and_empty(energies, filling)[1]
    return max(lowest_empty, float(energies[:, round(filling) - 1].max())) if whole_gap else lowest_empty


def count_weighted_bands(energies: Array, level: float) -> int:
    """Return how many bands come near enough to the `reference_level`, somewhere on the mesh, to count in the error."""
    return int((energies.min(axis=0) < level + EDGE + 10 * _EDGE_WIDTH).sum())


def check_points(mesh: KMesh, energies: Array, occupied: int, seed: int, count: int = CHECK_POINTS) -> Array:
    """Return Γ, followed by reduced k-points off the mesh that belong in turn to the two sets of `CheckBands`.

    Most fill the zone evenly. The others lie within half a spacing of the mesh's least direct gap and its band edges.
    """
    rng = np.random.default_rng(seed)
    below, above = energies[:, occupied - 1], energies[:, occupied]
    centres = mesh.kpoints[[(above - below).argmin(), below.argmax(), above.argmin()]]
    sets = []
    for _ in range(2):
        near = centres + rng.uniform(-0.5, 0.5, centres.shape) / mesh.shape
        sets.append(np.vstack([scipy.stats.qmc.Halton(3, seed=rng).random(count - NEAR_GAP), near]))
    return np.vstack([np.zeros(3), np.stack(sets, axis=1).reshape(-1, 3) * mesh.periodic])
