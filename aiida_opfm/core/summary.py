"""The results of a run as one flat dictionary of the JSON keys."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ase.data import chemical_symbols

from .bloch import Overlaps
from .entangled import NO_INVARIANTS
from .fit.accuracy import POOR_MODEL
from .keys import KEYS
from .lattice.crystal import Crystal
from .phase.classification import Phase
from .symmetry.crystals import space_group
from .symmetry.magnetism import magnetic_group
from .verdict import Caveat, Results, Status, Verdict, caveats, judge, phase_of, theta_converged


def describe_atoms(symbols: Sequence[str]) -> dict[str, Any]:
    """Return the formula, with its elements in alphabetical order, and the elements. A model's sites have none."""
    if not set(symbols) <= set(chemical_symbols[1:]):
        symbols = ()
    counts = {symbol: symbols.count(symbol) for symbol in sorted(set(symbols))}
    formula = ''.join(symbol + (str(count) if count > 1 else '') for symbol, count in counts.items())
    return {'formula': formula or None, 'elements': list(counts)}


def describe_cell(crystal: Crystal) -> dict[str, Any]:
    """Return the numbers of the space group and of a magnet's group, and the volume in Å³."""
    groups = {'space_group': space_group(crystal), 'magnetic_group': magnetic_group(crystal)}
    return groups | {'volume': float(abs(np.linalg.det(crystal.cell)))}


def describe_overlaps(overlaps: Overlaps) -> dict[str, Any]:
    """Return what a summary says about the bands themselves."""
    return {
        **describe_atoms(overlaps.crystal.symbols),
        'mesh': [int(size) for size in overlaps.mesh.shape],
        'spinors': overlaps.spinors,
        'num_wann': overlaps.num_bands,
        'direct_gap': overlaps.direct_gap,
    }


def summarize(results: Results) -> dict[str, Any]:
    """Judge a run, and return every key of its summary."""
    verdict = judge(results)
    summary: dict[str, Any] = dict.fromkeys(KEYS)
    summary.update(status=verdict.status.value, message=verdict.message, warnings=[], spinors=results.spinors)
    summary['warnings'] += [f'{caveat.value}: {cause}' for caveat, cause in results.failures]
    if verdict.status is Status.LOCALIZED:
        summary['warnings'] += [caveat.value for caveat in caveats(results)]
    summary['warnings'] += results.notes
    if results.symbols is not None:
        summary.update(describe_atoms(results.symbols))
    if selection := results.selection:
        summary.update(bands=selection.first_and_last, num_wann=len(selection.bands))
        summary.update(spinors=selection.spinors, indirect_gap=selection.indirect_gap)
    if results.overlaps is not None:
        summary.update(describe_overlaps(results.overlaps))
        summary['warnings'] += results.overlaps.notes
    crystal = results.crystal or (results.overlaps.crystal if results.overlaps and summary['formula'] else None)
    if crystal is not None:
        summary.update(describe_cell(crystal))
        if crystal.moments is not None and (results.selection or results.overlaps):  # Before the SCF they are a guess.
            summary['moments'] = (crystal.moments.round(4) + 0).tolist()
    summary.update(direct_gap=results.direct_gap, pseudo_family=results.pseudo_family)
    summary.update(overlaps_from=results.overlaps_from, soc_from=results.soc_from, soc_error=results.soc_error)
    if topology := results.topology:
        summary.update(z2=topology.z2, chern=topology.chern, topology_reason=topology.reason)
        summary.update(max_flux=topology.max_flux, min_link=topology.min_link)
        summary.update(kramers_splitting=topology.kramers_splitting)
    if results.search is not None:
        summary.update({key: value for key, value in results.search.figures().items() if key in KEYS})
    if gauge := results.gauge:
        summary.update(omega_final=gauge.spread, theta_converged=theta_converged(results, verdict.status))
        summary.update(theta_over_pi=None if gauge.theta is None else gauge.theta.over_pi)
    if summary['topology_reason'] == NO_INVARIANTS:
        summary.update(theta_over_pi=None, theta_converged=None)
    if errors := results.band_errors:
        summary.update(band_error_mean=errors.mean, band_error_max=errors.largest, path_gap=errors.path_gap)
    if error := results.model_error:
        summary.update(model_orbitals=results.model_orbitals, model_error=error.mean, model_error_max=error.largest)
        summary.update(model_mesh=results.model_mesh)
        if error.mean > POOR_MODEL:
            summary['warnings'].append(Caveat.POOR_MODEL.value)
    return summary | {'fermi_energy': results.fermi_energy} | _describe_phase(results)


def _describe_phase(results: Results) -> dict[str, Any]:
    """Return the phase, and what it changes in the invariants. Those are always the ones of the selected bands."""
    classification = phase_of(results)
    figures = classification.figures()
    invariants = {name: figures.pop(name) for name in ('z2', 'chern', 'theta_over_pi', 'theta_converged')}
    changes = [f'{caveat.value}: {cause}' for caveat, cause in results.failures if caveat is Caveat.OTHER_STATE]
    figures['phase_reason'] = '. '.join(filter(None, (figures['phase_reason'], *changes))) or None
    if not results.of_occupied_bands:
        return figures
    if results.classification is not None and classification.phase is not None:
        reason = None if results.invariants is None else results.invariants.reason
        return figures | invariants | {'topology_reason': reason}
    if classification.phase in (Phase.GAPLESS, Phase.UNDECIDED):
        return figures | {'z2': None}
    return figures


def summarize_failure(message: str) -> dict[str, Any]:
    """Return the summary of a run that has nothing but the reason for which it failed."""
    return summarize(Results(ending=Verdict(Status.FAILED, message)))
