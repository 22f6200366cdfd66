"""The scalar part of a fully relativistic pseudopotential as a UPF file, and the coupling that is left over.

``pw.x`` can average the two j itself, but only approximately, and not where a projector lacks a partner of its sign,
as in the Au, Hf, Hg, Ir, Os and Re of PseudoDojo. Our file keeps every projector, and weights its strength with
(j + 1/2)/(2l + 1). See `core.states.coupling`.
"""

import re

import numpy as np
from ase.units import Rydberg

from ...core.errors import InputError
from ...core.numerics.linalg import Array
from ...core.states.coupling import Projector
from ...core.states.shells import Radial
from ..text import fortran_numbers
from . import upf
from .schema import BOHR

#: In PP_INFO, so that the folder of a run holds all that the coupling needs.
_MARK = 'Scalar part of a fully relativistic pseudopotential, by aiida-opfm. The j of its projectors:'


def obstacle(text: str) -> str | None:
    """Return what keeps a file from being split into a scalar part and the coupling, to follow its name."""
    pseudo = upf.parse_upf(text)
    if not pseudo.relativistic:
        return 'is scalar-relativistic'
    if pseudo.augmented:
        return 'is ultrasoft or PAW'
    return None if upf.is_version_2(text) else 'is in version 1 of the UPF format'


def scalar_part(text: str) -> str:
    """Return the file of the scalar part."""
    if reason := obstacle(text):
        raise InputError(f'the pseudopotential {reason}')
    tags = re.findall(r'<PP_RELBETA\.\d+\b(.*?)>', text, re.S)
    totals = np.array([upf.number(upf.attribute('jjj', tag), 'jjj') for tag in tags])
    strengths, weights = _strengths(text, totals)
    orbitals = _merged_orbitals(text)
    text = _with_content('PP_PSWFC', '\n'.join(orbitals), text)
    text = _with_content('PP_DIJ', _columns(weights[:, None] * strengths), text)
    text = re.sub(r'[ \t]*<PP_SPIN_ORB\b.*?</PP_SPIN_ORB\s*>\n?', '', text, flags=re.S)
    # Those tables come in pairs of j too, and pw.x does not use them.
    text = re.sub(r'[ \t]*<(PP_SEMILOCAL|PP_FULL_WFC|PP_GIPAW)[\s>].*?</\1\s*>\n?', '', text, flags=re.S)
    header = upf.header(text)
    changes = {'has_so': 'F', 'has_wfc': 'F', 'has_gipaw': 'F', 'pseudo_type': 'NC', 'relativistic': 'scalar'}
    text = text.replace(header, _with_attributes(header, number_of_wfc=len(orbitals), **changes), 1)
    mark = f'{_MARK}\n{" ".join(map(str, totals))}\n'
    text, found = re.subn(r'</PP_INFO\s*>', lambda end: f'\n{mark}{end[0]}', text, count=1)
    return text if found else text.replace('<PP_HEADER', f'<PP_INFO>\n{mark}</PP_INFO>\n<PP_HEADER', 1)


def parse_projectors(text: str) -> list[Projector]:
    """Return the projectors of the fully relativistic pseudopotential, from the file of its `scalar_part`."""
    if _MARK not in text:
        raise InputError('it is not the scalar part of a fully relativistic pseudopotential, and so has no coupling')
    totals = np.array(fortran_numbers(text.partition(_MARK)[2].partition('<')[0], 'PP_INFO'))
    (scaled, weights), betas = _strengths(text, totals), _betas(text)
    radii = np.array(fortran_numbers(upf.section('PP_R', text), 'PP_R'))
    # As in Quantum ESPRESSO, all projectors end where the widest does.
    size = max((_whole('cutoff_radius_index', tag) for tag, _ in betas), default=0)
    radii, projectors = radii[: size or None], []
    tables = np.array([fortran_numbers(table, 'PP_BETA')[: len(radii)] for _, table in betas])
    channels = list(zip(_momenta(text), totals, strict=True))
    for momentum, total in dict.fromkeys(channels):
        own = [number for number, channel in enumerate(channels) if channel == (momentum, total)]
        values, vectors = np.linalg.eigh(scaled[np.ix_(own, own)] / weights[own[0]])
        for value, table in zip(values, vectors.T @ tables[own], strict=True):
            if strength := float(value * np.trapezoid(table**2, radii) * Rydberg):
                projectors.append(Projector(Radial(momentum, radii * BOHR, table), float(total), strength))
    return projectors


def _betas(text: str) -> list[tuple[str, str]]:
    """Return the attributes and the table of each projector."""
    return re.findall(r'<PP_BETA\.\d+\b([^>]*)>([^<]*)', text)


def _whole(name: str, tag: str) -> int:
    return int(upf.number(upf.attribute(name, tag) or '0', name))


def _momenta(text: str) -> list[int]:
    return [_whole('angular_momentum', tag) for tag, _ in _betas(text)]


def _strengths(text: str, totals: Array) -> tuple[Array, Array]:
    """Return PP_DIJ between the projectors of one l and j, and each projector's weight in the scalar part."""
    momenta = np.array(_momenta(text))
    values = np.array(fortran_numbers(upf.section('PP_DIJ', text), 'PP_DIJ')) if len(momenta) else np.zeros(0)
    if (
        len(totals) != len(momenta)
        or len(values) != len(momenta) ** 2
        or (abs(abs(totals - momenta) - 0.5) > 1e-6).any()
    ):
        raise InputError(f'the file does not give j = l ± 1/2 and a strength for each of its {len(momenta)} projectors')
    same = (momenta[:, None] == momenta) & (totals[:, None] == totals)
    return values.reshape(same.shape) * same, (totals + 0.5) / (2 * momenta + 1)


def _merged_orbitals(text: str) -> list[str]:
    """Return one element PP_CHI for each shell, with the mean of its two radial functions."""
    tags, tables, elements = upf.orbital_tags(text), upf.orbital_tables(text), []
    occupations = [occupation for _, occupation in upf.listed_orbitals(text)]
    for index, (_, weights) in enumerate(upf.shell_members(text), 1):
        tag = re.sub(r'\s+(jchi|nn)\s*=\s*(["\']).*?\2', '', tags[next(iter(weights))])
        tag = _with_attributes(tag, index=index, occupation=sum(occupations[member] for member in weights))
        elements.append(f'<PP_CHI.{index}{tag}>\n{_columns(upf.mean_orbital(tables, weights))}\n</PP_CHI.{index}>')
    return elements


def _with_attributes(tag: str, **values: object) -> str:
    for name, value in values.items():
        tag = re.sub(rf'\b{name}\s*=\s*(["\']).*?\1', f'{name}="{value}"', tag)
    return tag


def _with_content(name: str, content: str, text: str) -> str:
    return re.sub(
        rf'(<{name}(?:\s[^>]*)?>).*?(</{name}\s*>)', lambda old: f'{old[1]}\n{content}\n{old[2]}', text, flags=re.S
    )


def _columns(values: Array) -> str:
    words = [f'{value:.15e}' for value in values.ravel()]
    return '\n'.join(' '.join(words[start : start + 4]) for start in range(0, len(words), 4))
