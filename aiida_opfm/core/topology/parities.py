"""The parities of the occupied states at the invariant points, and the indicators that they give."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..lattice.mesh import invariant_points
from ..model.symmetrization import ModelSymmetry
from ..model.symmetry_check import GENERIC_POINTS
from ..numerics.linalg import Array, dagger
from ..reasons import Reason
from ..symmetry.operator import Operator
from ..symmetry.space_group import IDENTITY, Operation


@dataclass(frozen=True, eq=False)
class Parities:
    """The eigenvalues of one inversion.

    :param kpoints: the invariant points, reduced, shape (4 or 8, 3).
    :param odd: the number of occupied odd states at each.
    :param centre: the centre of inversion, Cartesian, in Å.
    """

    kpoints: Array
    odd: Array
    centre: Array

    @property
    def z4(self) -> int:
        """The number of odd Kramers pairs at all invariant points, modulo 4 (Po, Vishwanath and Watanabe, 2017)."""
        return int(self.odd.sum() // 2 % 4)

    def on_plane(self, axis: int, height: float) -> int:
        """Return the number of odd states at the four points whose coordinate along ``axis`` is ``height``."""
        return int(self.odd[self.kpoints[:, axis] == height].sum())


def find_parities(symmetry: ModelSymmetry) -> tuple[Parities | None, list[str]]:
    """Return the parities, if the model has an inversion with an operator, and notes for the user.

    The centre is the one with the least `Parities.z4` in 3D, then with the fewest odd states, then nearest to an atom.
    Where the orbitals' names do not fix the sign of the operator, it is the one that leaves fewer states odd.
    """
    check, reversal, model = symmetry.check, symmetry.reversal, symmetry.check.model
    kpoints, bulk = invariant_points(model.crystal.pbc), all(model.crystal.pbc)
    states = check.states[GENERIC_POINTS : GENERIC_POINTS + len(kpoints), :, : model.occupied]

    def about_each_centre(operator: Operator) -> Iterator[Parities]:
        for shift in 2 * kpoints:
            # Moving the centre by half of the lattice vector T multiplies each parity by exp(2πi k·T).
            signs = np.linalg.eigvalsh(dagger(states) @ operator.apply(kpoints, states))
            odd = (signs * np.cos(2 * np.pi * kpoints @ shift)[:, None] < 0).sum(axis=1)
            centre = (operator.operation.translations + shift) / 2 @ model.crystal.cell
            if not operator.from_harmonics:
                odd = min(odd, model.occupied - odd, key=lambda count: (count.sum(), count.tolist()))
            yield Parities(kpoints, odd, centre)

    def rank(one: Parities) -> tuple[int, int, float]:
        offsets = check.sites.crystal.fractional - one.centre @ np.linalg.inv(model.crystal.cell)
        distance = np.linalg.norm((offsets - np.rint(offsets)) @ model.crystal.cell, axis=1).min()
        return one.z4 if bulk else 0, int(one.odd.sum()), round(float(distance), 3)

    inversions = [one for one in (*symmetry.group, *symmetry.approximate) if is_inversion(one.operation)]
    choices = [found for one in inversions if (found := check.involutions(one, reversal.operator, reversal.kramers))]
    if not choices:
        return None, []
    by_operator = [[min(about_each_centre(one), key=rank) for one in found] for found in choices]
    best = min((max(options, key=lambda one: rank(one)[0]) for options in by_operator), key=rank)
    if any(len(found) > 1 for found in choices):
        return best, [Reason.MANY_OPERATORS(symmetry='its inversion')]
    if choices[0][0].from_harmonics:
        return best, []
    note = 'the orbitals are of unknown shape, so the inversion has the sign that makes fewer states odd'
    if reversal.kramers and bulk and not (best.odd % 2).any() and best.z4 % 2:
        note += f': the other sign gives z4 = {4 - best.z4}'
    return best, [note]


def is_inversion(operation: Operation) -> bool:
    """Return whether an operation is an inversion, with no time reversal."""
    return bool((operation.rotations == -IDENTITY).all() and not operation.reversals)
