"""How well a model's Hamiltonian keeps a symmetry."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..lattice.mesh import invariant_points
from ..numerics.linalg import Array, dagger
from ..symmetry.operator import Operator
from ..symmetry.space_group import IDENTITY, Operation, SiteMap
from ..tolerances import TOLERANCES
from .sites import simple_operations, sites_of
from .tight_binding import TightBindingModel

#: An operator is checked at so many k-points with no symmetry, at the invariant points, and in so many valleys.
GENERIC_POINTS, _VALLEYS = 12, 24
#: Other states are allowed more, by this share of their distance from the gap.
_DISTANCE_SHARE = 0.02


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


class SymmetryCheck:
    """A model's Hamiltonian at the k-points at which operators are checked. The generic ones come first.

    :param valleys: the k-points at which the gap is narrow.
    :param gap: the least direct gap, in eV.
    """

    def __init__(self, model: TightBindingModel, valleys: Array, gap: float) -> None:
        self.model, self.valleys, self.gap, self.sites = model, valleys, gap, sites_of(model)
        generic = np.random.default_rng(0).random((GENERIC_POINTS, 3)) * model.crystal.pbc
        self.kpoints = np.vstack([generic, invariant_points(model.crystal.pbc), _distinct(model, valleys)])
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
        moved = operator.apply(self.kpoints, self.states)
        change = dagger(moved) @ self.at_images(operator.operation.on_kpoints) @ moved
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
    def operations(self) -> list[SiteMap]:
        """The pure translations, inversions and mirrors of the sites, or of the group that the model was told."""
        return simple_operations(self.sites.crystal, self.model.symmetry)


def _distinct(model: TightBindingModel, valleys: Array) -> Array:
    """Return some of the valleys: first one of each depth, so that the partners of one do not crowd out the others."""
    if len(valleys) <= _VALLEYS:
        return valleys
    gaps = np.diff(model.hamiltonian.energies(valleys))[:, model.occupied - 1]
    first = np.unique(np.log(gaps + 1e-12).round(2), return_index=True)[1]
    return valleys[np.concatenate([first, np.setdiff1d(np.arange(len(valleys)), first)])[:_VALLEYS]]
