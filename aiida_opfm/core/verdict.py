"""The verdict on a run: its status, the reason for it, and its warnings."""

from dataclasses import dataclass, replace
from enum import Enum

from .bands import BandErrors, BandSelection, MeshGap
from .bloch import Overlaps
from .fit.accuracy import ModelError
from .lattice.crystal import Crystal
from .numerics.threads import serial_blas
from .opfm.search import SearchResult
from .phase.classification import Classification
from .phase.evidence import judge_phase
from .phase.from_mesh import examine_mesh
from .tolerances import TOLERANCES
from .topology.indices import Topology
from .topology.theta.on_mesh import Theta, chern_simons
from .wannier.functions import WannierFunctions
from .wannier.smoothness import Smoothness, smoothness
from .wannier.spread import diagonal_links

#: A localisation that ends more than this factor above the search's own has stuck in a local minimum.
_STUCK = 1.002
#: A mean difference between interpolated and computed bands above this, in eV, earns a warning.
_POOR_BANDS = 0.05


class Status(Enum):
    """Whether the chosen bands were localised."""

    LOCALIZED = 'localized'
    NOT_LOCALIZED = 'not_localized'
    CHERN_OBSTRUCTED = 'chern_obstructed'
    NOT_ISOLATED = 'not_isolated'
    FAILED = 'failed'


class Caveat(Enum):
    """A warning about a run, its functions or its model, in the words that the user reads."""

    LONE_START = 'only one start reached this spread, so a lower one may exist: try more starts'
    STUCK = 'the localisation ended above the spread that the search reached'
    KINKS = 'the gauge has kinks, where the mesh cannot follow it: expect a larger spread on a finer one'
    COARSE_MESH = 'the mesh is too coarse to settle the topology'
    POOR_BANDS = 'the interpolated bands are far from the computed ones: use a finer mesh'
    NOT_UNFOLDED = 'the whole mesh was computed, because the unfolding failed its check'
    NO_UNFOLDING = 'the whole mesh was computed, because aiida-opfm-unfold could not run'
    SPINORS_NEEDED = 'the run went on with spinors, as the coupling added to scalar states could not settle it'
    OTHER_STATE = 'pw.x has found another magnetic state than the one that was asked for'
    WIDER_SMEARING = 'the SCF was repeated with a wider smearing, which can change a narrow gap'
    LATE_FAILURE = 'Wannier90 stopped after it had made the functions, and was run again without these settings'
    BANDS_UNCHECKED = 'the bands could not be checked'
    NO_GRIDS = 'the functions are not kept in real space'
    NO_MODEL = 'no model could be made'
    NO_PHASE = 'the model could not be examined'
    POOR_MODEL = 'the model is far from the computed bands: use a finer mesh'


@dataclass(frozen=True)
class GaugeQuality:
    """What a final gauge is judged by.

    :param spread: Ω in Å².
    :param converged: whether Ω had settled.
    :param theta: the Chern-Simons angle, in three dimensions.
    """

    spread: float
    converged: bool
    defects: Smoothness
    theta: Theta | None


@serial_blas
def examine(overlaps: Overlaps, functions: WannierFunctions) -> GaugeQuality:
    """Return the final spread, the defects of the gauge, and its Chern-Simons angle."""
    defects = smoothness(overlaps.mesh, diagonal_links(overlaps, functions.gauge))
    theta = chern_simons(overlaps, functions.gauge, functions.spread.centres)
    return GaugeQuality(functions.spread.total, functions.converged, defects, theta)


