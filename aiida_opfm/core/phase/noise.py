"""Which form of a model is judged: itself or its symmetrised form, and what was assumed of its noise."""

import logging
from dataclasses import dataclass, replace

from ..errors import InputError
from ..gap.direct_gap import DirectGap
from ..gap.proof import prove_gap
from ..gap.search import GapSearch, find_gap
from ..model.downfolding import without_far_orbitals
from ..model.symmetrization import ModelSymmetry, find_symmetry
from ..model.tight_binding import TightBindingModel
from ..reasons import Reason, in_mev
from ..tolerances import TOLERANCES

_LOGGER = logging.getLogger('aiida_opfm')


@dataclass(frozen=True, eq=False)
class JudgedForm:
    """A model as the verdict takes it.

    :param model: the given one or, if only noise has opened or split its nodes, its symmetrised form.
    :param search: the gap of that ``model``.
    :param nearest: all the symmetry that the given model nearly has.
    :param symmetry: the same for the invariants, with no more imposed than keeps the gap open.
    :param doubt: why the noise leaves the phase open.
    :param open_question: why it rules out the word ``trivial``, though no other.
    """

    model: TightBindingModel
    search: GapSearch
    nearest: ModelSymmetry
    symmetry: ModelSymmetry
    doubt: str | None = None
    open_question: str | None = None

    @property
    def symmetry_error(self) -> float | None:
        """How far the model is from its symmetrised form in eV, unless its time reversal cannot be imposed."""
        reversal = self.nearest.reversal
        return None if reversal.kramers and not reversal.in_hoppings else self.nearest.error

    @property
    def assumptions(self) -> str | None:
        """What was taken for noise, and what for a weak magnet."""
        reversal, given, remarks = self.symmetry.reversal, self.symmetry.given, []
        if self.symmetry.error > TOLERANCES.touching and not self.doubt:
            remarks.append(Reason.NOISE(error=in_mev(self.symmetry.error)))
        if reversal.kramers and reversal.splitting > TOLERANCES.touching:
            remarks.append(Reason.UNLESS_MAGNET(splitting=in_mev(reversal.splitting)))
        elif not reversal.kramers and given.model.has_spinors and given.rounding < reversal.breaking < given.most_noise:
            remarks.append(Reason.WEAK_MAGNET(breaking=in_mev(reversal.breaking)))
        return '. '.join(remarks) or None


def form_to_judge(model: TightBindingModel, prove: bool = True) -> JudgedForm:
    """Return the form of a given model that is judged, less its far orbitals, with its gap searched and proven."""
    small, error = without_far_orbitals(model)
    search = find_gap(small)
    if error and not _is_as_in(model, search, error):
        small, error, search = model, 0.0, find_gap(model)
    form = judged_form(small, search, of_crystal=False)
    if not prove or form.search.closed or form.doubt:
        return form
    proven = prove_gap(small, search, form.nearest.rotations, form.nearest.error).search
    if proven.valleys[0].gap < search.valleys[0].gap - TOLERANCES.touching:  # The search had missed a valley.
        form = judged_form(small, proven, of_crystal=False)
    bound = proven.bound - 2 * error if proven.bound is not None and proven.bound > 2 * error else None
    return replace(form, search=replace(proven, bound=bound)) if form.model is small else form


def proven_gap(model: TightBindingModel) -> GapSearch:
    """Return the valleys of the gap of a run's model, with a lower bound if the budget allows one."""
    search = find_gap(model)
    if search.closed:
        return search
    symmetry = find_symmetry(model, search.kpoints, search.valleys[0].gap)
    return prove_gap(model, search, symmetry.rotations, symmetry.error).search


def _is_as_in(model: TightBindingModel, search: GapSearch, error: float) -> bool:
    """Return whether a gap that was found without the far orbitals, whose levels have this error, is the model's."""
    least = search.valleys[0]
    if not search.closed:
        return least.gap > 4 * error
    direct_gap = DirectGap(model)
    return bool(
        direct_gap.minima(direct_gap.points(least.kpoints[:1]), 1e-3 * direct_gap.size)[1][0] < TOLERANCES.touching
    )


def judged_form(model: TightBindingModel, search: GapSearch, of_crystal: bool) -> JudgedForm:
    """Compare the symmetry that a model nearly has with its gap.

    :param of_crystal: whether the model is a run's, so that pw.x and not the symmetry is the judge of a narrow gap.
    """
    gap = search.valleys[0].gap
    nearest = find_symmetry(model, search.kpoints, gap)
    if nearest.keeps_gap_open() or (of_crystal and search.closed):
        return JudgedForm(model, search, nearest, nearest)

    cautious = JudgedForm(model, search, nearest, find_symmetry(model, search.kpoints, gap, cautious=True))
    # A mean over orbitals that lack the symmetry moves the bands, although those have it.
    in_orbitals = nearest.band_noise < TOLERANCES.shown_by_bands * nearest.error
    if of_crystal or (in_orbitals and nearest.band_noise < TOLERANCES.noise_of_gap * gap and nearest.maps_states()):
        return cautious
    symmetric = nearest.imposed_on(model)
    its = find_gap(symmetric)
    if in_orbitals and nearest.band_noise < TOLERANCES.noise_of_gap * max(gap, its.valleys[0].gap):
        return replace(
            cautious, open_question=Reason.GAP_BY_BREAKING(error=in_mev(nearest.error)) if its.closed else None
        )
    if its.closed:
        return JudgedForm(symmetric, its, nearest, nearest)
    doubt = Reason.NOISE_EXCEEDS_GAP(error=in_mev(nearest.error), gap=in_mev(its.valleys[0].gap))
    return JudgedForm(model, search, nearest, nearest, doubt)


def symmetrized_form(model: TightBindingModel) -> TightBindingModel:
    """Return the mean of a model over the symmetry that it nearly has, in its own cell and orbitals."""
    search = find_gap(without_far_orbitals(model)[0])
    nearest = find_symmetry(model, search.kpoints, search.valleys[0].gap)
    if nearest.reversal.kramers and not nearest.reversal.in_hoppings:
        raise InputError(
            f'the model cannot be symmetrised: {Reason.UNMAPPED()}. Make it from projections on whole atomic shells, '
            'with no maximal localisation'
        )
    _LOGGER.info('mean over %d operations, which changes H by at most %s', len(nearest.group), in_mev(nearest.error))
    if not search.closed and not nearest.keeps_gap_open():
        _LOGGER.warning('That is enough to close or to invert its gap of %s.', in_mev(search.valleys[0].gap))
    return nearest.imposed_on(model)
