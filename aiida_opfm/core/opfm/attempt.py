"""One start of the search: the Lagrangian's minimum, its refinement, and the spread that it leads to."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy

from ..bloch import Overlaps, Projections
from ..numerics.lbfgs import Minimum, minimize
from ..numerics.linalg import Array, lowdin
from ..wannier.links import Links
from ..wannier.localize import WINDOW, localize
from ..wannier.smoothness import Smoothness, smoothness
from .givens import Sweeps
from .lagrangian import Lagrangian
from .orbitals import OrbitalSet
from .refine import refine
from .settings import SearchSettings
from .trial import TrialSpace, retract

#: Relative gains over a few iterations at which each stage stops. The first three need only find the right basin.
_LAGRANGIAN, _REFINEMENT, _LOCALISATION = 1e-3, 1e-3, 1e-4
_ROUGH_LAGRANGIAN, _RELAXED_LAGRANGIAN = 1e-2, 3e-3
_PLAIN_RANKING, _PLAIN_FINAL = 1e-5, 1e-11


@dataclass(frozen=True, eq=False, kw_only=True)
class Attempt:
    """The outcome of one start. Spreads and the Lagrangian are in Å².

    :param lagrange: λ, or ``None`` if the attempt continued the best one in a larger set, or is the user's guess.
    :param omega_final: the spread after a rough localisation, where the ranking needed one; so for the defects.
        If ``omega_0`` is ``None``, these were found on a coarser mesh, and the spread is an estimate.
    :param history: the value at each iteration of the stages ``lagrangian``, ``refinement`` and ``localisation``.
    """

    orbitals: OrbitalSet
    weights: Array
    lagrange: float | None = None
    lagrangian: float | None = None
    omega_0: float | None = None
    omega_final: float | None = None
    vortices: int | None = None
    kinks: int | None = None
    history: dict[str, list[float]] = field(default_factory=dict)

    @property
    def is_refined(self) -> bool:
        """Whether W was refined on the whole mesh."""
        return 'refinement' in self.history


def side_by_side(attempts: Sequence[Attempt], columns: Sequence[Array]) -> Attempt:
    """Return one attempt for the functions of several, whose orbitals are these ``columns`` of all the projections."""

    def total(name: str) -> Any:
        values = [getattr(one, name) for one in attempts]
        return None if None in values else sum(values)

    def history(stage: str) -> list[float]:
        parts = [one.history[stage] for one in attempts]
        return [sum(part[min(step, len(part) - 1)] for part in parts) for step in range(max(map(len, parts)))]

    sets = [one.orbitals for one in attempts]
    orbitals = np.concatenate([own[one.orbitals] for one, own in zip(sets, columns, strict=True)])
    return Attempt(
        orbitals=OrbitalSet(max(sets, key=len).name, orbitals, np.vstack([one.cells for one in sets])),
        weights=scipy.linalg.block_diag(*(one.weights for one in attempts)),
        lagrange=attempts[0].lagrange,
        history={stage: history(stage) for stage in attempts[0].history if stage in attempts[-1].history},
        **{name: total(name) for name in ('lagrangian', 'omega_0', 'omega_final', 'vortices', 'kinks')},
    )


class Problem:
    """One orbital set on one set of overlaps, in single precision, ready for any number of starts."""

    def __init__(self, overlaps: Overlaps, links: Links, projections: Projections, orbitals: OrbitalSet) -> None:
        self.overlaps, self.links, self.projections, self.orbitals = overlaps, links, projections, orbitals
        self.space = TrialSpace(overlaps.mesh, projections, orbitals, np.complex64)

    @cached_property
    def _lagrangian(self) -> Lagrangian:
        return Lagrangian(self.overlaps, self.space)

    def start(self, attempt: Attempt, lagrange: float, settings: SearchSettings, rough: bool = False) -> Attempt:
        """Minimise the Lagrangian from the attempt's W.

        :param rough: stop early. A mesh of a few points leaves long valleys, whose floor says little about W.
        """
        tolerance = _PLAIN_RANKING if settings.plain else _ROUGH_LAGRANGIAN if rough else _LAGRANGIAN
        found = self._solve(self._lagrangian, attempt.weights, lagrange, settings, tolerance)
        history = {'lagrangian': found.history}
        return replace(attempt, weights=found.point, lagrange=lagrange, lagrangian=found.value, history=history)

    def relax(self, attempt: Attempt, lagrange: float, settings: SearchSettings) -> Attempt:
        """Move the attempt's W on towards the minimum of the Lagrangian with a smaller λ."""
        found = self._solve(self._lagrangian, attempt.weights, lagrange, settings, _RELAXED_LAGRANGIAN)
        return replace(attempt, weights=found.point)

    def lagrangian(self, weights: Array, lagrange: float, settings: SearchSettings) -> float:
        """Return the Lagrangian of a W."""
        return self._lagrangian(weights, lagrange, settings.penalty == 'diagonal')[0]

    def converge(self, attempt: Attempt, lagrange: float, settings: SearchSettings) -> Attempt:
        """Finish the minimisation of the Lagrangian in double precision."""
        lagrangian = Lagrangian(self.overlaps, TrialSpace(self.overlaps.mesh, self.projections, self.orbitals))
        found = self._solve(lagrangian, attempt.weights, lagrange, settings, _PLAIN_FINAL)
        history = {'lagrangian': attempt.history['lagrangian'] + found.history[1:]}
        return replace(attempt, weights=found.point, lagrangian=found.value, history=history)

    def refine(self, attempt: Attempt, tolerance: float = _REFINEMENT) -> Attempt:
        """Minimise the exact spread of Löwdin(A W) over W."""
        positions = self.orbitals.positions(self.projections.centres, self.overlaps.mesh.cell)
        found = refine(self.links, self.space, positions, attempt.weights, tolerance)
        return replace(attempt, weights=found.point, history={**attempt.history, 'refinement': found.history})

    def gauge(self, weights: Array) -> Array:
        """Return the Löwdin gauge of A W."""
        return lowdin(self.space.rows(weights)).swapaxes(1, 2)

    def defects(self, gauge: Array) -> Smoothness:
        """Return the vortices and kinks of a gauge."""
        return smoothness(self.links.mesh, self.links.diagonals(gauge.swapaxes(1, 2)))

    def assess(
        self, attempt: Attempt, tolerance: float = _LOCALISATION, window: int = WINDOW, gauge: Array | None = None
    ) -> Attempt:
        """Localise the attempt's gauge far enough to tell where it leads, and whether it is smooth.

        :param gauge: that gauge, if it is at hand.
        """
        gauge = self.gauge(attempt.weights) if gauge is None else gauge
        found = localize(self.links, gauge, tolerance, 300, window=window)
        defects = self.defects(found.point)
        return replace(
            attempt,
            omega_0=found.history[0],
            omega_final=found.value,
            vortices=defects.vortices,
            kinks=defects.kinks,
            history={**attempt.history, 'localisation': found.history},
        )

    def _solve(
        self, lagrangian: Lagrangian, weights: Array, lagrange: float, settings: SearchSettings, tolerance: float
    ) -> Minimum:
        diagonal = settings.penalty == 'diagonal'
        if settings.solver == 'givens':
            return Sweeps(self.overlaps, lagrangian.space, weights, lagrange, diagonal).minimize(tolerance, 500)
        objective = partial(lagrangian, lagrange=lagrange, diagonal=diagonal)
        return minimize(objective, weights, retract, tolerance=tolerance, max_iterations=500)
