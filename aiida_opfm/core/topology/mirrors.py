"""Mirror Chern numbers, after Teo, Fu and Kane, Phys. Rev. B 78, 045426 (2008)."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ..lattice.crystal import Crystal
from ..model.operators import can_solve
from ..model.sites import is_reflection
from ..model.symmetrization import ModelSymmetry
from ..model.tight_binding import TightBindingModel
from ..numerics.linalg import Array, dagger
from ..reasons import Reason
from ..symmetry.operator import Operator
from ..symmetry.space_group import Operation, mirror_axis
from ..tolerances import TOLERANCES
from .planes import ZonePlane, chern_number
from .tiling import UnresolvedError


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
    :param missing: why some could not be had.
    """

    planes: list[MirrorPlane] | None
    axes: list[Array]
    notes: list[str]
    missing: list[str]


def find_mirrors(symmetry: ModelSymmetry, chern: Array, basis: Array) -> Mirrors:
    """Return the mirror Chern numbers, in the user's cell.

    :param chern: the Chern numbers of the three coordinate planes.
    :param basis: the reciprocal vectors of the reduced cell, as rows, in those of the user's.
    """
    check, reversal, model = symmetry.check, symmetry.reversal, symmetry.check.model
    mirrors: dict[tuple[int, ...], list[Operator]] = {}
    notes = set()
    for one in (*symmetry.group, *symmetry.approximate):
        if axis := _axis(one.operation, model.crystal):
            found = check.involutions(one, reversal.operator, reversal.kramers)
            notes |= {Reason.MANY_OPERATORS(symmetry='a mirror')} if len(found) > 1 else set()
            # Every flat model commutes with 1, which divides no states.
            if found := [operator for operator in found if not _is_scalar(operator.matrix)]:
                mirrors.setdefault(axis, []).extend(found)
    hidden = {axis: one.rotations for one in symmetry.hidden if (axis := _axis(one, model.crystal))}
    names = ', '.join(_name(rotation, basis) for axis, rotation in hidden.items() if axis not in mirrors)
    missing = [why_hidden(symmetry, f'mirror Chern number for {names}', 'such a mirror')] if names else []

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
            missing.append(f'no mirror Chern number for {_name(rotation, basis)}: {numbers}')
            continue
        for offset, number in numbers.items():
            planes.append(MirrorPlane(_miller(rotation).tolist(), offset, number).in_basis(basis))
            axes.append(np.array(axis))
    if missing and not any(plane.number for plane in planes):
        return Mirrors(None, [], sorted(notes), missing)
    return Mirrors(planes, axes, sorted(notes), missing)


def why_hidden(symmetry: ModelSymmetry, invariant: str, name: str) -> str:
    """Return why an invariant is missing, whose symmetry the bands have."""
    if can_solve(symmetry.check.sites.of_orbital):
        return Reason.NO_OPERATOR(invariant=invariant, symmetry=name)
    return Reason.TOO_MANY_UNKNOWNS(invariant=invariant)


def _axis(operation: Operation, crystal: Crystal) -> tuple[int, ...]:
    """Return the axis of a mirror that leaves a plane of the zone in place, and nothing for any other operation."""
    if operation.reversals or not is_reflection(operation, crystal.cell):
        return ()
    axis = mirror_axis(operation.rotations)
    return tuple(axis.tolist()) if all(crystal.pbc) or not axis[list(crystal.pbc)].any() else ()


def _is_scalar(matrix: Array) -> bool:
    return bool(abs(np.trace(matrix)) > len(matrix) - 1)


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
        if (signs[:, :count] > -TOLERANCES.operator_overlap).any() or (
            signs[:, count:] < TOLERANCES.operator_overlap
        ).any():
            raise UnresolvedError('where the gap is narrow, the mirror mixes occupied with empty states')
        return states[..., :count], gaps

    return chern_number(plane.tiling(replace(plane.bands, solve=solve))) if count else 0
