"""Quantum ESPRESSO's files: the projections of ``projwfc.x``, its error messages, and what a pseudopotential offers."""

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


@dataclass(frozen=True)
class Pseudopotential:
    """What matters here about a UPF file.

    :param relativistic: whether it is fully relativistic, as spin-orbit coupling needs.
    :param augmented: whether it is ultrasoft or PAW.
    :param orbitals: the number of atomic orbitals that ``projwfc.x`` finds in it, for one spin.
    """

    relativistic: bool
    augmented: bool
    orbitals: int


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


def code_version(stdout: str) -> str | None:
    """Return the version that a Quantum ESPRESSO code prints as it starts."""
    match = re.search(r'Program \S+ v\.(\S+)', stdout)
    return match and match[1]


def error_message(stdout: str) -> str | None:
    """Return the message with which a Quantum ESPRESSO code stopped."""
    match = re.search(r'%{20,}\s*\n(.*?)%{20,}', stdout, re.S)
    return match and ' '.join(match[1].split())


def parse_upf(text: str) -> Pseudopotential:
    """Read a pseudopotential in version 1 or 2 of the unified format."""

    def attribute(name: str, where: str) -> str:
        match = re.search(rf'\b{name}\s*=\s*["\']\s*([^"\']*?)\s*["\']', where)
        return match[1].lower() if match else ''

    header = re.search(r'<PP_HEADER\b(.*?)(?:/>|</PP_HEADER>)', text, re.S)
    if header is None:
        raise InputError('the pseudopotential is not in version 1 or 2 of the UPF format: convert it with upfconv.x')
    if attribute('element', header[1]):
        relativistic = 't' in attribute('has_so', header[1])
        augmented = any('t' in attribute(name, header[1]) for name in ('is_ultrasoft', 'is_paw'))
        tags = re.findall(r'<PP_CHI\.\d+\b(.*?)>', text, re.S)
        shells = [(attribute('l', tag), attribute('occupation', tag) or '0') for tag in tags]
    else:
        relativistic, augmented = '<PP_ADDINFO>' in text, bool(re.search(r'^\s*(US|PAW)\s', header[1], re.M))
        shells = re.findall(
            r'^\s*\w+\s+(\d)\s+(\S+)\s*$', header[1].partition('Wavefunctions')[2].partition('Wavefunctions')[2], re.M
        )
        if relativistic:  # Scalar files may have this section too, with j = 0.
            relativistic = bool(re.search(r'<PP_ADDINFO>\s*\w+\s+\d+\s+\d+\s+\d\.5', text))
    momenta = [
        int(momentum)
        for momentum, occupation in shells
        if not occupation.startswith('-') or not occupation.strip('-0.')
    ]
    # A fully relativistic file lists each shell with l > 0 twice, for j = l ± 1/2.
    count = sum((2 * momentum + 1) * (0.5 if relativistic and momentum else 1) for momentum in momenta)
    return Pseudopotential(relativistic, augmented, int(count))
