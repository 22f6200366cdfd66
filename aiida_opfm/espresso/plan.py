"""The plan by which a crystal's overlaps are computed, and how each finding or failure revises it."""

import math
from dataclasses import dataclass, field, replace

from ..core.bands import BandSelection, MeshGap
from ..core.errors import InputError
from ..core.gap.confirmation import is_plain_metal
from ..core.lattice.mesh import Shape
from ..core.numerics.cost import OVERLAP_COPIES
from ..core.numerics.limits import check_counts, check_memory, check_size
from ..core.reasons import Reason
from ..core.tolerances import TOLERANCES
from ..core.verdict import Caveat, Results, obstruction

#: To store the overlaps takes one matrix for each step of the mesh, and as many again on their way.
_STORED_COPIES = 8


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What the next attempt at the overlaps computes. It holds plain values, since a checkpoint stores it.

    :param unfold: whether ``pw.x`` computes only the irreducible points of the ``mesh``.
    :param model: whether it computes the further bands of a model too.
    :param coupled: whether its states are scalar, and the spin-orbit coupling is added to them.
    :param axis: the direction of spin up, if they are those of a collinear magnet.
    :param fitted_elsewhere: whether the fit is a job, which judges the memory of its own machine.
    :param refinements: how many finer meshes may still be tried.
    :param metal: why the crystal is one, whichever bands are selected.
    :param metal_indices: whether a metal is to get the indices of the bands below its direct gap.
    :param whole_gap: whether it is such a metal, and the mesh shows that gap.
    :param not_isolated: why the selected bands are not. Only a model is then left to compute.
    :param failures: the cause of each thing that was given up, by the name of its `Caveat`.
    """

    mesh: Shape
    unfold: bool
    model: bool
    refinements: int
    coupled: bool = False
    axis: list[float] | None = None
    fitted_elsewhere: bool = False
    metal: str | None = None
    metal_indices: bool = False
    whole_gap: bool = False
    not_isolated: str | None = None
    failures: dict[str, str] = field(default_factory=dict)

    @property
    def is_empty(self) -> bool:
        """Whether neither the functions nor a model are left to compute."""
        return self.not_isolated is not None and not self.model

    def after_failure(self, cause: str) -> 'Plan | None':
        """Return what to try when a step has failed: the same without the bands of a model, or else nothing."""
        return self.without_model(cause) if self.model else None

    def after_energies(
        self, selection: BandSelection, gap: MeshGap | None, max_overlap: float, model_metals: bool, rough: bool = False
    ) -> 'Plan':
        """Return the plan once a run of ``pw.x`` has shown the selected bands, and the ``gap`` above the occupied ones.

        :param max_overlap: bands that reach more than so many eV into the next ones are not isolated.
        :param rough: whether the coupling was added to few bands, or not yet. Only a plain metal then counts, or bands
            that touch with the coupling.
        """
        touches = gap is not None and gap.direct < TOLERANCES.touching and not selection.collinear
        if rough and gap is not None and not (is_plain_metal(gap.overlap) or touches):
            return self
        plan = self
        if selection.spins_cross and not rough:
            plan = replace(self, metal=self.metal or Reason.SPINS_CROSS())
            if selection.is_occupied:
                return plan.without_functions(Reason.SPINS_CROSS(), gap, model_metals)
        if gap is not None and gap.overlap is not None and gap.overlap > min(max_overlap, TOLERANCES.metal_overlap):
            plan = replace(plan, metal=plan.metal or Reason.OVERLAP(overlap=gap.overlap))
            has_gap = gap.direct >= TOLERANCES.touching and selection.filling == selection.num_occupied
            plan = replace(plan, whole_gap=self.metal_indices and has_gap)
        if verdict := obstruction(Results(selection=selection)):
            return plan.without_functions(str(verdict.message), gap, model_metals)
        if (overlap := -(selection.indirect_gap or 0)) > max_overlap:
            return plan.without_functions(Reason.OVERLAP(overlap=overlap), gap, model_metals)
        return plan

    def without_functions(self, reason: str, gap: MeshGap | None, model_metals: bool) -> 'Plan':
        """Return the plan for bands that are not isolated. Only a model can tell what a ``gap`` of a few meV means."""
        undecided = not self.metal and gap is not None and gap.direct >= TOLERANCES.touching
        if self.model and (model_metals or undecided or self.whole_gap):
            return replace(self, not_isolated=self.not_isolated or reason)
        return replace(self, not_isolated=reason, model=False)

    def in_other_state(self, change: str, metal: str | None) -> 'Plan':
        """Return the plan for a magnet whose moments have changed, and which its electrons may now make a metal."""
        return replace(self, metal=self.metal or metal, failures=self.failures | {Caveat.OTHER_STATE.name: change})

    def with_wider_smearing(self, cause: str) -> 'Plan':
        """Return the plan to repeat the SCF with a wider smearing."""
        return replace(self, failures=self.failures | {Caveat.WIDER_SMEARING.name: cause})

    def without_model(self, cause: str) -> 'Plan':
        """Return the plan to compute only the selected bands."""
        return replace(self, model=False, failures=self.failures | {Caveat.NO_MODEL.name: cause})

    def without_unfolding(self, cause: str, caveat: Caveat = Caveat.NOT_UNFOLDED) -> 'Plan':
        """Return the plan to compute the whole mesh."""
        return replace(self, unfold=False, failures=self.failures | {caveat.name: cause})

    def refined(self, mesh: Shape, num_bands: int) -> 'Plan':
        """Return the plan on a finer mesh, and refuse one that is too large for the selected bands."""
        check_size(math.prod(mesh), num_bands)
        return replace(self, mesh=mesh, refinements=self.refinements - 1)

    def within_memory(self, model_bands: int) -> 'Plan':
        """Return the plan without its model, if that would not fit."""
        if self.model:
            try:
                check_model_size(math.prod(self.mesh), model_bands, self.fitted_elsewhere)
            except InputError as error:
                return self.without_model(str(error))
        return self


def check_model_size(points: int, bands: int, fitted_elsewhere: bool) -> None:
    """Refuse a model if the few copies of its overlaps that are held at once would not fit into the memory."""
    check_counts(points, bands)
    needed = (_STORED_COPIES if fitted_elsewhere else OVERLAP_COPIES) * 16 * points * bands**2
    check_memory(needed, f'{points} k-points with {bands} bands', 'use a coarser mesh')
