"""Pseudopotentials in the unified format, UPF."""

import re
from dataclasses import dataclass

from ...core.errors import InputError


@dataclass(frozen=True)
class Pseudopotential:
    """What matters here about a UPF file.

    :param relativistic: whether it is fully relativistic, as spin-orbit coupling needs.
    :param augmented: whether it is ultrasoft or PAW.
    :param orbitals: the number of atomic orbitals that ``projwfc.x`` finds in it, for one spin.
    :param functional: the exchange and correlation that it was made with, in the words of the file.
    """

    relativistic: bool
    augmented: bool
    orbitals: int
    functional: str = ''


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
    stated = re.search(r'^(.*)Exchange-Correlation', header[1], re.M)
    functional = stated[1].strip() if stated else attribute('functional', header[1])
    return Pseudopotential(relativistic, augmented, int(count), functional)
