"""The parities of the occupied states at the invariant points, and the indicators that they give."""

import itertools
from dataclasses import dataclass

import numpy as np

from ..numerics.linalg import Array
from .operations import GENERIC_POINTS, IDENTITY, MAX_BREAKING, Operator, Sample, invariant_points
from .operators import find_operator

#: H that breaks a symmetry of its sites by less than this, in eV, may be meant to have it.
NEARLY_SYMMETRIC = 10 * MAX_BREAKING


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
        """The number of odd Kramers pairs at all invariant points, modulo 4."""
        return int(self.odd.sum() // 2 % 4)

    def on_plane(self, axis: int, height: float) -> int:
        """Return the number of odd states at the four points whose coordinate along ``axis`` is ``height``."""
        return int(self.odd[self.kpoints[:, axis] == height].sum())


def find_parities(sample: Sample, reversal: Operator | None) -> tuple[Parities | None, list[str]]:
    """Return the parities, if H has an inversion, and notes for the user.

    The centre is the one with the least `Parities.z4` in 3D, then with the fewest odd states, then nearest to an atom.
    Where the orbitals' names do not fix the sign of the operator, it is the one that leaves fewer states odd.
    """
    model = sample.model
    found = [
        find_operator(sample, operation, reversal)
        for operation in sample.operations
        if (operation.rotation == -IDENTITY).all()
    ]
    operators = [operator for operator, breaking in filter(None, found) if breaking.tolerable]
    if not operators:
        broken = [
            breaking.energy
            for operator, breaking in filter(None, found)
            if operator.from_harmonics or breaking.energy < NEARLY_SYMMETRIC
        ]
        return None, [f'the sites have inversion symmetry, but H breaks it by {min(broken):.2g} eV'] if broken else []
    if not all(operator.unique for operator in operators):
        return None, ['no parities: H has an internal symmetry, so more than one operator acts as its inversion']

    kpoints = invariant_points(model.crystal)
    states = sample.states[GENERIC_POINTS : GENERIC_POINTS + len(kpoints), :, : model.occupied]
    options = []
    for operator, shift in itertools.product(operators, 2 * kpoints):
        # Moving the centre by half of the lattice vector T multiplies each parity by exp(2πi k·T).
        signs = np.linalg.eigvalsh(operator.between(kpoints, states)) * np.cos(2 * np.pi * kpoints @ shift)[:, None]
        odd = (signs < 0).sum(axis=1)
        if not operator.from_harmonics and 2 * odd.sum() > signs.size:
            odd = model.occupied - odd
        options.append(Parities(kpoints, odd, (operator.operation.translation + shift) / 2 @ model.crystal.cell))

    def rank(one: Parities) -> tuple[int, int, float]:
        offsets = sample.sites.positions - one.centre @ np.linalg.inv(model.crystal.cell)
        distance = np.linalg.norm((offsets - np.rint(offsets)) @ model.crystal.cell, axis=1).min()
        return one.z4 if all(model.crystal.pbc) else 0, int(one.odd.sum()), round(float(distance), 3)

    if all(operator.from_harmonics for operator in operators):
        return min(options, key=rank), []
    note = (
        'the orbitals do not say which states are odd, so the sign of the inversion is the one that makes fewer so. '
        'The other would exchange z4 = 1 and 3'
    )
    return min(options, key=rank), [note]
