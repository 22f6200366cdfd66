"""Pseudopotentials in the unified format, UPF."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from ...core.errors import InputError
from ...core.numerics.linalg import Array
from ...core.states.shells import Radial
from ...core.symmetry.harmonics import SHELL_NAMES
from ..text import fortran_numbers
from .schema import BOHR

#: Quantum ESPRESSO ends its radial integrals at this radius, in bohr.
_CUTOFF_RADIUS = 10.0


@dataclass(frozen=True)
class Pseudopotential:
    """What matters here about a UPF file.

    :param relativistic: whether it is fully relativistic, as spin-orbit coupling needs.
    :param augmented: whether it is ultrasoft or PAW.
    :param orbitals: the number of atomic orbitals that ``projwfc.x`` finds in it, for one spin.
    :param functional: the exchange and correlation that it was made with, in the words of the file.
    :param open_momenta: the l for which its orbitals have room for more electrons than the atom puts there.
    """

    relativistic: bool
    augmented: bool
    orbitals: int
    functional: str = ''
    open_momenta: tuple[int, ...] = ()
    paw: bool = False


def parse_upf(text: str) -> Pseudopotential:
    """Read a pseudopotential in version 1 or 2 of the unified format."""
    header = _header(text)
    if _is_version_2(text):
        relativistic = 't' in _attribute('has_so', header)
        paw = 't' in _attribute('is_paw', header)
        augmented = paw or 't' in _attribute('is_ultrasoft', header)
    else:
        # Scalar files may have this section too, with j = 0.
        relativistic = bool(re.search(r'<PP_ADDINFO>\s*\w+\s+\d+\s+\d+\s+\d\.5', text))
        paw = bool(re.search(r'^\s*PAW\s', header, re.M))
        augmented = paw or bool(re.search(r'^\s*US\s', header, re.M))
    orbitals, electrons = np.zeros((2, 8))
    for momentum, occupation in _listed_orbitals(text):
        if occupation >= 0:
            # A fully relativistic file lists each shell with l > 0 twice, for j = l ± 1/2.
            orbitals[momentum] += (2 * momentum + 1) * (0.5 if relativistic and momentum else 1)
            electrons[momentum] += occupation
    open_momenta = tuple(np.flatnonzero(electrons < 2 * orbitals - 0.01).tolist())
    stated = re.search(r'^(.*)Exchange-Correlation', header, re.M)
    functional = ' '.join((stated[1].lower() if stated else _attribute('functional', header)).split())
    return Pseudopotential(relativistic, augmented, int(orbitals.sum()), functional, open_momenta, paw)


def parse_valence(text: str) -> float:
    """Return the number of valence electrons."""
    header = _header(text)
    if _is_version_2(text):
        return _number(_attribute('z_valence', header), 'z_valence')
    match = re.search(r'(\S+)\s+Z\s+valence', header, re.I)
    return _number(match[1] if match else '', 'Z valence')


def parse_radials(text: str) -> list[Radial]:
    """Return the radial functions of the s, p, d and f orbitals that ``projwfc.x`` finds in a file, in its order.

    The two functions of a fully relativistic shell, j = l ± 1/2, are averaged with the weights 2j + 1.
    """
    listed = _listed_orbitals(text)
    announced = _attribute('number_of_wfc', _header(text))
    count = int(_number(announced, 'number_of_wfc')) if announced else len(listed)
    if count == 0:
        return []
    radii, tables = np.array(fortran_numbers(_section('PP_R', text), 'PP_R')), _tables(text)
    if not count == len(listed) == len(tables) or any(len(table) != len(radii) for table in tables):
        raise InputError(f'PP_PSWFC does not hold {count} orbitals on the {len(radii)} points of the radial grid')
    if len(radii) < 3 or not (np.diff(radii) > 0).all():
        raise InputError('the radii in PP_R do not ascend')
    # As in Quantum ESPRESSO: an odd number of points, which ends at the first beyond the radius or just before it.
    size = min(int(np.searchsorted(radii, _CUTOFF_RADIUS, side='right')) + 1, len(radii))
    size -= 1 - size % 2

    totals = _total_momenta(text, count) if parse_upf(text).relativistic else [0.0] * count
    seen: Counter[tuple[int, float]] = Counter()
    shells: dict[tuple[int, int], list[tuple[Array, float]]] = {}
    for (momentum, occupation), total, table in zip(listed, totals, tables, strict=True):
        if occupation >= 0 and momentum < len(SHELL_NAMES):
            seen[momentum, total] += 1
            shells.setdefault((momentum, seen[momentum, total]), []).append((table[:size], 2 * total + 1))
    return [Radial(momentum, radii[:size] * BOHR, _average(parts)) for (momentum, _), parts in shells.items()]


def parse_momenta(text: str) -> list[tuple[int, float]]:
    """Return the l and j of the orbitals behind `parse_radials`, in order. A scalar file's shell counts for both j."""
    listed = _listed_orbitals(text)
    if parse_upf(text).relativistic:
        totals = [[total] for total in _total_momenta(text, len(listed))]
    else:
        totals = [[momentum - 0.5, momentum + 0.5] if momentum else [0.5] for momentum, _ in listed]
    return [
        (momentum, total)
        for (momentum, occupation), own in zip(listed, totals, strict=True)
        for total in own
        if occupation >= 0 and momentum < len(SHELL_NAMES)
    ]


