"""Operations on the sites of a model, and operators between its orbitals, checked against H."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import spglib

from ..lattice.crystal import Crystal
from ..numerics.linalg import Array, dagger
from ..symmetry.crystals import ask_spglib
from ..tolerances import TOLERANCES
from .sites import SITE_TOLERANCE, Sites, sites_of
from .tight_binding import TightBindingModel

#: An operator is checked at so many k-points with no symmetry, at the invariant points, and in so many valleys.
GENERIC_POINTS, _VALLEYS = 12, 24
#: Other states are allowed more, by this share of their distance from the gap.
_DISTANCE_SHARE = 0.02

IDENTITY = np.eye(3, dtype=int)


@dataclass(frozen=True, eq=False)
class Operation:
    """The map x → R x + t of reduced coordinates, with or without time reversal.

    :param images: the site on which each site lands.
    :param moves: the cell L in which it lands, shape (sites, 3).
    """

    rotation: Array
    translation: Array
    images: Array
    moves: Array
    reverses_time: bool = False

    @cached_property
    def on_kpoints(self) -> Array:
        """The matrix that takes a reduced k-point to its image gk, as ``k @ matrix``."""
        return np.rint(np.linalg.inv(self.rotation)).astype(int) * (-1 if self.reverses_time else 1)

    def phases(self, sites: Sites, kpoints: Array) -> Array:
        """Return exp(-2πi gk·L) for each orbital, shape (k, orbitals)."""
        return np.exp(-2j * np.pi * kpoints @ self.on_kpoints @ self.moves[sites.of_orbital].T)


@dataclass(frozen=True, eq=False)
class Operator:
    """U(k) = D exp(-2πi gk·L), with U H(k) U† = H(gk), or U H(k)* U† = H(gk) if it reverses time.

    :param matrix: D, unitary, with a block from each site to its image. It is Hermitian for a mirror or an inversion.
    :param from_harmonics: whether D follows from the orbitals' names, which fix its sign.
    :param unique: false if H has an internal symmetry that allows other operators than ±D.
    """

    operation: Operation
    sites: Sites
    matrix: Array
    from_harmonics: bool = False
    unique: bool = True

    def between(self, kpoints: Array, states: Array) -> Array:
        """Return ⟨m|U|n⟩ for ``states`` (k, orbitals, N) at k-points that the operation leaves in place."""
        return dagger(states) @ self.matrix @ (self.operation.phases(self.sites, kpoints)[..., None] * states)


@dataclass(frozen=True)
class Breaking:
    """How far H is from having a symmetry, with δ = U† H(gk) U - H(k) between the eigenstates of H(k).

    :param ratio: the largest norm of δ_mn / √(a_m a_n), where a is what each state is allowed.
    :param energy: the most that δ does to a state at an edge of the gap, in eV.
    """

    ratio: float
    energy: float

    @property
    def tolerable(self) -> bool:
        """Whether the symmetry holds. As a is less than a state's distance from mid-gap, δ cannot close the gap."""
        return self.ratio <= 1


