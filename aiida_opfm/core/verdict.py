"""The verdict on a run: its status, its headline figures and its warnings."""

from collections.abc import Mapping
from typing import Any

from ase.data import chemical_symbols

from .bands import MIN_GAP
from .bloch import Overlaps

STATUSES = ('localized', 'not_localized', 'chern_obstructed', 'not_isolated', 'failed')

#: Every key of a summary. One that does not apply is ``None``.
KEYS = (
    *('status', 'message', 'warnings'),
    *('formula', 'elements', 'mesh', 'spinors', 'bands', 'num_wann', 'direct_gap', 'indirect_gap'),
    *('orbitals', 'num_orbitals', 'lagrange', 'lagrangian', 'num_starts', 'num_agreed'),
    *('omega_i', 'omega_0', 'omega_final', 'mean_overlap_deviation', 'min_singular_value'),
    *('z2', 'chern', 'topology_reason', 'max_flux', 'min_link', 'kramers_splitting'),
    *('theta_over_pi', 'theta_converged', 'band_error_mean', 'band_error_max', 'path_gap'),
)

#: With time reversal θ is 0 or π. A value further than this from ν₀π, in units of π, has not converged.
_THETA_TOLERANCE = 0.05
#: A localisation that ends more than this factor above the search's own has stuck in a local minimum.
STUCK = 1.002
#: A mean difference between interpolated and computed bands above this, in eV, earns a warning.
_POOR_BANDS = 0.05

Figures = Mapping[str, Any]


def describe_atoms(symbols: tuple[str, ...] | list[str]) -> dict[str, Any]:
    """Return the formula, with its elements in alphabetical order, and the elements. A model's sites have none."""
    if not set(symbols) <= set(chemical_symbols[1:]):
        symbols = ()
    counts = {symbol: symbols.count(symbol) for symbol in sorted(set(symbols))}
    formula = ''.join(symbol + (str(count) if count > 1 else '') for symbol, count in counts.items())
    return {'formula': formula or None, 'elements': list(counts)}


def describe(overlaps: Overlaps) -> dict[str, Any]:
    """Return what a summary says about the bands themselves."""
    return {
        **describe_atoms(overlaps.crystal.symbols),
        'mesh': [int(size) for size in overlaps.mesh.shape],
        'spinors': overlaps.spinors,
        'num_wann': overlaps.num_bands,
        'direct_gap': overlaps.direct_gap,
    }


def obstruction(figures: Figures) -> tuple[str, str] | None:
    """Return the status and message if the gap or the Chern numbers in ``figures`` rule out localised functions."""
    for key, place in (('direct_gap', 'on the mesh'), ('path_gap', 'on the high-symmetry path')):
        if figures.get(key) is not None and figures[key] < MIN_GAP:
            return 'not_isolated', (
                f'the bands touch their neighbours {place} (direct gap {figures[key]:.4f} eV): '
                'choose a group of bands that has a gap at every k-point'
            )
    if any(figures.get('chern') or ()):
        return 'chern_obstructed', (
            f'the bands have the Chern number {figures["chern"]}, so no exponentially localised Wannier functions '
            'exist for them: only a group of bands whose Chern numbers add up to zero can be wannierised'
        )
    return None


def merge(*steps: Figures, topology: Figures | None = None) -> dict[str, Any]:
    """Return the figures of the steps of a run in one dictionary. Later steps know better."""
    figures = {key: value for step in steps for key, value in step.items() if value is not None}
    if topology is not None:
        # A model's invariants come from a mesh of their own, which may see a smaller gap.
        gaps = [part['direct_gap'] for part in (figures, topology) if part.get('direct_gap') is not None]
        figures = {**topology, **figures, 'topology_reason': topology['reason'], 'direct_gap': min(gaps, default=None)}
    return figures


def summarize(figures: Figures) -> dict[str, Any]:
    """Judge the merged figures of a run, unless they already hold a status, and return its summary."""
    summary = {key: figures.get(key) for key in KEYS}
    if summary['status'] is None:
        summary['status'], summary['message'] = obstruction(figures) or _judge(figures)
    if summary['theta_converged'] and summary['z2']:
        summary['theta_converged'] = abs(summary['theta_over_pi'] - summary['z2'][0]) < _THETA_TOLERANCE
    if summary['theta_converged'] and summary['status'] != 'localized':
        summary['theta_converged'] = False
    summary['warnings'] = _warnings(figures) if summary['status'] == 'localized' else []
    return summary


def _judge(figures: Figures) -> tuple[str, str | None]:
    if figures['vortices']:
        return 'not_localized', (
            f'no smooth gauge was found: the best has {figures["vortices"]} vortices. '
            'Try more starts, a larger orbital set or a finer mesh'
        )
    if figures['kinks'] and figures.get('chern') is None and figures.get('too_coarse'):
        return 'not_localized', (
            'the best gauge has kinks, and the mesh cannot tell whether a smooth one exists: use a finer mesh'
        )
    if not figures['converged']:
        return 'not_localized', 'the minimisation of the spread did not converge: allow it more iterations'
    return 'localized', None


def _warnings(figures: Figures) -> list[str]:
    checks = {
        'only one start reached this spread, so a lower one may exist: try more starts': (
            figures['num_agreed'] == 1 and figures['num_starts'] > 1
        ),
        'the localisation ended above the spread that the search reached': (
            figures['omega_final'] > STUCK * figures['omega_expected'] + 1e-6
        ),
        'the gauge has kinks, where the mesh cannot follow it: expect a larger spread on a finer one': figures['kinks'],
        'the mesh is too coarse to settle the topology': figures.get('too_coarse'),
        'the interpolated bands are far from the computed ones: use a finer mesh': (
            figures.get('band_error_mean', 0) > _POOR_BANDS
        ),
    }
    return [*figures.get('warnings', ()), *(message for message, applies in checks.items() if applies)]