def _average(parts: list[tuple[Array, float]]) -> Array:
    """Return the weighted mean of radial functions, whose signs are arbitrary."""
    tables, weights = zip(*parts, strict=True)
    if not all(table.any() for table in tables):
        raise InputError('an orbital in PP_PSWFC is zero everywhere')
    return np.average([np.sign(table @ tables[0]) * table for table in tables], axis=0, weights=weights)


def _listed_orbitals(text: str) -> list[tuple[int, float]]:
    """Return the l and the occupation of each orbital. A negative occupation marks one that is not bound."""
    if _is_version_2(text):
        tags = re.findall(r'<PP_CHI\.\d+\b(.*?)>', text, re.S)
        rows = [(_attribute('l', tag), _attribute('occupation', tag) or '0') for tag in tags]
    else:
        table = _header(text).partition('Wavefunctions')[2].partition('Wavefunctions')[2]
        rows = re.findall(r'^\s*\w+\s+(\d)\s+(\S+)\s*$', table, re.M)
    return [(int(_number(momentum, 'l')), _number(occupation, 'occupation')) for momentum, occupation in rows]


def _tables(text: str) -> list[Array]:
    """Return χ(r) for each orbital."""
    section = _section('PP_PSWFC', text)
    if _is_version_2(text):
        tables = re.findall(r'<PP_CHI\.\d+\b[^>]*>([^<]*)', section)
    else:  # A line such as `3S 0 2.00 Wavefunction` heads each.
        tables = re.split(r'^.*Wavefunction.*$', section, flags=re.M | re.I)[1:]
    return [np.array(fortran_numbers(table, 'PP_PSWFC')) for table in tables]


def _total_momenta(text: str, count: int) -> list[float]:
    """Return j for each of the ``count`` orbitals of a fully relativistic file."""
    if _is_version_2(text):
        words = [_attribute('jchi', tag) for tag in re.findall(r'<PP_RELWFC\.\d+\b(.*?)>', text, re.S)]
    else:
        words = re.findall(r'^\s*\w+\s+\d+\s+\d+\s+(\S+)[ \t]+\S+', _section('PP_ADDINFO', text), re.M)
    if len(words) < count:
        raise InputError(f'the file is fully relativistic, but gives j for {len(words)} of its {count} orbitals')
    return [_number(word, 'j') for word in words[:count]]


def _header(text: str) -> str:
    match = re.search(r'<PP_HEADER\b(.*?)(?:/>|</PP_HEADER>)', text, re.S)
    if match is None:
        raise InputError('the pseudopotential is not in version 1 or 2 of the UPF format: convert it with upfconv.x')
    return match[1]


def _is_version_2(text: str) -> bool:
    return bool(_attribute('element', _header(text)))


def _section(name: str, text: str) -> str:
    match = re.search(rf'<{name}(?:\s[^>]*)?>(.*?)</{name}\s*>', text, re.S)
    if match is None:
        raise InputError(f'the section {name} is missing or truncated')
    return re.sub(r'<!--.*?-->', '', match[1], flags=re.S)


def _attribute(name: str, where: str) -> str:
    match = re.search(rf'\b{name}\s*=\s*["\']\s*([^"\']*?)\s*["\']', where)
    return match[1].lower() if match else ''


def _number(word: str, name: str) -> float:
    numbers = fortran_numbers(word, name)
    if len(numbers) != 1:
        raise InputError(f'`{name}` must be one number, not `{word}`')
    return numbers[0]