class Sample:
    """A model's Hamiltonian at the k-points at which operators are checked. The generic ones come first.

    :param valleys: the k-points at which the gap is narrow.
    :param gap: the least direct gap, in eV.
    """

    def __init__(self, model: TightBindingModel, valleys: Array, gap: float) -> None:
        self.model, self.valleys, self.gap, self.sites = model, valleys, gap, sites_of(model)
        generic = np.random.default_rng(0).random((GENERIC_POINTS, 3)) * model.crystal.pbc
        self.kpoints = np.vstack([generic, invariant_points(model.crystal), _distinct(model, valleys)])
        self._images: dict[bytes, Array] = {}
        self.matrices = self.at_images(IDENTITY)
        self.energies, self.states = np.linalg.eigh(self.matrices)
        self.gaps = self.energies[:, model.occupied] - self.energies[:, model.occupied - 1]
        if self.gaps.min() > 2 * gap:  # The narrowest valley is not among the points, so any of them stands for it.
            self.gaps = np.full_like(self.gaps, gap)

    def at_images(self, on_kpoints: Array) -> Array:
        """Return H(gk)."""
        key = on_kpoints.tobytes()
        if key not in self._images:
            self._images[key] = self.model.hamiltonian.at(self.kpoints @ on_kpoints)
        return self._images[key]

    def allowances(self, at_edges: Array) -> Array:
        """Return by how many eV each state may break a symmetry, given that for the edges of the gap at each k."""
        below, above = (self.energies[:, [self.model.occupied + step]] for step in (-1, 0))
        return at_edges[:, None] + _DISTANCE_SHARE * np.maximum(below - self.energies, self.energies - above)

    def breaking(self, operator: Operator, at_edges: Array | None = None) -> Breaking:
        """Return how far the operator is from commuting with H."""
        operation = operator.operation
        states = self.states.conj() if operation.reverses_time else self.states
        moved = operator.matrix @ (operation.phases(self.sites, self.kpoints)[..., None] * states)
        change = dagger(moved) @ self.at_images(operation.on_kpoints) @ moved
        change -= self.energies[..., None] * np.eye(len(operator.matrix))
        if at_edges is None:
            at_edges = np.minimum(TOLERANCES.breaking, TOLERANCES.breaking_share * self.gaps)
        scales = np.sqrt(np.maximum(self.allowances(at_edges), 1e-12))
        ratio = abs(np.linalg.eigvalsh(change / scales[:, None] / scales[..., None])).max()
        edges = slice(max(self.model.occupied - 2, 0), self.model.occupied + 2)
        return Breaking(float(ratio), float(np.linalg.norm(change[:, edges], axis=-1).max()))

    def mismatch(self, operation: Operation) -> float:
        """Return by how many eV the edges of the gap differ between k and gk. This needs no operator."""
        edges = slice(self.model.occupied - 1, self.model.occupied + 1)
        return float(abs(np.linalg.eigvalsh(self.at_images(operation.on_kpoints)) - self.energies)[:, edges].max())

    @cached_property
    def operations(self) -> list[Operation]:
        """The pure translations, inversions and mirrors of the sites."""
        return simple_operations(self.model.crystal, self.sites.positions, self.sites.kinds)


def _distinct(model: TightBindingModel, valleys: Array) -> Array:
    """Return some of the valleys: first one of each depth, so that the partners of one do not crowd out the others."""
    if len(valleys) <= _VALLEYS:
        return valleys
    gaps = np.diff(model.hamiltonian.energies(valleys))[:, model.occupied - 1]
    first = np.unique(np.log(gaps + 1e-12).round(2), return_index=True)[1]
    return valleys[np.concatenate([first, np.setdiff1d(np.arange(len(valleys)), first)])[:_VALLEYS]]


def invariant_points(crystal: Crystal) -> Array:
    """Return the reduced k-points with k = -k."""
    return np.array(list(itertools.product(*((0, 0.5) if flag else (0.0,) for flag in crystal.pbc))))


def is_mirror(rotation: Array) -> bool:
    """Return whether a rotation is a reflection in a plane."""
    return bool(np.trace(rotation) == 1 and (rotation @ rotation == IDENTITY).all())


def simple_operations(crystal: Crystal, positions: Array, kinds: Array) -> list[Operation]:
    """Return the pure translations, inversions and mirrors of reduced ``positions`` in a reduced cell.

    A reflection counts only if some lattice vector added to it makes its square the identity: a glide does not.
    """
    found = ask_spglib(spglib.get_symmetry, (crystal.cell, positions, kinds), symprec=SITE_TOLERANCE / 2)
    if found is None:
        return []
    periodic = np.array(crystal.pbc)
    shifts = np.array(sorted(itertools.product(range(-2, 3), repeat=3), key=lambda one: np.dot(one, one))) * periodic
    operations = []
    for rotation, translation in zip(found['rotations'].astype(int), found['translations'], strict=True):
        # Across a layer nothing repeats, so its middle stays in place.
        middle = positions.mean(axis=0)
        translation = np.where(periodic, translation - np.rint(translation), middle - rotation @ middle)
        if is_mirror(rotation):
            squares = (translation + shifts) @ (rotation + IDENTITY).T @ crystal.cell
            closing = np.linalg.norm(squares, axis=1) < 2 * SITE_TOLERANCE
            if not closing.any():
                continue
            translation = translation + shifts[closing.argmax()]
        elif abs(np.trace(rotation)) != 3:
            continue
        offsets = (positions @ rotation.T + translation)[:, None] - positions
        moves = np.rint(offsets).astype(int) * periodic
        images = np.linalg.norm((offsets - moves) @ crystal.cell, axis=-1).argmin(axis=1)
        if (kinds[images] == kinds).all() and len(set(images)) == len(images):
            operations.append(Operation(rotation, translation, images, moves[np.arange(len(images)), images]))
    return operations
