"""The verdict of a run in one sentence, and how far to trust it. Both come from its summary alone."""

from collections.abc import Iterator
from dataclasses import dataclass

from ...core.keys import least_gap
from ...core.reasons import Reason
from ..phrases import Row, is_unproven, kpoint_text, overlap_of, phase_text, z2_text

_INSULATORS = {
    'trivial': 'a trivial insulator',
    'qsh': 'a quantum spin Hall insulator',
    'strong': 'a strong topological insulator',
    'weak': 'a weak topological insulator',
    'crystalline': 'a topological crystalline insulator',
    'chern': 'a Chern insulator',
}
_SUBSCRIPTS = str.maketrans('0123456789', '₀₁₂₃₄₅₆₇₈₉')


@dataclass(frozen=True)
class Remark:
    """One thing that the verdict rests on or, with ``caution``, that limits it."""

    heading: str
    text: str
    caution: bool = False


def formula_text(row: Row) -> str:
    """Return the formula with subscripts, which is empty for a model."""
    return (row['formula'] or '').translate(_SUBSCRIPTS)


def is_from_mesh(row: Row) -> bool:
    """Return whether the phase, or what stands in for it, comes from the mesh alone."""
    return phase_text(row).endswith('(mesh)')


def energy_text(energy: float) -> str:
    """Return an energy in eV as ``0.366 eV`` or ``5.5 meV``."""
    return f'{energy:.3f} eV' if abs(energy) >= 0.1 else f'{1000 * energy:.1f} meV'


def verdict_sentence(row: Row, occupied: bool = True) -> str:
    """Return what the run has found.

    :param occupied: whether its functions, and so its Z₂ and Chern numbers, are those of all the occupied bands.
    """
    if row['status'] is None:
        return f'There is no verdict yet: the state of the run is “{row["state"]}”.'
    if row['status'] == 'failed' and row['phase'] is None:
        return f'There is no verdict: the run {"was killed" if row["state"] == "killed" else "failed"}.'
    subject = 'this model' if row['overlaps_from'] == 'model' else formula_text(row) or 'this system'
    phase, gap = row['phase'], least_gap(row)
    evidence = list(_indices(row)) if occupied else []
    overlap = overlap_of(row) if phase != 'metal' and (occupied or row['band_gap'] is not None) else None
    if row['band_gap'] is not None and not overlap and phase != 'metal':
        evidence.append(f'a band gap of {energy_text(abs(row["band_gap"]))}')
    elif gap is not None and (occupied or row['minimum_gap'] is not None):
        evidence.append(f'a least direct gap of {energy_text(gap)}')
    details, count = f', with {_listed(evidence)}' if evidence else '', len(row['nodes'] or ())
    nodes = f', with {count} {"node" if count == 1 else "nodes"} in the zone' if count else ''
    if overlap:
        claim = f'{subject} is a semimetal whose bands overlap by {energy_text(overlap)}'
        if phase in _INSULATORS:
            claim += f'; those below the direct gap have the topology of {_INSULATORS[phase]}{details}'
        else:
            claim += {'gapless': f'; it is gapless{nodes}', 'undecided': '; its phase is undecided'}.get(phase, details)
    elif phase in _INSULATORS:
        claim = f'{subject} is {_INSULATORS[phase]}{details}'
    elif phase == 'undecided':
        claim = f'the phase of {subject} is undecided'
    elif phase == 'gapless':
        claim = f'{subject} is gapless{nodes}'
    elif phase == 'metal':
        has_indices = occupied and row['gap_from'] != 'mesh' and any(_indices(row))
        claim = f'{subject} is a metal' + (f', with {_listed(evidence)}' if has_indices else '')
    elif phase is not None:
        claim = f'{subject} is {phase}'
    elif evidence:
        claim = f'{subject} has {_listed(evidence)}'
    else:
        return f'The run gives no phase for {subject}.'
    return f'On the mesh alone, {claim}.' if is_from_mesh(row) else _sentence(claim)


def remarks(row: Row, occupied: bool = True) -> list[Remark]:
    """Return how far the verdict can be trusted, with the reason for anything that is missing."""
    if row['status'] is None:
        return [Remark('Under way', 'Make the report again when the run has ended.', True)]
    found = [*_reasons(row), *_basis(row), *_limits(row, occupied), *_functions(row)]
    return found + [Remark('Warning', _sentence(warning), True) for warning in row['warnings'] or ()]


