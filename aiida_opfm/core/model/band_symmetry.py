"""Symmetries that a model's bands have although its hoppings miss them, as when its orbitals are not symmetric."""

from collections.abc import Iterable
from dataclasses import replace

from ase.data import chemical_symbols

from ..symmetry.space_group import IDENTITY, Operation, SiteMap
from ..symmetry.subgroups import spatial_part
from .operators import can_solve
from .sites import operations_of
from .symmetry_check import Breaking, SymmetryCheck
from .time_reversal import TimeReversal


def symmetry_of_bands(
    given: SymmetryCheck, check: SymmetryCheck, candidates: list[SiteMap], group: list[SiteMap], reversal: TimeReversal
) -> tuple[list[SiteMap], list[Operation]]:
    """Return the approximate and the hidden operations: those of the bands that the ``group`` does not explain.

    :param check: the ``given`` model, with time reversal imposed where it can be.
    """
    model, periodic = check.model, list(check.model.crystal.pbc)
    # Orbitals that miss time reversal may miss any other symmetry by as much.
    faulty = 3 * reversal.breaking if reversal.kramers and reversal.in_orbitals else 0.0
    # Where not even that has an operator, the bands cannot rule out what real atoms have.
    unseen = reversal.kramers and reversal.operator is None and set(model.crystal.symbols) <= set(chemical_symbols[1:])
    unseen |= not can_solve(check.sites.of_orbital) and model.orbitals.harmonics.min() < 0

    def bands_have(operation: Operation, breaking: Breaking | None = None) -> bool:
        inversion = reversal.kramers and bool((operation.rotations == -IDENTITY).all())
        mismatch = given.mismatch(replace(operation, reversals=operation.reversals | inversion), kramers=inversion)
        if mismatch <= max(given.negligible, 3 * reversal.splitting if reversal.kramers else 0):
            return True
        return reversal.kramers and mismatch <= given.most_noise and not (breaking and check.is_selective(breaking))

    def explained(operation: Operation, others: Iterable[SiteMap]) -> bool:
        if reversal.kramers and (operation.rotations == -IDENTITY).all() and all(periodic):
            return any((one.operation.rotations == -IDENTITY).all() for one in others)
        signs = (1, -1) if reversal.holds else (1,)
        return any(
            (operation.on_kpoints == sign * one.operation.on_kpoints)[periodic].all()
            for one in others
            for sign in signs
        )

    kept = {spatial_part(one) for one in group}
    candidates = [
        one for one in candidates if spatial_part(one) not in kept and bands_have(one.operation, check.best(one))
    ]
    unexplained = {one: found for one in candidates if not (found := check.best(one)) or not check.is_field(found)}
    approximate = [
        one
        for one, found in unexplained.items()
        if found and found.maps_states and (found.size < faulty or not explained(one.operation, group))
    ]
    hidden = [
        one.operation
        for one in unexplained
        if one not in approximate and (unseen or not explained(one.operation, [*group, *approximate]))
    ]
    if model.crystal.symbols and model.orbitals.atoms.min() < 0:  # Centres off the atoms can lack their symmetry.
        of_sites = {one.operation.rotations.tobytes() for one in check.candidates}
        hidden += [
            one for one in operations_of(model.crystal) if one.rotations.tobytes() not in of_sites and bands_have(one)
        ]
    return approximate, hidden
