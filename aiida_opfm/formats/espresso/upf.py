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
    head = header(text)
    if is_version_2(text):
        relativistic = 't' in attribute('has_so', head)
        paw = 't' in attribute('is_paw', head)
        augmented = paw or 't' in attribute('is_ultrasoft', head)
    else:
        # Scalar files may have this section too, with j = 0.
        relativistic = bool(re.search(r'<PP_ADDINFO>\s*\w+\s+\d+\s+\d+\s+\d\.5', text))
        paw = bool(re.search(r'^\s*PAW\s', head, re.M))
        augmented = paw or bool(re.search(r'^\s*US\s', head, re.M))
    orbitals, electrons = np.zeros((2, 8))
    for momentum, occupation in listed_orbitals(text):
        if occupation >= 0:
            # A fully relativistic file lists each shell with l > 0 twice, for j = l ± 1/2.
            orbitals[momentum] += (2 * momentum + 1) * (0.5 if relativistic and momentum else 1)
            electrons[momentum] += occupation
    open_momenta = tuple(np.flatnonzero(electrons < 2 * orbitals - 0.01).tolist())
    stated = re.search(r'^(.*)Exchange-Correlation', head, re.M)
    functional = ' '.join((stated[1].lower() if stated else attribute('functional', head)).split())
    return Pseudopotential(relativistic, augmented, int(orbitals.sum()), functional, open_momenta, paw)


def parse_valence(text: str) -> float:
    """Return the number of valence electrons."""
    head = header(text)
    if is_version_2(text):
        return number(attribute('z_valence', head), 'z_valence')
    match = re.search(r'(\S+)\s+Z\s+valence', head, re.I)
    return number(match[1] if match else '', 'Z valence')


def parse_radials(text: str) -> list[Radial]:
    """Return the radial functions of the s, p, d and f orbitals that ``projwfc.x`` finds in a file, in its order.

    The two functions of a fully relativistic shell, j = l ± 1/2, are averaged with the weights 2j + 1.
    """
    listed = listed_orbitals(text)
    announced = attribute('number_of_wfc', header(text))
    count = int(number(announced, 'number_of_wfc')) if announced else len(listed)
    if count == 0:
        return []
    radii, tables = np.array(fortran_numbers(section('PP_R', text), 'PP_R')), orbital_tables(text)
    if not count == len(listed) == len(tables) or any(len(table) != len(radii) for table in tables):
        raise InputError(f'PP_PSWFC does not hold {count} orbitals on the {len(radii)} points of the radial grid')
    if len(radii) < 3 or not (np.diff(radii) > 0).all():
        raise InputError('the radii in PP_R do not ascend')
    # As in Quantum ESPRESSO: an odd number of points, which ends at the first beyond the radius or just before it.
    size = min(int(np.searchsorted(radii, _CUTOFF_RADIUS, side='right')) + 1, len(radii))
    size -= 1 - size % 2
    return [
        Radial(momentum, radii[:size] * BOHR, mean_orbital([table[:size] for table in tables], weights))
        for momentum, weights in shell_members(text)
        if momentum < len(SHELL_NAMES)
    ]


def shell_members(text: str) -> list[tuple[int, dict[int, float]]]:
    """Return the l of each bound shell, and the weight 2j + 1 of each orbital that belongs to it, by its index."""
    listed = listed_orbitals(text)
    totals = _total_momenta(text, len(listed)) if parse_upf(text).relativistic else [0.0] * len(listed)
    seen: Counter[tuple[int, float]] = Counter()
    shells: dict[tuple[int, int], dict[int, float]] = {}
    for index, ((momentum, occupation), total) in enumerate(zip(listed, totals, strict=True)):
        if occupation >= 0:
            seen[momentum, total] += 1
            shells.setdefault((momentum, seen[momentum, total]), {})[index] = 2 * total + 1
    return [(momentum, weights) for (momentum, _), weights in shells.items()]


