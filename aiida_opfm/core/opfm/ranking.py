"""Which attempt of a search is the best, and how many starts agree with it."""

import numpy as np

from .attempt import Attempt

#: Starts agree if their final spreads, or their Lagrangians in a plain search, differ by less than this share.
_SAME_SPREAD, _SAME_LAGRANGIAN = 2e-3, 5e-4
#: Real functions are taken if their spread is no more than this share higher: the precision of a rough localisation.
SAME_IF_REAL = 2e-4


def rank(attempts: list[Attempt], plain: bool) -> tuple[Attempt, int]:
    """Return the best attempt, and the number of independent starts that agree with it."""
    assessed = [attempt for attempt in attempts if attempt.omega_final is not None]
    lowest = min(assessed, key=outcome_of)
    if plain:
        peers = [
            one for one in attempts if (one.orbitals.name, one.lagrange) == (lowest.orbitals.name, lowest.lagrange)
        ]
        return lowest, sum(lagrangian_of(one) <= lagrangian_of(lowest) * (1 + _SAME_LAGRANGIAN) for one in peers)
    agreeing = [
        attempt
        for attempt in assessed
        if bool(attempt.vortices) == bool(lowest.vortices)
        and final_spread(attempt) <= final_spread(lowest) * (1 + _SAME_SPREAD) + 1e-6
    ]
    best = min(agreeing, key=lambda attempt: (attempt.omega_0 is None, bool(attempt.kinks), attempt.omega_0 or 0))
    return best, max(sum(attempt.lagrange is not None for attempt in agreeing), 1)


def is_better(attempt: Attempt, other: Attempt) -> bool:
    """Return whether an attempt alone is smooth, or else leads to a lower spread, or else starts nearer to the same."""
    if bool(attempt.vortices) != bool(other.vortices):
        return not attempt.vortices
    if abs(final_spread(attempt) - final_spread(other)) > SAME_IF_REAL * final_spread(other):
        return final_spread(attempt) < final_spread(other)
    return attempt.history['localisation'][0] < other.history['localisation'][0]


def starts_above(attempt: Attempt, factor: float) -> bool:
    """Return whether a smooth attempt has Ω⁰ more than this factor above its final spread."""
    return attempt.vortices == 0 and (attempt.omega_0 or 0.0) > factor * final_spread(attempt) + 1e-6


def outcome_of(attempt: Attempt) -> tuple[bool, float]:
    """Order attempts by their final spread, and put those with vortices last."""
    return bool(attempt.vortices), final_spread(attempt)


def final_spread(attempt: Attempt) -> float:
    """Return the spread that an attempt leads to, or infinity if that is not known."""
    return np.inf if attempt.omega_final is None else attempt.omega_final


def lagrangian_of(attempt: Attempt) -> float:
    """Return an attempt's Lagrangian, or infinity if it has none."""
    return np.inf if attempt.lagrangian is None else attempt.lagrangian
