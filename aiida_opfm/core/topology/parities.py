"""The parities of the occupied states at the invariant points, and the indicators that they give."""

import itertools
from dataclasses import dataclass

import numpy as np

from ..lattice.mesh import invariant_points
from ..model.operators import can_solve, find_operator, unexpected_breaking
from ..model.symmetry_check import GENERIC_POINTS, SymmetryCheck
from ..numerics.linalg import Array, dagger
from ..symmetry.operator import Operator
from ..symmetry.space_group import IDENTITY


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


def find_parities(check: SymmetryCheck, reversal: Operator | None) -> tuple[Parities | None, list[str]]:
    """Return the parities, if H has an inversion, and notes for the user.

    The centre is the one with the least `Parities.z4` in 3D, then with the fewest odd states, then nearest to an atom.
    Where the orbitals' names do not fix the sign of the operator, it is the one that leaves fewer states odd.
    """
    model = check.model
    inversions = [one for one in check.operations if (one.operation.rotations == -IDENTITY).all()]
    found = [pair for one in inversions if (pair := find_operator(check, one, reversal))]
    operators = [operator for operator, breaking in found if breaking.tolerable]
    if inversions and not found and not can_solve(check.sites):
        return None, ['no parities: the orbitals are of unknown shape, and too many to solve for the operator']
    if not operators:
        if (energy := unexpected_breaking(found)) is None:
            return None, []
        return None, [f'no parities: the sites have inversion symmetry, but H breaks it by {energy:.1g} eV']
    if not all(operator.unique for operator in operators):
        return None, ['no parities: H has an internal symmetry, so more than one operator acts as its inversion']

    kpoints = invariant_points(model.crystal.pbc)
    states = check.states[GENERIC_POINTS : GENERIC_POINTS + len(kpoints), :, : model.occupied]
    options = []
    for operator, shift in itertools.product(operators, 2 * kpoints):
        # Moving the centre by half of the lattice vector T multiplies each parity by exp(2πi k·T).
        signs = np.linalg.eigvalsh(dagger(states) @ operator.apply(kpoints, states))
        signs *= np.cos(2 * np.pi * kpoints @ shift)[:, None]
        odd = (signs < 0).sum(axis=1)
        if not operator.from_harmonics and 2 * odd.sum() > signs.size:
            odd = model.occupied - odd
        options.append(Parities(kpoints, odd, (operator.operation.translations + shift) / 2 @ model.crystal.cell))

    def rank(one: Parities) -> tuple[int, int, float]:
        offsets = check.sites.crystal.fractional - one.centre @ np.linalg.inv(model.crystal.cell)
        distance = np.linalg.norm((offsets - np.rint(offsets)) @ model.crystal.cell, axis=1).min()
        return one.z4 if all(model.crystal.pbc) else 0, int(one.odd.sum()), round(float(distance), 3)

    best = min(options, key=rank)
    if all(operator.from_harmonics for operator in operators):
        return best, []
    note = 'the orbitals are of unknown shape, so the inversion has the sign that makes fewer states odd'
    if reversal is not None and all(model.crystal.pbc) and not (best.odd % 2).any() and best.z4 % 2:
        note += f': the other sign gives z4 = {4 - best.z4}'
    return best, [note]
