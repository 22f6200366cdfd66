"""The automatic search for the W that leads to the lowest spread."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..bloch import Overlaps, Projections, check_match
from ..collinear import SpinChannel
from ..errors import InputError
from ..numerics.limits import check_size
from ..numerics.linalg import Array, lowdin, random_semiunitary
from ..numerics.threads import run_chains, serial_blas
from ..wannier.links import Links
from ..wannier.spread import Spread, spread
from .attempt import Attempt, Problem, side_by_side
from .coarse import Meshes
from .orbitals import OrbitalSet, build_set, parse_name
from .ranking import SAME_IF_REAL, final_spread, is_better, lagrangian_of, outcome_of, rank, starts_above
from .real import orbital_phases, real_weights
from .settings import SearchSettings
from .trial import TrialSpace, figures_of_merit

LOGGER = logging.getLogger('aiida_opfm')

#: The budget: the shells of neighbours and λ of each round, in the order tried.
_ROUNDS = ((1, 1.0), (1, 0.1), (2, 1.0), (2, 0.03), (3, 0.3))
#: The search ends when this many starts agree on the best result.
_QUORUM = 3
#: An automatic set grows by a shell if Ω⁰ is more than this factor above the final spread.
_GOOD_START = 1.015
#: On a trusted half, where growing is cheap, it does so from this factor on.
_CLOSE_START = 1.005
#: Making W real turns it along the flattest directions of the spread, so its refinement goes on to this relative gain.
_REAL_REFINEMENT = 5e-5


@dataclass(frozen=True, eq=False)
class SearchResult:
    """The best attempt, with the record of all of them.

    :param trial: a(k) = A(k) W for the best attempt, shape (k, N, N).
    :param spread: the spread Ω⁰ of its Löwdin gauge.
    :param agreed: how many independent starts reached the best one's result, that one included.
    """

    best: Attempt
    attempts: tuple[Attempt, ...]
    agreed: int
    trial: Array
    spread: Spread

    @property
    def num_starts(self) -> int:
        """The number of independent starts. An attempt that was grown from another is none, nor is the user's guess."""
        return sum(attempt.lagrange is not None for attempt in self.attempts)

    def figures(self) -> dict[str, Any]:
        """Return the figures by which a search is judged."""
        deviation, singular = figures_of_merit(self.trial)
        return {
            'num_wann': self.trial.shape[-1],
            'num_orbitals': len(self.best.orbitals),
            'orbitals': self.best.orbitals.name,
            'lagrange': self.best.lagrange,
            'lagrangian': self.best.lagrangian,
            'omega_i': self.spread.invariant,
            'omega_0': self.spread.total,
            'omega_expected': self.best.omega_final,
            'mean_overlap_deviation': deviation,
            'min_singular_value': singular,
            'num_starts': self.num_starts,
            'num_agreed': self.agreed,
            'smooth': self.best.vortices == 0,
        }


@serial_blas
def search(overlaps: Overlaps, projections: Projections, settings: SearchSettings | None = None) -> SearchResult:
    """Find the trial functions that lead to the lowest spread.

    Each round runs a few random starts with one orbital set and one λ. Rounds follow each other until enough starts
    agree on a gauge without vortices, or the budget is spent. The result does not depend on the number of threads.
    """
    settings = settings or SearchSettings()
    check_match(overlaps, projections)
    if overlaps.collinear:
        return _for_each_spin(overlaps, projections, settings)
    mesh = overlaps.mesh
    check_size(len(mesh), overlaps.num_bands, projections.num_orbitals, 2 * len(mesh.steps))
    links = Links(mesh, overlaps.matrices, np.complex64)
    attempts: list[Attempt] = []
    problem, quorum = None, min(_QUORUM, settings.starts_per_round)
    for orbitals, lagrange in _rounds(overlaps, projections, settings):
        if problem is None or problem.orbitals.name != orbitals.name:
            problem = Problem(overlaps, links, projections, orbitals)
        numbers = range(len(attempts), len(attempts) + settings.starts_per_round)
        # Only the first round begins on coarser meshes, in case they mislead it.
        meshes = None if attempts or settings.plain else Meshes(problem)
        chains = [_steps(problem, meshes, lagrange, settings, number) for number in numbers]
        found = run_chains(chains, [_initial(problem, settings, number) for number in numbers])
        if settings.plain:
            lowest = min(found, key=lagrangian_of)
            found[found.index(lowest)] = problem.assess(problem.converge(lowest, lagrange, settings))
        elif meshes is not None:
            if meshes.trusts_half:
                found = _from_half(meshes, found, quorum)
                found = [_logged(one, _title(number, lagrange)) for number, one in enumerate(found)]
            found = _refine_leaders(meshes, found, quorum)
        attempts += found
        best, agreed = rank(attempts, settings.plain)
        if best.vortices == 0 and (settings.plain or agreed >= quorum):
            break

    if settings.orbitals == 'auto' and not settings.plain:
        for grow in (_grown_on_half, _grown):
            if (grown := grow(overlaps, links, projections, best)) is not None:
                attempts.append(_logged(grown, 'best start in a larger set'))
                best, agreed = rank(attempts, plain=False)

    phases = orbital_phases(overlaps, projections)
    if phases is not None:
        problem = Problem(overlaps, links, projections, best.orbitals)
        if (real := _made_real(problem, best, phases, settings)) is not None:
            attempts[attempts.index(best)] = best = real

    if settings.own_guess and settings.orbitals == 'auto' and not settings.plain:
        home = Problem(overlaps, links, projections, build_set('cells:0', projections.centres, mesh))
        attempts.append(_own_guess(home, phases))
        if is_better(attempts[-1], best):
            best, agreed = attempts[-1], rank(attempts, plain=False)[1]

    return _result(overlaps, projections, best, attempts, agreed)


