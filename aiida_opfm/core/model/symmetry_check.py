"""How well a model keeps each symmetry that its sites allow, and whether a breaking is noise or is meant."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..bands import kramers_splittings
from ..lattice.mesh import invariant_points
from ..numerics.linalg import Array, dagger
from ..symmetry.operator import Operator
from ..symmetry.space_group import IDENTITY, PAULI, Operation, SiteMap, is_mirror, map_sites, mirror_axis
from ..tolerances import TOLERANCES
from .hamiltonian import on_site
from .operators import OperatorEquations
from .orbitals import representation
from .sites import operations_of, sites_of
from .tight_binding import TightBindingModel

#: An operator is checked at so many k-points with no symmetry, at the invariant points, and in so many valleys.
GENERIC_POINTS, _VALLEYS = 12, 24
#: So many bands on each side of the gap are compared.
_WINDOW = 4
#: Noise lets an operator that is solved for fit a little better than the true one. It must do so by this factor.
_BETTER = 3.0


@dataclass(frozen=True, eq=False)
class Breaking:
    """How far H is from its image gH under an operator.

    :param size: the largest ‖gH - H‖/2 in eV, which is the distance from the mean of both.
    :param on_site: the share of Σ |gH - H|² that lies within the sites, where an exchange field or a potential does.
    :param overlap: the least singular value between the occupied states and their images.
    :param solutions: the dimension of the space of operators that fit as well, if this one was solved for.
    """

    operator: Operator
    size: float
    on_site: float
    overlap: float
    solutions: int = 0

    @property
    def maps_states(self) -> bool:
        """Whether the occupied states are near enough to symmetric ones to have their invariants."""
        return self.overlap > TOLERANCES.operator_overlap


class SymmetryCheck:
    """A model from `in_reduced_cell`, solved at the k-points at which symmetries are checked, the generic ones first.

    :param valleys: the k-points at which the gap is narrow.
    :param gap: the least direct gap, in eV.
    :ivar rounding: a breaking below this many eV is none; one below ``negligible`` cannot matter; and one above
        ``most_noise`` is no noise.
    """

    def __init__(self, model: TightBindingModel, valleys: Array, gap: float) -> None:
        self.model, self.valleys, self.gap, self.sites = model, valleys, gap, sites_of(model)
        generic = np.random.default_rng(0).random((GENERIC_POINTS, 3)) * model.crystal.pbc
        self.kpoints = np.vstack([generic, invariant_points(model.crystal.pbc), _distinct(model, valleys)])
        self._levels: dict[bytes, Array] = {}
        self._breakings: dict[tuple[SiteMap, int], Breaking | None] = {}
        self.matrices = self._at_images(IDENTITY)
        self.energies, self.states = np.linalg.eigh(self.matrices)
        first = max(model.occupied - _WINDOW, 0) // 2 * 2
        self._window = slice(first, (model.occupied + _WINDOW + 1) // 2 * 2)
        width = float(np.ptp(self.energies[:, self._window]))
        self.rounding = TOLERANCES.rounding * width
        self.negligible = max(self.rounding, TOLERANCES.negligible * gap)
        self.most_noise = max(TOLERANCES.noise_of_width * width, TOLERANCES.noise_of_gap * gap)

    @cached_property
    def candidates(self) -> list[SiteMap]:
        """The operations of the sites, or of the group that the model was told: without time reversal, then with it."""
        told = self.model.symmetry
        group, magnetic = operations_of(self.sites.crystal, told), told is not None and not told.has_time_reversal()
        return list(map_sites(group if magnetic else group.times_reversal(), self.sites.crystal))

    def mismatch(self, operation: Operation, kramers: bool = False) -> float:
        """Return by how many eV the bands near the gap differ between k and gk. This needs no operator.

        :param kramers: whether the operation squares to -1, so that the levels at the points it keeps come in pairs.
        """
        if (key := operation.on_kpoints.tobytes()) not in self._levels:
            self._levels[key] = np.linalg.eigvalsh(self._at_images(operation.on_kpoints))[:, self._window]
        here, there = self.energies[:, self._window], self._levels[key]
        if not kramers:
            return float(abs(here - there).max())
        moves = self.kpoints @ operation.on_kpoints - self.kpoints
        return float(kramers_splittings(here, there, abs(moves - np.rint(moves)).max(axis=1) < 1e-9).max())

    def equations(self, site_map: SiteMap) -> OperatorEquations:
        """Return the equations for the operator of an operation."""
        before, after = self.matrices, self._at_images(site_map.operation.on_kpoints)
        points = slice(GENERIC_POINTS)
        return OperatorEquations(site_map, self.sites.of_orbital, self.kpoints[points], before[points], after[points])

    def by_shapes(self, site_map: SiteMap, square: int = 0) -> Operator | None:
        """Return the operator that the orbitals' shapes give. See `best` for the ``square``."""
        model, operation = self.model, site_map.operation
        turns_spin = square < 0 or (not square and (operation.reversals or (operation.rotations != IDENTITY).any()))
        if turns_spin and model.spins is None and self._has_spinors:
            return None
        orbitals = model.orbitals if square <= 0 else replace(model.orbitals, spins=None)
        return representation(orbitals, self.sites.of_orbital, site_map, model.crystal.cell)

    def best(self, site_map: SiteMap, square: int = 0) -> Breaking | None:
        """Return the breaking of the operator that fits H best, or ``None`` if no operator can be had.

        A model that was told its symmetry has the orbitals that it says.

        :param square: +1 or -1 to demand that square of time reversal.
        """
        if (site_map, square) not in self._breakings:
            named = self.by_shapes(site_map, square)
            found = None if named is None else self.breaking(named)
            if found is None or (found.size > self.rounding and self.model.symmetry is None):
                solved, count = self.equations(site_map).solve(square)
                other = None if solved is None else replace(self.breaking(solved), solutions=count)
                found = other if other and (found is None or _BETTER * other.size < found.size) else found
            self._breakings[site_map, square] = found
        return self._breakings[site_map, square]

    def breaking(self, operator: Operator) -> Breaking:
        """Return how far an operator is from commuting with H."""
        matrices = self._at_images(operator.operation.on_kpoints)
        states = np.linalg.eigh(matrices)[1]
        changes, occupied = operator.transform(self.kpoints, self.matrices) - matrices, slice(self.model.occupied)
        own = on_site(self.model.hamiltonian)[None] * (self.sites.of_orbital[:, None] == self.sites.of_orbital)
        local = np.linalg.norm(operator.transform(np.zeros((1, 3)), own) - own) ** 2
        total = np.linalg.norm(changes[:GENERIC_POINTS]) ** 2 / GENERIC_POINTS
        links = dagger(states[..., occupied]) @ operator.apply(self.kpoints, self.states[..., occupied])
        overlap = np.sqrt(abs(np.linalg.eigvalsh(links @ dagger(links)).min()))
        return Breaking(operator, abs(np.linalg.eigvalsh(changes)).max() / 2, local / (total + 1e-30), float(overlap))

    def best_kept(self, reversals: tuple[bool, ...] = (False, True)) -> float:
        """Return the least breaking of any operation that turns the periodic directions, with these ``reversals``."""
        periodic = list(self.model.crystal.pbc)
        turning = [
            self.best(one)
            for one in self.candidates
            if one.operation.reversals in reversals
            and (one.operation.rotations != IDENTITY)[periodic].any()
            and self.mismatch(one.operation) <= 2 * self.most_noise
        ]
        return min((one.size for one in turning if one is not None), default=np.inf)

    def is_field(self, breaking: Breaking, reversals: tuple[bool, ...] = (False, True)) -> bool:
        """Return whether a breaking lies on the sites. Noise lies in all hoppings, and spares no symmetry."""
        if breaking.size <= self.rounding or breaking.on_site < TOLERANCES.mostly_on_site:
            return False
        return breaking.on_site > TOLERANCES.on_site or _BETTER * self.best_kept(reversals) < breaking.size

    def is_selective(self, breaking: Breaking, reversals: tuple[bool, ...] = (False, True)) -> bool:
        """Return whether a breaking could matter, and H keeps another symmetry far better, which noise would not."""
        return breaking.size > self.negligible and TOLERANCES.far_better * self.best_kept(reversals) < breaking.size

    def involutions(self, site_map: SiteMap, reversal: Operator | None, kramers: bool) -> list[Operator]:
        """Return the Hermitian operators of an inversion P or a mirror M that map the occupied states on each other.

        Time reversal commutes with both. On spinors M acts as ∓i n·σ, and the Hermitian operator is iM, with n·σ.
        """
        operation, best = site_map.operation, self.best(site_map)
        mirror = is_mirror(operation.rotations)
        if best is None or not best.operator.from_harmonics:
            found = self.equations(site_map).involutions(reversal, -1 if mirror and kramers else 1)
            return [one for one in found if self.breaking(one).maps_states]
        if not mirror or self.model.spins is None:
            return [best.operator]
        normal = mirror_axis(operation.rotations) @ self.model.crystal.cell
        along = np.tensordot(normal / np.linalg.norm(normal), PAULI, 1)
        phase = np.trace(operation.on_spinors(self.model.crystal.cell).spins @ along) / 2
        return [replace(best.operator, matrix=best.operator.matrix / phase)]

    @cached_property
    def _has_spinors(self) -> bool:
        return self.model.has_spinors

    def _at_images(self, on_kpoints: Array) -> Array:
        """Return H(gk). It is not kept, as a large cubic model would fill the memory."""
        return self.model.hamiltonian.at(self.kpoints @ on_kpoints)


def _distinct(model: TightBindingModel, valleys: Array) -> Array:
    """Return some of the valleys: first one of each depth, so that the partners of one do not crowd out the others."""
    if len(valleys) <= _VALLEYS:
        return valleys
    gaps = np.diff(model.hamiltonian.energies(valleys))[:, model.occupied - 1]
    first = np.unique(np.log(gaps + 1e-12).round(2), return_index=True)[1]
    return valleys[np.concatenate([first, np.setdiff1d(np.arange(len(valleys)), first)])[:_VALLEYS]]