def parse_momenta(text: str) -> list[tuple[int, float]]:
    """Return the l and j of the orbitals behind `parse_radials`, in order. A scalar file's shell counts for both j."""
    listed = listed_orbitals(text)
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


def mean_orbital(orbitals: list[Array], members: dict[int, float]) -> Array:
    """Return the weighted mean of a shell's radial functions, whose signs are arbitrary."""
    tables, weights = [orbitals[index] for index in members], list(members.values())
    if not all(table.any() for table in tables):
        raise InputError('an orbital in PP_PSWFC is zero everywhere')
    return np.average([np.sign(table @ tables[0]) * table for table in tables], axis=0, weights=weights)


def listed_orbitals(text: str) -> list[tuple[int, float]]:
    """Return the l and the occupation of each orbital. A negative occupation marks one that is not bound."""
    if is_version_2(text):
        rows = [(attribute('l', tag), attribute('occupation', tag) or '0') for tag in orbital_tags(text)]
    else:
        table = header(text).partition('Wavefunctions')[2].partition('Wavefunctions')[2]
        rows = re.findall(r'^\s*\w+\s+(\d)\s+(\S+)\s*$', table, re.M)
    return [(int(number(momentum, 'l')), number(occupation, 'occupation')) for momentum, occupation in rows]


def orbital_tags(text: str) -> list[str]:
    """Return the attributes of each orbital in a file of version 2."""
    return re.findall(r'<PP_CHI\.\d+\b(.*?)>', text, re.S)


def orbital_tables(text: str) -> list[Array]:
    """Return χ(r) for each orbital."""
    content = section('PP_PSWFC', text) if listed_orbitals(text) else ''
    if is_version_2(text):
        tables = re.findall(r'<PP_CHI\.\d+\b[^>]*>([^<]*)', content)
    else:  # A line such as `3S 0 2.00 Wavefunction` heads each.
        tables = re.split(r'^.*Wavefunction.*$', content, flags=re.M | re.I)[1:]
    return [np.array(fortran_numbers(table, 'PP_PSWFC')) for table in tables]


def _total_momenta(text: str, count: int) -> list[float]:
    """Return j for each of the ``count`` orbitals of a fully relativistic file."""
    if is_version_2(text):
        words = [attribute('jchi', tag) for tag in re.findall(r'<PP_RELWFC\.\d+\b(.*?)>', text, re.S)]
    else:
        words = re.findall(r'^\s*\w+\s+\d+\s+\d+\s+(\S+)[ \t]+\S+', section('PP_ADDINFO', text), re.M)
    if len(words) < count:
        raise InputError(f'the file is fully relativistic, but gives j for {len(words)} of its {count} orbitals')
    return [number(word, 'j') for word in words[:count]]


def header(text: str) -> str:
    match = re.search(r'<PP_HEADER\b(.*?)(?:/>|</PP_HEADER>)', text, re.S)
    if match is None:
        raise InputError('the pseudopotential is not in version 1 or 2 of the UPF format: convert it with upfconv.x')
    return match[1]


def is_version_2(text: str) -> bool:
    return bool(attribute('element', header(text)))


def section(name: str, text: str) -> str:
    match = re.search(rf'<{name}(?:\s[^>]*)?>(.*?)</{name}\s*>', text, re.S)
    if match is None:
        raise InputError(f'the section {name} is missing or truncated')
    return re.sub(r'<!--.*?-->', '', match[1], flags=re.S)


def attribute(name: str, where: str) -> str:
    match = re.search(rf'\b{name}\s*=\s*["\']\s*([^"\']*?)\s*["\']', where)
    return match[1].lower() if match else ''


def number(word: str, name: str) -> float:
    numbers = fortran_numbers(word, name)
    if len(numbers) != 1:
        raise InputError(f'`{name}` must be one number, not `{word}`')
    return numbers[0]