def _result(
    overlaps: Overlaps, projections: Projections, best: Attempt, attempts: list[Attempt], agreed: int
) -> SearchResult:
    mesh = overlaps.mesh
    trial = np.ascontiguousarray(TrialSpace(mesh, projections, best.orbitals).project(best.weights))
    origin = best.orbitals.positions(projections.centres, mesh.cell).mean(axis=0)
    return SearchResult(best, tuple(attempts), agreed, trial, spread(overlaps, lowdin(trial), origin))


def _for_each_spin(overlaps: Overlaps, projections: Projections, settings: SearchSettings) -> SearchResult:
    """Search for the functions of spin up and of spin down apart, and return them in that order."""
    channels = [one for spin in (1, -1) if (one := SpinChannel(overlaps, projections, spin)).bands.size]
    results = [search(one.overlaps, one.projections, settings) for one in channels]
    ranked = [[one.best, *(other for other in one.attempts if other is not one.best)] for one in results]
    attempts = [side_by_side(pair, [one.orbitals for one in channels]) for pair in zip(*ranked, strict=False)]
    return _result(overlaps, projections, attempts[0], attempts, min(one.agreed for one in results))


def _rounds(
    overlaps: Overlaps, projections: Projections, settings: SearchSettings
) -> Iterator[tuple[OrbitalSet, float]]:
    """Yield the orbital set and λ of each round. What the user has fixed does not change."""
    plan = [
        (
            f'shells:{shells}' if settings.orbitals == 'auto' else settings.orbitals,
            lagrange if settings.lagrange is None else float(settings.lagrange),
        )
        for shells, lagrange in _ROUNDS
    ]
    for name, lagrange in dict.fromkeys(plan):
        orbitals = build_set(name, projections.centres, overlaps.mesh)
        if len(orbitals) < overlaps.num_bands:
            raise InputError(f'the set {name} has {len(orbitals)} orbitals for {overlaps.num_bands} bands: enlarge it')
        yield orbitals, lagrange


def _initial(problem: Problem, settings: SearchSettings, number: int) -> Attempt:
    shape = len(problem.orbitals), problem.overlaps.num_bands
    if settings.initial == 'identity':
        weights = np.eye(*shape, dtype=complex)
    else:
        weights = random_semiunitary(np.random.default_rng([settings.seed, number]), *shape)
    return Attempt(orbitals=problem.orbitals, weights=weights)


def _steps(
    problem: Problem, meshes: Meshes | None, lagrange: float, settings: SearchSettings, number: int
) -> list[Callable[[Attempt], Attempt]]:
    """Return the steps of one start."""
    start = partial(problem.start, lagrange=lagrange, settings=settings)
    logged = partial(_logged, title=_title(number, lagrange))
    if settings.plain:
        return [lambda attempt: logged(start(attempt))]
    if meshes is not None and meshes.coarser:
        start = partial(meshes.start, lagrange=lagrange, settings=settings)
        return [start, meshes.rank if meshes.trusts_half else lambda attempt: logged(meshes.rank(attempt))]
    return [start, problem.refine, lambda attempt: logged(problem.assess(attempt))]


def _from_half(meshes: Meshes, attempts: list[Attempt], quorum: int) -> list[Attempt]:
    """Take starts that were ranked on a trusted half to the whole mesh: only the best, if that leaves no doubt.

    The others then have no Ω⁰, and their final spread lies as far from the best one's as it did on the half.
    """
    best, agreed = min(attempts, key=outcome_of), rank(attempts, plain=False)[1]
    if agreed < quorum or best.vortices or best.kinks:
        return run_chains([[meshes.carry_on]] * len(attempts), attempts)
    leader, place = meshes.carry_on(best), attempts.index(best)
    others = attempts[:place] + attempts[place + 1 :]
    if leader.is_refined or leader.vortices or leader.kinks:
        others = run_chains([[meshes.carry_on]] * len(others), others)
    else:
        shift = final_spread(leader) - final_spread(best)
        others = [_estimated(one, final_spread(one) + shift) for one in others]
    return [*others[:place], leader, *others[place:]]


