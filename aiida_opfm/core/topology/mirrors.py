"""Mirror Chern numbers, after Teo, Fu and Kane, Phys. Rev. B 78, 045426 (2008)."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ..model.operators import can_solve, find_operator, unexpected_breaking
from ..model.sites import simple_operations
from ..model.symmetry_check import SymmetryCheck
from ..model.tight_binding import TightBindingModel
from ..numerics.linalg import Array, dagger
from ..symmetry.operator import Operator
from ..symmetry.space_group import SiteMap, is_mirror, mirror_axis
from ..tolerances import TOLERANCES
from .planes import ZonePlane, chern_number
from .tiling import UnresolvedError

#: Between the occupied states, the eigenvalues of a mirror must keep this far from zero. They are ±1 if it is exact.
_MIN_EIGENVALUE = 0.9


@dataclass(frozen=True)
class MirrorPlane:
    """A plane of the zone that a mirror leaves in place, with its mirror Chern number.

    :param normal: the Miller indices of the mirror in the model's cell, with the first of them positive.
    :param offset: 0 for the plane through Γ, and 0.5 for the one on the boundary of the zone, if that is another.
    :param number: (C₊ - C₋)/2 for the eigenvalues ±i of M = P exp(-iπ n·σ/2), with the flux along the normal n. Where
        its sign is a matter of choice it is positive: for orbitals of unknown shape, and at the offset 0.5.
    """

    normal: list[int]
    offset: float
    number: int

    def in_basis(self, basis: Array) -> 'MirrorPlane':
        """Return the plane in another cell, in which the present reciprocal vectors are the rows of ``basis``."""
        normal = self.normal @ basis
        normal //= np.gcd.reduce(normal)
        return replace(self, normal=(normal * np.sign(normal[normal != 0][0])).tolist())


@dataclass(frozen=True, eq=False)
class Mirrors:
    """The mirror Chern numbers of a model.

    :param planes: or ``None`` if one that could not be had might be the only one that is not zero.
    :param axes: for each of them, the shortest lattice vector along its normal.
    """

    planes: list[MirrorPlane] | None
    axes: list[Array]
    notes: list[str]


def find_mirrors(check: SymmetryCheck, reversal: Operator | None, chern: Array, basis: Array) -> Mirrors:
    """Return the mirror Chern numbers, in the user's cell.

    :param chern: the Chern numbers of the three coordinate planes.
    :param basis: the reciprocal vectors of the check's model, as rows, in those of the user's cell.
    """
    model = check.model
    groups = _by_axis(model, check.operations)
    mirrors, notes = {}, []
    missing = {
        axis: (operations[0].operation.rotations, 'the atoms have this mirror, but the centres of the orbitals do not')
        for axis, operations in _mirrors_of_atoms(model).items()
        if axis not in groups
    }
    for axis, operations in groups.items():
        rotation = operations[0].operation.rotations
        found = [pair for one in operations if (pair := find_operator(check, one, reversal))]
        held = [operator for operator, breaking in found if breaking.tolerable]
        energy = unexpected_breaking(found)
        broken = f'the sites have this mirror, but H breaks it by {energy or 0:.1g} eV'
        if not all(operator.unique for operator in held):
            missing[axis] = rotation, 'H has an internal symmetry, so more than one operator acts as the mirror'
        elif held:
            if not _is_scalar(held[0].matrix):  # Every flat model commutes with 1, which divides no states.
                mirrors[axis] = held
        elif not found and not can_solve(check.sites):
            missing[axis] = rotation, 'the orbitals are of unknown shape, and too many to solve for the operator'
        elif (
            energy is not None and energy < TOLERANCES.nearly_symmetric
        ):  # The fault may be the model's, and not the crystal's.
            missing[axis] = rotation, broken
        elif all(model.crystal.pbc) and check.mismatch(operations[0].operation) < TOLERANCES.nearly_symmetric:
            missing[axis] = rotation, 'the bands have this mirror, or nearly, but it does not map orbitals on orbitals'
        elif energy is not None:
            notes.append(f'no mirror Chern number for {_name(rotation, basis)}: {broken}')

    planes, axes = [], []
    known: dict[tuple[int, ...], dict[float, int] | str] = {}
    for axis, operators in mirrors.items():
        rotation = operators[0].operation.rotations
        if axis not in known:
            try:
                known[axis] = _numbers(model, check.valleys, operators, chern)
            except UnresolvedError as error:
                known[axis] = str(error)
            for other in _equivalent(rotation, [group[0].operation.rotations for group in mirrors.values()]):
                known[other] = known[axis]
        if isinstance(numbers := known[axis], str):
            missing[axis] = rotation, numbers
            continue
        for offset, number in numbers.items():
            planes.append(MirrorPlane(_miller(rotation).tolist(), offset, number).in_basis(basis))
            axes.append(np.array(axis))
    for reason in dict.fromkeys(reason for _, reason in missing.values()):
        names = ', '.join(_name(rotation, basis) for rotation, why in missing.values() if why == reason)
        notes.append(f'no mirror Chern number for {names}: {reason}')
    if missing and not any(plane.number for plane in planes):
        return Mirrors(None, [], notes)
    return Mirrors(planes, axes, notes)


def _is_scalar(matrix: Array) -> bool:
    return bool(abs(np.trace(matrix)) > len(matrix) - 1)


def _by_axis(model: TightBindingModel, operations: list[SiteMap]) -> dict[tuple[int, ...], list[SiteMap]]:
    """Return the mirrors that leave a plane of the zone in place, with parallel ones together."""
    groups: dict[tuple[int, ...], list[SiteMap]] = {}
    for one in operations:
        if is_mirror(one.operation.rotations):
            axis = mirror_axis(one.operation.rotations)
            if all(model.crystal.pbc) or not axis[list(model.crystal.pbc)].any():
                groups.setdefault(tuple(axis.tolist()), []).append(one)
    return groups


def _mirrors_of_atoms(model: TightBindingModel) -> dict[tuple[int, ...], list[SiteMap]]:
    """Return the mirrors of the atoms, if some orbitals lie elsewhere."""
    if not model.crystal.symbols or model.orbitals.atoms.min() >= 0:
        return {}
    return _by_axis(model, simple_operations(model.crystal))


def _equivalent(rotation: Array, mirrors: list[Array]) -> set[tuple[int, ...]]:
    """Return the axes of the images of a mirror under the group that the ``mirrors`` generate."""
    images = {tuple(mirror_axis(rotation).tolist()): rotation}
    count = 0
    while len(images) > count:
        count = len(images)
        turned = [mirror @ image @ mirror for mirror in mirrors for image in images.values()]
        images |= {tuple(mirror_axis(image).tolist()): image for image in turned}
    return set(images)


def _miller(rotation: Array) -> Array:
    """Return the shortest reciprocal vector that a mirror reverses."""
    return mirror_axis(rotation.T)


def _name(rotation: Array, basis: Array) -> str:
    return '({} {} {})'.format(*MirrorPlane(_miller(rotation).tolist(), 0, 0).in_basis(basis).normal)


def _numbers(model: TightBindingModel, valleys: Array, operators: list[Operator], chern: Array) -> dict[float, int]:
    """Return the number at each offset. Of parallel mirrors that are not lattice images, the largest counts."""
    rotation = operators[0].operation.rotations
    axis, miller = mirror_axis(rotation), _miller(rotation)
    periods = _periods(model, axis)
    # In a centred lattice a reciprocal vector joins the plane at half of `miller` to the one through Γ.
    offsets = (0.0, 0.5) if all(model.crystal.pbc) and abs(axis @ miller) == 1 else (0.0,)
    numbers = {}
    for offset in offsets:
        plane = ZonePlane(model, offset * miller, periods, valleys)
        found = []
        for operator in operators:
            difference = 2 * _sector_chern(plane, operator) - int(chern @ axis)
            if difference % 2:
                raise UnresolvedError('the Chern number of the plane is odd, so it would not be a whole number')
            signed = operator.from_harmonics and model.spins is not None and not offset
            handedness = int(np.sign(np.linalg.det(model.crystal.cell)))
            found.append(handedness * difference // 2 if signed else abs(difference) // 2)
        numbers[offset] = max(found, key=abs)
    return numbers


def _periods(model: TightBindingModel, axis: Array) -> Array:
    """Return the shortest two reciprocal vectors whose cross product is the lattice vector ``axis``."""
    reach = int(abs(axis).max()) + 1
    vectors = np.array(list(itertools.product(range(-reach, reach + 1), repeat=3)))
    vectors = vectors[vectors @ axis == 0]
    lengths = np.linalg.norm(vectors @ model.crystal.reciprocal, axis=1)
    first, second = np.nonzero((np.cross(vectors[:, None], vectors) == axis).all(axis=-1))
    best = (lengths[first] + lengths[second]).argmin()
    return np.array([vectors[first[best]], vectors[second[best]]])


def _sector_chern(plane: ZonePlane, operator: Operator) -> int:
    """Return the Chern number of the occupied states with M = +i, which have iM = -1."""

    def split(points: Array) -> tuple[Array, Array, Array]:
        states, gaps = plane.solve(points)
        signs, vectors = np.linalg.eigh(dagger(states) @ operator.apply(plane.origin + points @ plane.periods, states))
        return signs, states @ vectors, gaps

    count = int((split(np.zeros((1, 2)))[0] < 0).sum())

    def solve(points: Array) -> tuple[Array, Array]:
        signs, states, gaps = split(points)
        if (signs[:, :count] > -_MIN_EIGENVALUE).any() or (signs[:, count:] < _MIN_EIGENVALUE).any():
            raise UnresolvedError('where the gap is narrow, the mirror mixes occupied with empty states')
        return states[..., :count], gaps

    return chern_number(plane.tiling(replace(plane.bands, solve=solve))) if count else 0