@dataclass(frozen=True)
class Verdict:
    """A status, with the reason for any but ``localized``."""

    status: Status
    message: str | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Results:
    """What the steps of a run have returned. A run that ends early lacks the later ones.

    :param symbols: the atoms, as far as they are known without the overlaps; so for ``spinors``.
    :param crystal: the cell that was run, unless it is unfit to run.
    :param mesh_gap: the gap above the occupied bands on the k-points of pw.x, whichever bands are selected.
    :param metal: why the crystal is a metal, if a work chain has found that it is.
    :param classification: the phase of the occupied bands from their model, and ``invariants`` the evidence for it.
    :param ending: the verdict of a work chain that has ended the run for a reason of its own.
    :param failures: what went wrong without ending the run, with the cause of each.
    :param notes: what its input gave cause to warn of.
    """

    symbols: tuple[str, ...] | None = None
    crystal: Crystal | None = None
    pseudo_family: str | None = None
    overlaps_from: str | None = None
    soc_from: str | None = None
    soc_error: float | None = None
    spinors: bool | None = None
    selection: BandSelection | None = None
    overlaps: Overlaps | None = None
    topology: Topology | None = None
    search: SearchResult | None = None
    gauge: GaugeQuality | None = None
    band_errors: BandErrors | None = None
    model_orbitals: int | None = None
    model_mesh: list[int] | None = None
    model_error: ModelError | None = None
    fermi_energy: float | None = None
    mesh_gap: MeshGap | None = None
    metal: str | None = None
    classification: Classification | None = None
    invariants: Topology | None = None
    ending: Verdict | None = None
    failures: tuple[tuple[Caveat, str], ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def direct_gap(self) -> float | None:
        """The least gap that a step has seen on its mesh. A model's invariants come from a mesh of their own."""
        steps = [step for step in (self.selection, self.overlaps, self.topology) if step is not None]
        return min((step.direct_gap for step in steps if step.direct_gap is not None), default=None)

    @property
    def of_occupied_bands(self) -> bool:
        """Whether the functions are those of all the occupied bands. Bands from files or a model count as those."""
        return self.selection is None or self.selection.is_occupied


def phase_of(results: Results) -> Classification:
    """Return the phase: from the model if there is one, and else as far as the mesh and the path can tell it."""
    if results.classification is not None:
        return results.classification
    gap = results.mesh_gap
    if not results.of_occupied_bands:
        return judge_phase(examine_mesh(gap, None, results.metal))
    if gap is None and results.direct_gap is not None:
        gap = MeshGap(results.direct_gap)
    path_gap = None if results.band_errors is None else results.band_errors.path_gap
    if gap is not None and path_gap is not None and path_gap < gap.direct - TOLERANCES.touching:
        gap = replace(gap, direct=path_gap, kpoint=None)
    return judge_phase(examine_mesh(gap, results.topology, results.metal))


def obstruction(results: Results) -> Verdict | None:
    """Return the verdict if the gap or the Chern numbers rule out localised functions."""
    path_gap = None if results.band_errors is None else results.band_errors.path_gap
    for gap, place in ((results.direct_gap, 'on the mesh'), (path_gap, 'on the high-symmetry path')):
        if gap is not None and gap < TOLERANCES.isolated:
            return Verdict(
                Status.NOT_ISOLATED,
                f'the bands touch their neighbours {place} (direct gap {gap:.4f} eV): '
                'choose a group of bands that has a gap at every k-point',
            )
    chern = None if results.topology is None else results.topology.chern
    if results.classification is not None and results.of_occupied_bands:
        if results.classification.touches:
            return Verdict(
                Status.NOT_ISOLATED,
                f'the bands touch the next ones at the k-point {results.classification.gap_kpoint}, '
                'so they have no exponentially localised Wannier functions',
            )
        chern = results.classification.chern or chern
    if any(chern or ()):
        return Verdict(
            Status.CHERN_OBSTRUCTED,
            f'the bands have the Chern number {chern}, so no exponentially localised Wannier '
            'functions exist for them: only a group of bands whose Chern numbers add up to zero can be wannierised',
        )
    return None


def judge(results: Results) -> Verdict:
    """Return the verdict on a run that has ended."""
    if early := results.ending or obstruction(results):
        return early
    gauge, topology = results.gauge, results.topology
    if gauge is None or topology is None:
        raise ValueError('a run that nothing has ended early must have its topology and its functions')
    if gauge.defects.vortices:
        return Verdict(
            Status.NOT_LOCALIZED,
            f'no smooth gauge was found: the best has {gauge.defects.vortices} vortices. '
            'Try more starts, a larger orbital set or a finer mesh',
        )
    if gauge.defects.kinks and topology.chern is None and topology.too_coarse:
        return Verdict(
            Status.NOT_LOCALIZED,
            'the best gauge has kinks, and the mesh cannot tell whether a smooth one exists: use a finer mesh',
        )
    if not gauge.converged:
        return Verdict(
            Status.NOT_LOCALIZED, 'the minimisation of the spread did not converge: allow it more iterations'
        )
    return Verdict(Status.LOCALIZED)


def caveats(results: Results) -> list[Caveat]:
    """Return what casts doubt on the functions of a run."""
    search, gauge, found = results.search, results.gauge, []
    if search is not None and gauge is not None:
        if search.agreed == 1 and search.num_starts > 1:
            found.append(Caveat.LONE_START)
        if is_stuck(gauge.spread, search.best.omega_final):
            found.append(Caveat.STUCK)
        if gauge.defects.kinks:
            found.append(Caveat.KINKS)
    settled = results.classification is not None and results.classification.chern and results.of_occupied_bands
    if results.topology is not None and results.topology.too_coarse and not settled:
        found.append(Caveat.COARSE_MESH)
    if results.band_errors is not None and results.band_errors.mean > _POOR_BANDS:
        found.append(Caveat.POOR_BANDS)
    return found


def is_stuck(spread: float, expected: float | None) -> bool:
    """Return whether a localisation has ended above the spread that the search led one to expect."""
    return expected is not None and spread > _STUCK * expected + 1e-6


def theta_converged(results: Results, status: Status) -> bool | None:
    """Return whether θ can be trusted, or ``None`` if there is none."""
    if results.gauge is None or results.gauge.theta is None:
        return None
    theta = results.gauge.theta
    if status is not Status.LOCALIZED or not theta.resolved:
        return False
    if results.topology is None or results.topology.z2 is None:
        return True
    return abs(theta.over_pi - results.topology.z2[0]) < TOLERANCES.mesh_theta
