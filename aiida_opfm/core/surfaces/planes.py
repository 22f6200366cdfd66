"""Lattice planes, their Miller indices, and the cells that these refer to.

Every tie is broken by Cartesian directions, so that no choice depends on the basis in which the lattice is given.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import spglib

from ..errors import InputError
from ..lattice.crystal import Crystal, nearest_images, reduction, translations
from ..numerics.linalg import Array
from ..symmetry.crystals import ask_spglib, for_spglib

#: Atoms this close, in Å, to a symmetric arrangement have its conventional cell. Files round their coordinates.
_TOLERANCE = 1e-2
#: Of two equivalent directions, the one that is further along this is taken: z before x before y.
_PREFERRED = np.array([0.1, 0.013, 1.0])
_LARGEST_INDEX = 50


@dataclass(frozen=True, eq=False)
class Plane:
    """A family of lattice planes of a crystal, or of lattice lines of a layer.

    :param miller: its coprime indices in the model's cell. The lattice point R lies in the plane number ``miller @ R``.
    :param normal: the Cartesian unit vector that points out of the top surface.
    :param spacing: the distance between two planes, in Å.
    :param vectors: the shortest lattice vectors within it, as rows in Å: two for a crystal, and one for a layer.
    """

    miller: Array
    normal: Array
    spacing: float
    vectors: Array

    @classmethod
    def of(cls, crystal: Crystal, miller: Array) -> 'Plane':
        """Return the plane with these indices in the crystal's own cell."""
        miller = miller // np.gcd.reduce(miller)
        wavevector = miller @ _dual(crystal)
        spacing = 1 / float(np.linalg.norm(wavevector))
        normal = wavevector * spacing
        within = _lattice_within(miller, crystal.pbc) @ crystal.cell
        return cls(miller, normal, spacing, _shortest_basis(within, normal))

    @property
    def area(self) -> float:
        """The area of the surface's cell in Å², or the period of an edge in Å."""
        return float(np.sqrt(np.linalg.det(self.vectors @ self.vectors.T)))

    @property
    def reciprocal(self) -> Array:
        """The reciprocal vectors of the surface, as Cartesian rows in 1/Å, with their factor 2π."""
        return 2 * np.pi * np.linalg.pinv(self.vectors).T

    @property
    def axes(self) -> Array:
        """The surface's own x, y and z as Cartesian rows: x along its first vector, and z along the normal."""
        along = self.vectors[0] / np.linalg.norm(self.vectors[0])
        return np.array([along, np.cross(self.normal, along), self.normal])

    def project(self, wavevectors: Array) -> Array:
        """Return the reduced points of the surface's zone on which Cartesian ``wavevectors`` fall."""
        return wavevectors @ self.vectors.T / (2 * np.pi)


def honeycomb_edge(crystal: Crystal, plane: Plane, fewest_bonds: bool) -> str | None:
    """Return the name of an edge of a layer whose atoms, seen from above, form a honeycomb.

    :param fewest_bonds: whether no other cut along this line breaks fewer.
    """
    if sum(crystal.pbc) != 2 or not len(crystal.positions):
        return None
    vectors = (reduction(crystal.cell, crystal.pbc) @ crystal.cell)[list(crystal.pbc)]
    side = float(np.linalg.norm(vectors[0]))
    offsets = (crystal.positions - crystal.positions[0]) @ np.linalg.pinv(vectors) @ vectors
    offsets += nearest_images(offsets, crystal.cell, crystal.pbc) @ crystal.cell
    others = offsets[np.linalg.norm(offsets, axis=1) > _TOLERANCE]
    if not len(others):
        return None
    around = others[0] + translations(crystal.cell, crystal.pbc, 1) @ crystal.cell
    neighbours = abs(np.linalg.norm(around, axis=1) - side / np.sqrt(3)) < _TOLERANCE
    apart = np.linalg.norm(others[:, None] - around, axis=-1).min(axis=1)
    if neighbours.sum() != 3 or apart.max() > _TOLERANCE:
        return None
    if abs(plane.area - side) < _TOLERANCE:
        return 'zigzag' if fewest_bonds else 'bearded'
    return 'armchair' if abs(plane.area - np.sqrt(3) * side) < _TOLERANCE else None


def low_index_planes(crystal: Crystal) -> list[Plane]:
    """Return the planes along which a crystal may cleave, each once, those that face z first."""
    dual = _dual(crystal)
    full = np.where(np.array(crystal.pbc)[:, None], dual, crystal.reciprocal)
    longest_needed = np.linalg.norm(reduction(full, crystal.pbc) @ dual, axis=1).max()  # In the shortest basis.
    indices = translations(full, crystal.pbc, 3)
    indices = indices[np.gcd.reduce(indices, axis=1) == 1]
    lengths = np.linalg.norm(indices @ dual, axis=1)
    facing = indices @ dual @ _PREFERRED / lengths
    kept = np.flatnonzero((facing > 0) & (lengths < 2.05 * longest_needed))
    return [Plane.of(crystal, indices[index]) for index in kept[np.argsort(-facing[kept])]]


def named_plane(crystal: Crystal, miller: Sequence[int], cell: Array) -> Plane:
    """Return the plane whose Miller indices refer to ``cell``."""
    name = format_miller(miller)
    if len(miller) != 3 or not any(miller):
        raise InputError(f'{name} is no plane: give three Miller indices that are not all zero, as in --miller 0 0 1')
    if max(map(abs, miller)) > _LARGEST_INDEX:
        raise InputError(f'the plane {name} has too large a cell: give Miller indices up to {_LARGEST_INDEX}')
    if any(index and not periodic for index, periodic in zip(miller, crystal.pbc, strict=True)):
        example = ' '.join(map(str, np.eye(3, dtype=int)[crystal.pbc.index(True)]))
        raise InputError(
            f'the model is a layer, and the plane {name} cuts the vacuum beside it: name an edge, with 0 as index '
            f'number {crystal.pbc.index(False) + 1}, as in --miller {example}'
        )
    return Plane.of(crystal, convert_miller(np.array(miller), cell, crystal.cell))


