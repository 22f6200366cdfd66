"""The orbitals that ``projwfc.x`` lists, and its projections on them."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ...core.errors import InputError
from ...core.numerics.linalg import Array

_STATE = re.compile(
    r'state #\s*\d+: atom\s*(\d+) \(.*?\), wfc\s*\d+ '
    r'\(l=(\d)\s*(?:j=\s*([\d.]+) m_j=\s*(\S+?)|m=\s*\d+(?: s_z=\s*(\S+?))?)\)'
)


@dataclass(frozen=True)
class AtomicState:
    """One pseudo-atomic orbital. Spinors have either ``j`` and ``m_j``, or ``s_z``."""

    atom: int
    momentum: int
    j: float | None
    m_j: float | None
    s_z: float | None


def parse_states(stdout: str) -> list[AtomicState]:
    """Return the orbitals in the order that ``projwfc.x`` lists them, with atoms counted from 0."""
    return [
        AtomicState(int(atom) - 1, int(momentum), *(float(value) if value else None for value in rest))
        for atom, momentum, *rest in _STATE.findall(stdout)
    ]


def spin_matrix(states: list[AtomicState]) -> Array | None:
    """Return σ_z between the orbitals, taking the two radial functions of j = l ± 1/2 to be the same."""
    if all(state.j is None for state in states):
        return None if states[0].s_z is None else np.diag([2.0 * (state.s_z or 0) for state in states])
    spin = np.zeros((len(states), len(states)))
    seen: Counter[AtomicState] = Counter()
    partners: dict[tuple[int, int, float | None, int], int] = {}
    for index, state in enumerate(states):
        seen[state] += 1
        share = 2 * (state.m_j or 0) / (2 * state.momentum + 1)
        spin[index, index] = share if (state.j or 0) > state.momentum else -share
        partner = partners.setdefault((state.atom, state.momentum, state.m_j, seen[state]), index)
        if partner != index:
            spin[index, partner] = spin[partner, index] = np.sqrt(1 - share**2)
    return spin


def read_atomic_projections(path: Path, bands: range) -> Array:
    """Return A(k) = ⟨ψ|orbital⟩ from ``atomic_proj.xml``, which holds its adjoint, shape (k, bands, orbitals)."""
    matrices = []
    try:
        for _, element in ElementTree.iterparse(path):
            if element.tag == 'PROJS':
                words = [(orbital.text or '').split() for orbital in element]
                matrices.append(np.array(words, dtype=float).view(complex)[:, bands].T.conj())
                element.clear()
        result = np.array(matrices)
    except (ElementTree.ParseError, ValueError, IndexError, OSError) as error:
        raise InputError(f'{path.name} is missing, truncated or damaged ({error})') from error
    if result.ndim != 3 or not np.isfinite(result).all():
        raise InputError(f'{path.name} holds NaN, or is in the layout of a Quantum ESPRESSO older than 6.7')
    return result
