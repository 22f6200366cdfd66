"""The figures of a summary in words, wherever a person reads them."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ..core.keys import KEYS, least_gap
from ..core.tolerances import TOLERANCES

Row = Mapping[str, Any]

#: How far a gap was checked, by ``gap_from``.
GAP_SOURCES = {'mesh': 'on the mesh alone', 'model': 'from the model', 'dft': 'confirmed by pw.x'}


def phrases(topic: str, row: Row) -> Iterator[str]:
    """Yield what is known about one topic of the keys. Most are lists of labelled values."""
    yield from _OWN_WORDS[topic](row) if topic in _OWN_WORDS else _labelled_values(topic, row)


def _labelled_values(topic: str, row: Row) -> Iterator[str]:
    for name, key in KEYS.items():
        if key.topic == topic and row[name] is not None:
            yield key.text(z2_text(row[name]) if name == 'z2' else row[name])


def _model(row: Row) -> Iterator[str]:
    finer = row['model_mesh'] is not None and row['model_mesh'] != row['mesh']
    return _labelled_values('model', {**row, 'model_mesh': '{}×{}×{}'.format(*row['model_mesh']) if finer else None})


def phase_text(row: Row) -> str:
    """Return the phase, marked if it, or a gap or Z₂ that stands in for it, is from the mesh alone or not proven."""
    from_mesh = row['gap_from'] == 'mesh' or (row['gap_from'] is None and (row['z2'] or least_gap(row) is not None))
    return ' '.join(filter(None, (row['phase'], '(mesh)' if from_mesh else '(unproven)' if is_unproven(row) else None)))


def is_unproven(row: Row) -> bool:
    """Return whether a phase rests on a gap that was searched for in a model, and has no proven bound."""
    gapped = row['phase'] not in (None, 'gapless', 'metal', 'undecided')
    return gapped and row['gap_from'] in ('model', 'dft') and row['gap_bound'] is None


def z2_text(indices: Sequence[int]) -> str:
    """Return ``1`` or ``(1;000)``."""
    return str(indices[0]) if len(indices) == 1 else '({};{}{}{})'.format(*indices)


def kpoint_text(kpoint: Sequence[float]) -> str:
    """Return a reduced k-point to four decimals."""
    return '({})'.format(', '.join(f'{round(value, 4) + 0:g}' for value in kpoint))


def node_text(node: Row) -> str:
    """Return the place, the energy and the chirality of a node."""
    number = node['chirality']
    chirality = f'chirality {number:+d}' if number else 'no chirality' if number == 0 else 'chirality unresolved'
    return f'{kpoint_text(node["kpoint"])} at {round(node["energy"], 4) + 0:.4f} eV, {chirality}'


def _bands(row: Row) -> Iterator[str]:
    if row['bands']:
        yield '{}-{}'.format(*row['bands'])
    if row['num_wann']:
        yield '1 function' if row['num_wann'] == 1 else f'{row["num_wann"]} functions'
    if row['mesh']:
        yield 'mesh {}×{}×{}'.format(*row['mesh'])
    if row['num_wann']:
        yield 'spinors' if row['spinors'] else 'no spin'
    if row['overlaps_from'] == 'symmetry':
        yield 'unfolded by symmetry'


def overlap_of(row: Row) -> float | None:
    """Return by how many eV the bands overlap, if they do: in the model or, without a band gap, on the mesh."""
    gap = row['indirect_gap'] if row['band_gap'] is None else row['band_gap']
    return -gap if gap is not None and gap < -TOLERANCES.touching else None


def _band_gap(row: Row) -> Iterator[str]:
    if row['band_gap'] is not None:
        yield f'{KEYS["band_gap"].number(round(row["band_gap"], 4) + 0)} eV'
        yield 'the bands overlap' if overlap_of(row) else 'over the whole zone'


def _least_gap(row: Row) -> Iterator[str]:
    if row['minimum_gap'] is not None:
        place = '' if row['gap_kpoint'] is None else f' at {kpoint_text(row["gap_kpoint"])}'
        yield f'{KEYS["minimum_gap"].number(row["minimum_gap"])} eV{place}'
        yield GAP_SOURCES[row['gap_from']]
    if row['gap_bound'] is not None:
        yield f'proven to be above {KEYS["gap_bound"].number(math.floor(1e4 * row["gap_bound"]) / 1e4)} eV'
    elif is_unproven(row):
        yield 'not proven'


def _symmetry(row: Row) -> Iterator[str]:
    if row['z4'] is not None:
        yield KEYS['z4'].text(row['z4'])
    if row['axion']:
        yield 'an axion insulator'
    planes = row['mirror_chern'] or []
    for number, count in sorted(Counter(abs(plane['number']) for plane in planes).items(), reverse=True):
        yield f'mirror Chern {"±" if number else ""}{number} on {count} {"plane" if count == 1 else "planes"}'
    if (row['symmetry_error'] or 0) > TOLERANCES.touching:
        yield KEYS['symmetry_error'].text(row['symmetry_error'])


def _search(row: Row) -> Iterator[str]:
    if row['orbitals']:
        yield f'{row["orbitals"]} ({row["num_orbitals"]} orbitals)'
        if row['lagrange'] is not None:
            yield KEYS['lagrange'].text(row['lagrange'])
        yield f'{row["num_agreed"]} of {row["num_starts"]} starts agree'


def _coupling(row: Row) -> Iterator[str]:
    if row['soc_from'] == 'states':
        yield 'added to scalar states'
    if row['soc_error'] is not None:
        yield f'within {KEYS["soc_error"].number(row["soc_error"])} eV of spinors on their density'


def _moments(row: Row) -> Iterator[str]:
    """Yield the largest moment and the sum. The atoms' table of a report has each."""
    if row['moments'] is not None:
        number, total = KEYS['moments'].number, [sum(parts) for parts in zip(*row['moments'], strict=True)]
        yield f'up to {number(max(math.hypot(*moment) for moment in row["moments"]))} μB on an atom'
        yield f'together ({", ".join(number(round(part, 2) + 0) for part in total)}) μB'


def _theta(row: Row) -> Iterator[str]:
    if row['theta_over_pi'] is not None:
        key = KEYS['theta_over_pi']
        yield key.number(round(row['theta_over_pi'], 3) + 0) + key.unit  # Adding 0 turns -0.0 into 0.0.
    if row['theta_converged'] is False:
        yield 'not converged: the points of the integral do not resolve it'


_OWN_WORDS = {
    'bands': _bands,
    'band gap': _band_gap,
    'direct gap': _least_gap,
    'symmetry': _symmetry,
    'search': _search,
    'model': _model,
    'coupling': _coupling,
    'moments': _moments,
    'θ': _theta,
}