def _indices(row: Row) -> Iterator[str]:
    """Yield the indices that make the phase what it is."""
    if row['z2'] is not None:
        yield f'Z₂ = {z2_text(row["z2"])}'
    if any(row['chern'] or ()):
        numbers = ', '.join(map(str, row['chern']))
        yield f'the Chern number {numbers}' if len(row['chern']) == 1 else f'the Chern numbers ({numbers})'
    if row['phase'] in ('crystalline', 'metal'):
        if mirror := max((abs(plane['number']) for plane in row['mirror_chern'] or ()), default=0):
            yield f'a mirror Chern number of ±{mirror}'
        if row['z4']:
            yield f'z₄ = {row["z4"]}'
        if row['axion']:
            yield 'an axion angle θ = π'


def _reasons(row: Row) -> Iterator[Remark]:
    if row['status'] == 'failed':
        yield Remark('Failure', row['message'] or 'No reason was recorded.', True)
    reason = (row['phase_reason'] or '').removeprefix(Reason.MESH_ALONE()).replace(Reason.UNPROVEN(), '').strip('. ')
    if reason and row['phase'] == 'undecided':
        yield Remark('Reason and cure', _sentence(reason), True)
    elif reason:
        yield Remark('Reason' if row['phase'] in ('metal', 'gapless') else 'Note', _sentence(reason))


def _basis(row: Row) -> Iterator[Remark]:
    """Yield how far the gap was checked, and how good the model is."""
    place = '' if row['gap_kpoint'] is None else f' at k = {kpoint_text(row["gap_kpoint"])}'
    if is_from_mesh(row) and row['phase'] in ('metal', 'gapless'):
        yield Remark('Mesh alone', 'Only the computed k-points were examined. Between them the gap may be smaller.')
    elif is_from_mesh(row):
        yield Remark('Mesh alone', f'This is {Reason.MESH_ALONE()}. The true gap may be smaller, or closed.', True)
    elif row['gap_from'] is not None:
        gap = f'{energy_text(row["minimum_gap"])}{place}'
        if row['gap_from'] == 'dft':
            yield Remark(
                'Confirmed by pw.x',
                f'The model was searched over the whole zone, and pw.x finds a direct gap of {gap}.',
            )
        else:
            yield Remark('Whole zone', f'The model was searched over the whole zone. Its least direct gap is {gap}.')
    if row['gap_bound'] is not None:
        yield Remark('Proven', f"The model's direct gap is nowhere below {energy_text(row['gap_bound'])}.")
    elif is_unproven(row):
        yield Remark('Not proven', 'The gap comes from a search, which can miss a very narrow valley.', True)
    if row['model_error'] is not None:
        typical, largest = energy_text(row['model_error']), energy_text(row['model_error_max'])
        text = f'Off the mesh, the model differs from pw.x by {typical} (rms), and by at most {largest} where tested.'
        yield Remark('Model', text)


def _limits(row: Row, occupied: bool) -> Iterator[Remark]:
    if not occupied:
        text = 'The functions, with their Z₂ and Chern numbers, belong to chosen bands, not to all the occupied ones.'
        yield Remark('Chosen bands', text, True)
    elif row['phase'] in _INSULATORS and (overlap := overlap_of(row)):
        place = 'on the mesh' if row['band_gap'] is None else 'in the model'
        text = f'The bands overlap by {energy_text(overlap)} {place}. The phase is that of those below the direct gap.'
        yield Remark('Semimetal', text, True)
    elif row['phase'] is None and row['status'] != 'failed' and (row['z2'] or row['chern']):
        text = 'The run is from a version of aiida-opfm that gave no phase. Repeat it to get one.'
        yield Remark('No phase', text, True)
    if row['pseudo_family'] == 'opfm-demo':
        yield Remark('Pseudopotentials', 'The family opfm-demo is for demonstrations, and not for research.', True)


def _functions(row: Row) -> Iterator[Remark]:
    if row['status'] == 'localized' and row['omega_final'] is not None:
        text = f'Localised, with a total spread of {row["omega_final"]:.2f} Å².'
        if (row['num_starts'] or 0) > 1:
            text += f' {row["num_agreed"]} of {row["num_starts"]} independent starts reached it.'
        yield Remark('Wannier functions', text)
    elif row['status'] not in ('localized', 'failed') and row['message']:
        repeated = row['phase_reason'] and row['phase_reason'] in row['message']
        text = 'None, for the same reason.' if repeated else _sentence(row['message'])
        yield Remark('Wannier functions', text, row['status'] == 'not_localized')


def _listed(parts: list[str]) -> str:
    return ' and '.join(filter(None, (', '.join(parts[:-1]), parts[-1])))


def _sentence(text: str) -> str:
    """Return a message with a full stop, and with a capital unless it starts with a name such as pw.x or θ."""
    first = text.partition(' ')[0]
    if first.isascii() and first.isalpha():
        text = text[0].upper() + text[1:]
    return text if text.endswith('.') else f'{text}.'