def convert_miller(miller: Array, source: Array, target: Array) -> Array:
    """Return the coprime indices in the cell ``target`` of the plane that has ``miller`` in the cell ``source``."""
    shares = [Fraction(value).limit_denominator(1000) for value in target @ np.linalg.solve(source, miller)]
    whole = np.array([int(share * int(np.lcm.reduce([one.denominator for one in shares]))) for share in shares])
    return whole // np.gcd.reduce(whole)


def format_miller(miller: Sequence[int]) -> str:
    """Return ``(001)``, or ``(1 -1 0)`` where the indices would run together."""
    separator = '' if all(0 <= index <= 9 for index in miller) else ' '
    return f'({separator.join(map(str, miller))})'


def conventional_cell(crystal: Crystal) -> tuple[Array, str]:
    """Return the conventional cell in the crystal's own orientation, and the name of its kind.

    It is spglib's, with hexagonal axes for a rhombohedral crystal. A cell that is conventional already is kept, with
    its order of axes, and so is a layer's.
    """
    if not all(crystal.pbc):
        return crystal.cell, 'layer'
    cell = _upright_basis(crystal.cell)
    symbols, positions = (crystal.symbols, crystal.positions) if crystal.symbols else (('X',), np.zeros((1, 3)))
    found = ask_spglib(spglib.get_symmetry_dataset, for_spglib(Crystal(cell, symbols, positions)), symprec=_TOLERANCE)
    if found is None:
        return crystal.cell, 'triclinic'
    kinds = {2: 'triclinic', 15: 'monoclinic', 74: 'orthorhombic', 142: 'tetragonal', 194: 'hexagonal', 230: 'cubic'}
    kind = next(name for last, name in kinds.items() if found.number <= last)
    standard = np.linalg.inv(found.transformation_matrix).T @ cell
    if _is_setting_of(crystal.cell, standard, same_order=kind == 'hexagonal'):
        return crystal.cell, kind
    proper = found.rotations * np.linalg.det(found.rotations)[:, None, None]
    settings = standard @ np.linalg.inv(cell) @ proper.swapaxes(1, 2) @ cell
    alignment = settings[:, 2] @ _PREFERRED + 0.1 * settings[:, 0] @ np.array([1, 0.1, 0.013])
    return settings[alignment.argmax()], kind


def _is_setting_of(cell: Array, standard: Array, same_order: bool) -> bool:
    if same_order:
        return bool(np.allclose(cell @ cell.T, standard @ standard.T, rtol=1e-2, atol=1e-1))
    sizes = [[abs(np.linalg.det(one)), *np.sort(np.linalg.norm(one, axis=1))] for one in (cell, standard)]
    return bool(np.allclose(sizes[0], sizes[1], rtol=1e-3))


def _dual(crystal: Crystal) -> Array:
    """Return the reciprocal vectors without 2π. Those of a layer lie within it, and the third is zero."""
    return np.linalg.pinv(crystal.cell * np.array(crystal.pbc)[:, None]).T


def _lattice_within(miller: Array, pbc: tuple[bool, ...]) -> Array:
    """Return a basis of the lattice points R with ``miller @ R = 0``, by Euclid's algorithm."""
    basis = np.eye(3, dtype=int)[list(pbc)]
    while np.count_nonzero(basis @ miller) > 1:
        basis = basis[np.argsort(-abs(basis @ miller))]
        basis[0] -= (basis[0] @ miller) // (basis[1] @ miller) * basis[1]
    return basis[basis @ miller == 0]


def _by_length(vectors: Array, preferred: Array) -> Array:
    """Return the vectors that are not zero, the shortest first, and of equal ones the furthest along ``preferred``."""
    lengths = np.linalg.norm(vectors, axis=1)
    vectors, lengths = vectors[lengths > 1e-9], lengths[lengths > 1e-9]
    return vectors[np.argsort(lengths - 1e-3 * vectors @ preferred)]


def _shortest_basis(vectors: Array, normal: Array) -> Array:
    """Return the shortest basis of a plane's lattice that is right-handed about the normal, with an obtuse angle."""
    cell = np.vstack([vectors, normal, np.cross(normal, vectors[0])])[:3]
    points = translations(cell, (True, len(vectors) == 2, False), 1) @ cell
    points = _by_length(points, np.array([1, 0.1, 0.013]))
    if len(vectors) == 1:
        return points[:1]
    first, size = points[0], points[0] @ points[0]
    left = points[np.cross(first, points) @ normal > 1e-6 * size]
    shortest = left[np.linalg.norm(left, axis=1) < 1.003 * np.linalg.norm(left[0])]
    second = shortest[(shortest @ first).argmin()]
    return np.array([first, second - first if second @ first > 3e-3 * size else second])


def _upright_basis(cell: Array) -> Array:
    """Return a short right-handed basis that depends on the lattice alone."""
    points = _by_length(translations(cell, (True, True, True), 1) @ cell, _PREFERRED)
    volume = abs(np.linalg.det(cell))
    triples = map(np.array, itertools.combinations(points, 3))
    return next(triple for triple in triples if abs(np.linalg.det(triple) / volume - 1) < 1e-6)