def _estimated(attempt: Attempt, omega_final: float) -> Attempt:
    history = {'lagrangian': attempt.history['lagrangian']}
    return replace(attempt, omega_0=None, omega_final=omega_final, history=history)


def _refine_leaders(meshes: Meshes, attempts: list[Attempt], quorum: int) -> list[Attempt]:
    """Refine starts on the whole mesh, the lowest first, until the best is refined, has no defect and has a quorum.

    A good start from a half that can be trusted stays as it is: refining it takes longer than Wannier90 gains by it.
    """
    attempts, whole = list(attempts), meshes.whole
    waiting = [number for number, attempt in enumerate(attempts) if not attempt.is_refined]
    for number in sorted(waiting, key=lambda number: outcome_of(attempts[number])):
        best, agreed = rank(attempts, plain=False)
        good = meshes.trusts_half and best.omega_0 is not None and not starts_above(best, _GOOD_START)
        if (best.is_refined or good) and not best.vortices and not best.kinks and agreed >= quorum:
            break
        attempts[number] = _logged(whole.assess(whole.refine(attempts[number])), f'start {number + 1}, refined')
    return attempts


def _grown_on_half(overlaps: Overlaps, links: Links, projections: Projections, best: Attempt) -> Attempt | None:
    """Carry a W from a trusted half on there in a larger set. That costs less than one iteration of Wannier90."""
    if best.is_refined or not starts_above(best, _CLOSE_START):
        return None
    grown = _in_larger_set(best, overlaps, projections)
    meshes = Meshes(Problem(overlaps, links, projections, grown.orbitals))
    return meshes.carry_on(grown) if meshes.trusts_half else None


def _grown(overlaps: Overlaps, links: Links, projections: Projections, best: Attempt) -> Attempt | None:
    """Carry a poor start on in a larger set, on the whole mesh."""
    if not starts_above(best, _GOOD_START):
        return None
    grown = _in_larger_set(best, overlaps, projections)
    problem = Problem(overlaps, links, projections, grown.orbitals)
    return problem.assess(problem.refine(grown))


def _in_larger_set(attempt: Attempt, overlaps: Overlaps, projections: Projections) -> Attempt:
    """Return the same trial functions, in the set with one more shell."""
    larger = build_set(f'shells:{parse_name(attempt.orbitals.name)[1][0] + 1}', projections.centres, overlaps.mesh)
    return Attempt(orbitals=larger, weights=larger.embed(attempt.orbitals, attempt.weights))


def _own_guess(problem: Problem, phases: Array | None) -> Attempt:
    """Return where the first N orbitals lead with no optimisation of W, made real if there are ``phases`` for that."""
    weights = np.eye(len(problem.orbitals), problem.overlaps.num_bands, dtype=complex)
    if phases is not None:
        weights *= phases[:, None]
    return _logged(problem.assess(Attempt(orbitals=problem.orbitals, weights=weights)), "the set's own projections")


def _made_real(problem: Problem, best: Attempt, phases: Array, settings: SearchSettings) -> Attempt | None:
    """Return the attempt with real trial functions, unless those lead to a higher spread and are not asked for."""
    real = replace(best, weights=real_weights(problem.space, best.weights, phases))
    if settings.plain and best.lagrange is not None:
        real = problem.converge(real, best.lagrange, settings)
    else:
        real = problem.refine(real, _REAL_REFINEMENT)
    real = problem.assess(replace(real, weights=real_weights(problem.space, real.weights, phases)))
    noise = 1e-6 * problem.overlaps.num_bands * abs(problem.overlaps.mesh.weights).sum()  # Of single precision.
    measures = (final_spread, lagrangian_of) if settings.plain else (final_spread,)
    higher = any(measure(real) > measure(best) * (1 + SAME_IF_REAL) + noise for measure in measures)
    if not settings.real and (higher or (real.vortices and not best.vortices)):
        LOGGER.info('OPFM: the functions stay complex, as real ones reach only Ω = %.3f Å²', real.omega_final)
        return None
    return real


def _title(number: int, lagrange: float) -> str:
    return f'start {number + 1}, λ = {lagrange:g}'


def _logged(attempt: Attempt, title: str) -> Attempt:
    if attempt.omega_final is None:
        outcome = f'L = {attempt.lagrangian:.4f} Å²'
    elif attempt.omega_0 is None:
        outcome = f'Ω = {attempt.omega_final:.3f} Å², estimated on every second point'
    else:
        outcome = f'Ω⁰ = {attempt.omega_0:.3f}, Ω = {attempt.omega_final:.3f} Å²'
    if attempt.vortices:
        outcome += ', with vortices'
    LOGGER.info('OPFM %s, %s (%d orbitals): %s', title, attempt.orbitals.name, len(attempt.orbitals), outcome)
    return attempt
