"""The magnetic space group that a model has but for its noise, and the model that has it exactly."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..lattice.mesh import regular_kpoints
from ..numerics.linalg import Array, dagger, pieces
from ..numerics.threads import serial_blas
from ..symmetry.operator import Operator
from ..symmetry.space_group import IDENTITY, Operation, SiteMap
from ..symmetry.subgroups import Subgroup, spatial_part, stays_on_site
from .band_symmetry import symmetry_of_bands
from .bounds import norm_bound
from .hamiltonian import Hamiltonian, batches, combined, regrouped
from .sites import in_reduced_cell
from .symmetry_check import Breaking, SymmetryCheck
from .tight_binding import TightBindingModel, changed
from .time_reversal import TimeReversal, find_time_reversal

#: Operators that are solved for are as noisy as H. They are solved again from the mean, so many times at most.
_SWEEPS = 20
#: A breaking in eV that is not worth a mean.
_EXACT = 1e-10
#: The straight way to the symmetrised model is checked on this mesh, and must keep this share of the gap open.
_MESH, _STAYS_OPEN = 6, 0.25


@dataclass(frozen=True, eq=False)
class ModelSymmetry:
    """The symmetry of a model. Operations refer to the cell of `in_reduced_cell`, which is ``transform @ cell``.

    :param given: the model itself, in that cell, and ``check`` its symmetrised form.
    :param group: the operations that the symmetrised form has exactly.
    :param approximate: those that the bands have, with an operator that maps the occupied states but is not imposed.
    :param hidden: those that the bands have, with no such operator.
    :param meant: the least breaking in eV that is as small as noise, but is taken for a property of the model.
    """

    given: SymmetryCheck
    check: SymmetryCheck
    transform: Array
    reversal: TimeReversal
    group: list[SiteMap]
    approximate: list[SiteMap]
    hidden: list[Operation]
    meant: float

    @cached_property
    def error(self) -> float:
        """A bound in eV on ‖H(k) - H_s(k)‖, at every k."""
        if self.check is self.given:
            return 0.0
        return norm_bound(combined((1, -1), (self.given.model.hamiltonian, self.check.model.hamiltonian)))

    @property
    def rotations(self) -> Array:
        """What the ``group`` does to the k-points of the user's cell, as ``k @ matrix``."""
        inverse = np.rint(np.linalg.inv(self.transform)).astype(int)
        exact = all(
            self.check.mismatch(one.operation) < 100 * _EXACT for one in self.group
        )  # The sweeps may have ended.
        return np.unique(
            [one.operation.in_basis(inverse).on_kpoints for one in self.group[: None if exact else 1]], axis=0
        )

    @property
    def fixes_theta(self) -> bool:
        """Whether an operation turns E·B into -E·B. Those are the ones that change the handedness of the zone."""
        operations = [*(one.operation for one in (*self.group, *self.approximate)), *self.hidden]
        return any(np.linalg.det(operation.on_kpoints) < 0 for operation in operations)

    @property
    def band_noise(self) -> float:
        """By how many eV the bands near the gap miss the ``group``."""
        kramers = self.reversal.kramers and self.reversal.in_hoppings
        return max(self.given.mismatch(one.operation, kramers and _makes_pairs(one.operation)) for one in self.group)

    def maps_states(self) -> bool:
        """Return whether each operator of the ``group`` maps the occupied states of the given model on each other."""
        found = (self.given.best(one) for one in self.group)
        return all(one is not None and one.maps_states for one in found)

    def keeps_gap_open(self) -> bool:
        """Return whether the gap stays open on the straight way from H to H_s, so that both have one topology.

        No level moves by more than ‖H - H_s‖ (Weyl). More sharply: with the occupied and empty states V and C of H,
        λ_min(C† H' C) - λ_max(V† H' V) bounds the gap of any H' from below (Courant and Fischer), and is concave in H'.
        """
        model, count = self.given.model, self.given.model.occupied
        if self.error <= self.given.rounding or 2 * self.error < (1 - _STAYS_OPEN) * self.given.gap:
            return True
        mesh = regular_kpoints([_MESH if flag else 1 for flag in model.crystal.pbc])
        for kpoints in batches(model.hamiltonian, np.vstack([self.given.valleys, self.given.kpoints, mesh])):
            energies, states = np.linalg.eigh(model.hamiltonian.at(kpoints))
            other = dagger(states) @ self.check.model.hamiltonian.at(kpoints) @ states
            bounds = (
                np.linalg.eigvalsh(other[:, count:, count:])[:, 0] - np.linalg.eigvalsh(other[:, :count, :count])[:, -1]
            )
            if (bounds <= _STAYS_OPEN * (energies[:, count] - energies[:, count - 1]) + self.given.rounding).any():
                return False
        return True

    def imposed_on(self, model: TightBindingModel) -> TightBindingModel:
        """Return the symmetrised form in the cell, and with the orbitals, of the user's ``model``."""
        reduced = self.check.model
        moves = np.rint((reduced.centres - model.centres) @ np.linalg.inv(reduced.crystal.cell)).astype(int)
        hamiltonian = regrouped(reduced.hamiltonian.cells, reduced.hamiltonian.hoppings, moves)
        return changed(model, hamiltonian=replace(hamiltonian, cells=hamiltonian.cells @ self.transform))


