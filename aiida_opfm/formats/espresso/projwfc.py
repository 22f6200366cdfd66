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


def plain_spin_basis(states: list[AtomicState]) -> tuple[list[AtomicState], Array]:
    """Return orbitals with the real harmonics of Wannier90 and spin up or down, and each as a column over ``states``.

    They come shell by shell and harmonic by harmonic, with spin up before spin down. Their Bloch sums have the
    factor (-i)^l, where those of ``projwfc.x`` have i^l.
    """
    spins: list[float | None] = [None] if states[0].j is None and states[0].s_z is None else [0.5, -0.5]
    seen: Counter[AtomicState] = Counter()
    shells: dict[tuple[int, int, int], list[tuple[int, Array]]] = {}
    for index, state in enumerate(states):
        size = 2 * state.momentum + 1
        if state.j is None:  # The harmonics of a shell follow each other, and have Condon and Shortley's signs.
            number, harmonic = divmod(seen[state], size)
            vector = np.outer(
                np.eye(size)[harmonic] * (-1) ** ((harmonic + 1) // 2), [spin == state.s_z for spin in spins]
            )
        else:
            number, vector = seen[state], _spin_angle_function(state.momentum, state.j, state.m_j or 0)
        seen[state] += 1
        shells.setdefault((state.atom, state.momentum, number), []).append((index, vector.ravel()))
    plain: list[AtomicState] = []
    basis = np.zeros((len(states), len(states)), dtype=complex)
    for (atom, momentum, _), members in shells.items():
        if len(members) != len(spins) * (2 * momentum + 1):
            raise InputError(f'a shell of atom {atom + 1} lacks the orbitals of one j, so it has no plain spin')
        for index, vector in members:
            basis[index, len(plain) : len(plain) + len(members)] = (-1) ** momentum * vector.conj()
        plain += [AtomicState(atom, momentum, None, None, spin) for _ in range(2 * momentum + 1) for spin in spins]
    return plain, basis


def _spin_angle_function(momentum: int, j: float, m_j: float) -> Array:
    """Return |l j m_j⟩ over the real harmonics and the two spins, shape (2l + 1, 2)."""
    larger, smaller = np.sqrt(0.5 + np.array([m_j, -m_j]) / (2 * momentum + 1))
    result = np.zeros((2 * momentum + 1, 2), dtype=complex)
    for spin, weight in enumerate((larger, smaller) if j > momentum else (smaller, -larger)):
        m = round(m_j - 0.5) + spin
        if m == 0:
            result[0, spin] = weight
        elif abs(m) <= momentum:
            cosine_and_sine = (-1) ** m * np.array([1, 1j]) if m > 0 else np.array([1, -1j])
            result[2 * abs(m) - 1 : 2 * abs(m) + 1, spin] = weight * cosine_and_sine / np.sqrt(2)
    return result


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
