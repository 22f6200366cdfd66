"""What an input file of ``pw.x`` says beside its structure."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...core.errors import InputError
from ...core.numerics.limits import MAX_ATOMS
from ..structures.namelists import Namelist, parse_namelists
from ..structures.pw import Card, find_card, kinds_of, parse_pw, species_in
from ..structures.reader import parser_of
from ..text import fortran_numbers, read_text
from ..versions import HUBBARD_SHELLS

#: The keywords of SYSTEM that the structure holds.
_STRUCTURE = (
    *('ibrav', 'celldm', 'a', 'b', 'c', 'cosab', 'cosac', 'cosbc', 'nat', 'ntyp'),
    *('space_group', 'uniqueb', 'origin_choice', 'rhombohedral'),
)
#: Those that its moments hold, or that do nothing in a file with no magnetism.
_MAGNETISM = ('nspin', 'starting_magnetization', 'angle1', 'angle2', 'tot_magnetization')
_BY_SPECIES = ('starting_charge', 'london_c6', 'london_rvdw')
_VECTORS = ('fixed_magnetization', 'efield_cart')
_HUBBARD = re.compile('lda_plus_u.*|u_projection_type|hubbard_.*|starting_ns_eigenvalue|backall|l1?back|reserv.*')


@dataclass(frozen=True, kw_only=True)
class PwSettings:
    """The settings of a run of ``pw.x`` that a user has brought.

    :param parameters: the namelists CONTROL, SYSTEM and ELECTRONS, less the structure and the Hubbard terms.
    :param pseudo_files: the pseudopotential of each kind, whether or not that file exists.
    :param mesh: the three sizes and the three shifts of an automatic mesh.
    :param hubbard: U in eV by kind and shell, as ``{'Mn1-3d': 4.0}``, which acts on the ``projectors``.
    :param left_out: each part that cannot be given in these terms, with the reason.
    """

    parameters: dict[str, dict[str, Any]]
    pseudo_files: dict[str, Path]
    mesh: tuple[int, ...] | None = None
    hubbard: dict[str, float] = field(default_factory=dict)
    projectors: str = 'atomic'
    left_out: list[str] = field(default_factory=list)


def read_settings(path: Path) -> PwSettings | None:
    """Return the settings in a file whose structure has been read, if it is an input of ``pw.x``."""
    text = read_text(path)
    try:
        return _parse(text, path.parent) if parser_of(text) is parse_pw else None
    except InputError as error:
        raise InputError(f'{path.name}: {error}') from None


def _parse(text: str, folder: Path) -> PwSettings:
    listed, cards = parse_namelists(text)
    namelists = {name: dict(listed).get(name.lower(), Namelist()) for name in ('CONTROL', 'SYSTEM', 'ELECTRONS')}
    system, left_out = namelists['SYSTEM'], []
    species = species_in(find_card(cards, 'ATOMIC_SPECIES'), system.integer('ntyp', MAX_ATOMS))
    kinds = kinds_of(species)
    names = [name for _, name in kinds.values()]

    parameters: dict[str, dict[str, Any]] = {title: {} for title in namelists}
    for title, namelist in namelists.items():
        for key in namelist.values:
            if key in _STRUCTURE + _MAGNETISM or _HUBBARD.fullmatch(key):
                continue
            elements = namelist.elements(key)
            if key in namelist.matrices:
                left_out.append(f'`{key}`, which has several indices')
            elif key in _BY_SPECIES:
                parameters[title][key] = {name: elements[n] for n, name in enumerate(names, 1) if n in elements}
            elif key in _VECTORS:
                parameters[title] |= {f'{key}({index})': value for index, value in elements.items()}
            elif elements.keys() - {1}:
                raise InputError(f'`{key}` has several values: give one, with a point before its decimals')
            elif elements:
                parameters[title][key] = elements[1]
    if system.integer('nspin', 1) == 4:
        parameters['SYSTEM']['noncolin'] = True
    if system.integer('nspin', 1) == 2 and 'tot_magnetization' in system.values:
        left_out.append('`tot_magnetization`, as the moments start from `starting_magnetization` and are then free')

    if card := find_card(cards, 'HUBBARD'):
        hubbard, projectors = _hubbard_card(card, kinds, left_out), re.sub(r'[\s(){}]|[!#].*', '', card.option)
    else:
        hubbard, projectors = _hubbard_keywords(system, kinds, left_out), system.text('u_projection_type').lower()
    left_out += [
        f'the card {name}' for name in ('OCCUPATIONS', 'SOLVENTS') if re.search(rf'^\s*{name}\b', cards, re.M | re.I)
    ]
    pseudos = _pseudo_folder(namelists['CONTROL'], folder)
    return PwSettings(
        parameters=parameters,
        pseudo_files={kinds[label.lower()][1]: pseudos / file for label, file in species.items() if file},
        mesh=_mesh(find_card(cards, 'K_POINTS'), left_out),
        hubbard=hubbard,
        projectors=projectors or 'atomic',
        left_out=left_out,
    )


def _pseudo_folder(control: Namelist, folder: Path) -> Path:
    """Return where pw.x would look for the pseudopotentials, if it were started beside its input."""
    return folder / (control.text('pseudo_dir') or os.environ.get('ESPRESSO_PSEUDO') or Path.home() / 'espresso/pseudo')


def _mesh(card: Card | None, left_out: list[str]) -> tuple[int, ...] | None:
    if card is None:
        return None
    words = [word for row in card.rows for word in row][:6]
    if 'automatic' in card.option and len(words) == 6 and all(re.fullmatch(r'\d{1,4}', word) for word in words):
        mesh = tuple(map(int, words))
        if min(mesh[:3]) > 0 and max(mesh[3:]) <= 1:
            return mesh
    left_out.append('the k-points, which are no automatic mesh')
    return None


def _hubbard_card(card: Card, kinds: dict[str, tuple[str, str]], left_out: list[str]) -> dict[str, float]:
    terms: dict[str, float] = {}
    for words in card.rows:
        term = re.fullmatch(r'u (\S+)-([1-7][spdf]) (\S+)', ' '.join(words).lower())
        kind = kinds[term[1]][1] if term and term[1] in kinds else None
        if term and kind and not any(other.startswith(f'{kind}-') for other in terms):
            terms[f'{kind}-{term[2]}'] = fortran_numbers(term[3], 'HUBBARD')[0]
        else:
            left_out.append(f'the Hubbard term `{" ".join(words)[:60]}`, as only one U for each species is taken')
    return terms


def _hubbard_keywords(system: Namelist, kinds: dict[str, tuple[str, str]], left_out: list[str]) -> dict[str, float]:
    if not system.flag('lda_plus_u', False):
        return {}
    terms, values = {}, system.numbers('hubbard_u')
    for number, (element, kind) in enumerate(kinds.values(), 1):
        if values.get(number) and element in HUBBARD_SHELLS:
            terms[f'{kind}-{HUBBARD_SHELLS[element]}'] = values[number]
        elif values.get(number):
            left_out.append(
                f'`Hubbard_U({number})` = {values[number]:g} eV of `lda_plus_u`, as pw.x knows no shell for {element}: '
                f'name one, as in --hubbard {kind}-SHELL={values[number]:g}'
            )
    taken = ('lda_plus_u', 'lda_plus_u_kind', 'u_projection_type', 'hubbard_u')
    others = [key for key in system.values if _HUBBARD.fullmatch(key) and key not in taken]
    left_out += [f'`{key}`, as only U is taken' for key in others if any(system.elements(key).values())]
    return terms