@serial_blas
def find_symmetry(model: TightBindingModel, valleys: Array, gap: float, cautious: bool = False) -> ModelSymmetry:
    """Return the symmetry of a model. One that was told its group has all of it, unless a field breaks it.

    :param valleys: the reduced k-points (n, 3) at which the direct gap has its minima, and ``gap`` the least, in eV.
    :param cautious: impose only what is broken by a negligible share of the gap, and leave the rest approximate.
    """
    model, transform = in_reduced_cell(model)
    given = SymmetryCheck(model, np.reshape(valleys, (-1, 3)) @ transform.T, gap)
    told = model.symmetry is not None
    by_group = None if model.symmetry is None else model.symmetry.has_time_reversal()
    reversal = find_time_reversal(given, by_group if model.time_reversal is None else model.time_reversal)
    if cautious and reversal.in_hoppings and reversal.breaking > given.negligible:
        serves = reversal.operator is not None and given.breaking(reversal.operator).maps_states
        reversal = replace(reversal, operator=reversal.operator if serves else None, in_hoppings=False)
    square = -1 if reversal.kramers else 1
    time = [one for one in given.candidates if reversal.in_hoppings and stays_on_site(one) and one.operation.reversals]
    even = _symmetrized(given, [time], square)

    # Where time reversal holds, its products with the other operations say nothing new.
    reversals = (False,) if reversal.holds else (False, True)
    candidates = [one for one in given.candidates if one.operation.reversals in reversals and not stays_on_site(one)]

    def is_noise(breaking: Breaking | None) -> bool:
        if breaking is None or breaking.size > (given.negligible if cautious else given.most_noise):
            return False
        if (reversal.holds or told) and breaking.size <= given.negligible:
            return True
        return not even.is_field(breaking, reversals) and (told or not even.is_selective(breaking, reversals))

    def holds_well(one: SiteMap) -> bool:
        its = found[one] = even.best(one)
        return its is not None and its.size <= given.negligible and is_noise(its)

    # The products of operations that hold well need no check of their own. A layer's M_z does, and comes first: a flat
    # layer commutes with the unit matrix in its place, so that the products would bring it in with no operator.
    subgroup, found = Subgroup(given.candidates), dict[SiteMap, Breaking | None]()
    for one in sorted(candidates, key=lambda one: (one.operation.rotations != IDENTITY)[list(model.crystal.pbc)].any()):
        if one not in subgroup.members and given.mismatch(one.operation) <= 2 * given.most_noise and holds_well(one):
            allowed = [other for other in candidates if other not in found or is_noise(found[other])]
            subgroup.grow([one], allowed, holds_well)
    sizes = {one: its.size for one, its in found.items() if its and is_noise(its)}
    subgroup.grow(sorted(sizes, key=sizes.__getitem__), sizes)
    approximate, hidden = symmetry_of_bands(given, even, list(found), subgroup.members, reversal)
    if not cautious:
        subgroup.grow(approximate, [*sizes, *approximate])
    group, approximate = subgroup.members, [one for one in approximate if one not in subgroup.members]

    check = _symmetrized(even, [*subgroup.cosets, time], square)
    if time:
        kept = set(map(spatial_part, group))
        group = [one for one in given.candidates if spatial_part(one) in kept]
        reversal = replace(reversal, operator=exact.operator if (exact := check.best(time[0], square)) else None)
    rejected = [its.size for one, its in found.items() if its and one not in (*group, *approximate)]
    meant = min((size for size in rejected if given.rounding < size <= given.most_noise), default=0.0)
    return ModelSymmetry(given, check, transform, reversal, group, approximate, hidden, meant)


def _makes_pairs(operation: Operation) -> bool:
    """Return whether an operation is time reversal, alone or with an inversion, and so squares to -1 on spinors."""
    alone = (operation.rotations == IDENTITY).all() and not operation.translations.round(3).any()
    return bool(operation.reversals and (alone or (operation.rotations == -IDENTITY).all()))


def _symmetrized(check: SymmetryCheck, chain: list[list[SiteMap]], square: int) -> SymmetryCheck:
    """Return the mean of H over a chain of cosets, where time reversal alone has this ``square``.

    Where an internal symmetry leaves a choice of operators, each sweep draws others, so that H gets that symmetry too.
    """
    first = check

    def operators(cosets: list[SiteMap], seed: int) -> Iterator[Operator]:
        for one in cosets:
            own = square if stays_on_site(one) else 0
            if found := first.best(one, own):
                again = check.equations(one).solve(own, found.solutions, seed)[0] if found.solutions and seed else None
                yield again or found.operator

    for sweep in range(_SWEEPS):
        before, check = check, _averaged(check, [list(operators(cosets, sweep)) for cosets in chain])
        if check is before:
            break
    return check


def _averaged(check: SymmetryCheck, chain: Sequence[Sequence[Operator]]) -> SymmetryCheck:
    """Return the check of the mean of H over each list of operators and the identity in turn, unless H has them all."""
    if all(check.breaking(one).size < _EXACT for operators in chain for one in operators):
        return check
    hamiltonian = check.model.hamiltonian
    for operators in chain:
        mean = hamiltonian
        for count, operator in enumerate(operators, 2):
            mean = combined((1 - 1 / count, 1 / count), (mean, _image(hamiltonian, operator)))
        hamiltonian = mean
    result = SymmetryCheck(changed(check.model, hamiltonian=hamiltonian), check.valleys, check.gap)
    result.sites, result.candidates = check.sites, check.candidates
    return result


def _image(hamiltonian: Hamiltonian, operator: Operator) -> Hamiltonian:
    """Return gH, in which the hopping from m to n in the cell R has moved to the cell gR + L_n - L_m."""
    operation = operator.operation
    moved = regrouped(hamiltonian.cells @ operation.rotations.T, hamiltonian.hoppings, operator.moves)
    for piece in pieces(moved.hoppings):
        block = moved.hoppings[piece]
        block[:] = operator.matrix @ (block.conj() if operation.reversals else block) @ dagger(operator.matrix)
    return moved
