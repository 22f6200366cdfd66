"""Every second point of a mesh. W does not depend on k, so a search can begin there at an eighth of the cost."""

from dataclasses import replace

import numpy as np

from ..bloch import Overlaps, Projections
from ..lattice.mesh import KMesh
from ..numerics.linalg import Array
from ..wannier.links import Links
from .attempt import Attempt, Problem
from .orbitals import OrbitalSet
from .settings import SearchSettings

#: A mesh with fewer points than this may miss a band inversion, so what it gives is checked on a finer one.
_TRUSTED_POINTS = 125
#: The fewest points of a coarser mesh, from so many bands on. With few bands a mesh too small to be trusted saves
#: less time than it costs where it fails. Many bands belong to a large cell, whose small zone needs few points.
_LEAST_POINTS = {0: _TRUSTED_POINTS, 16: 27, 48: 8}
#: With this share of λ the Lagrangian takes W half the way of its refinement, at a quarter of the cost for each step.
_RELAXED = 0.1
#: The relative gain at which a refinement on a coarser mesh stops: its minimum is 1% above the next mesh's anyway.
_COARSE_REFINEMENT = 5e-3
#: That at which the localisation of such a W stops: half the share within which starts agree.
_RANKING = 1e-3


class Meshes:
    """One problem on its own mesh, and on that mesh halved as often as it can be."""

    def __init__(self, problem: Problem) -> None:
        self.whole = problem
        self.coarser: list[Problem] = []
        while halved := coarsen(problem.overlaps, problem.projections, problem.orbitals):
            overlaps, projections = halved
            links = Links(overlaps.mesh, overlaps.matrices, np.complex64)
            problem = Problem(overlaps, links, projections, problem.orbitals)
            self.coarser.insert(0, problem)
        self.trusts_half = bool(self.coarser) and len(self.coarser[-1].overlaps.mesh) >= _TRUSTED_POINTS
        self._trusted = self.coarser[-1] if self.trusts_half else self.whole

    def start(self, initial: Attempt, lagrange: float, settings: SearchSettings) -> Attempt:
        """Minimise the Lagrangian on the coarsest mesh, and refine W on each in turn, short of the trusted one.

        If that leaves vortices or kinks on the trusted mesh, begin again there.
        """
        coarsest = self.coarser[0]
        if coarsest is not self._trusted:
            found = coarsest.start(initial, lagrange, settings, rough=True)
            refined = coarsest.relax(found, _RELAXED * lagrange, settings)
            for problem in self.coarser:
                if problem is not self._trusted:
                    refined = problem.refine(refined, _COARSE_REFINEMENT)
            if _is_smooth(self._trusted, self._trusted.gauge(refined.weights)):
                lagrangian = self._trusted.lagrangian(found.weights, lagrange, settings)
                return replace(found, weights=refined.weights, lagrangian=lagrangian)
        found = self._trusted.start(initial, lagrange, settings)
        if not self.trusts_half:
            return self.whole.refine(found)
        return replace(found, weights=self._trusted.refine(found).weights)

    def rank(self, attempt: Attempt) -> Attempt:
        """Localise an attempt on the trusted mesh: only roughly, unless it was refined on the whole one."""
        return self.whole.assess(attempt) if attempt.is_refined else self._trusted.assess(attempt, _RANKING)

    def carry_on(self, attempt: Attempt) -> Attempt:
        """Refine W on the trusted half, and localise it roughly on the whole mesh.

        That W is so near a minimum that the first iteration with little gain marks the end. If its gauge has defects
        that the half did not see, it is first refined on the whole mesh.
        """
        whole, attempt = self.whole, replace(attempt, weights=self._trusted.refine(attempt).weights)
        gauge = whole.gauge(attempt.weights)
        if _is_smooth(whole, gauge):
            return whole.assess(attempt, _RANKING, window=1, gauge=gauge)
        return whole.assess(whole.refine(attempt))


def _is_smooth(problem: Problem, gauge: Array) -> bool:
    defects = problem.defects(gauge)
    return not (defects.vortices or defects.kinks)


def coarsen(overlaps: Overlaps, projections: Projections, orbitals: OrbitalSet) -> tuple[Overlaps, Projections] | None:
    """Return the bands on every second point, with each link the product of two, unless that leaves too few.

    They are also too few if two of the ``orbitals`` would be the same function on them.
    """
    mesh = overlaps.mesh
    sizes = np.array(mesh.shape)
    keep = np.flatnonzero(~(mesh.points % np.where(mesh.periodic, 2, 1)).any(axis=1))
    least = min(points for bands, points in _LEAST_POINTS.items() if overlaps.num_bands >= bands)
    if len(keep) < least or any(size % 2 or size == 2 for size in sizes[sizes > 1]):
        return None
    shape = tuple(np.maximum(sizes // 2, 1).tolist())
    if len(np.unique(np.column_stack([orbitals.orbitals, orbitals.cells % shape]), axis=0)) < len(orbitals):
        return None
    coarse = KMesh(mesh.cell, shape, mesh.kpoints[keep], mesh.steps * np.where(mesh.periodic, 1, 2))
    matrices = overlaps.matrices[keep] @ overlaps.matrices[mesh.ahead[keep], np.arange(len(mesh.steps))]
    return (
        replace(overlaps, mesh=coarse, matrices=matrices, energies=None),
        replace(projections, matrices=projections.matrices[keep]),
    )
