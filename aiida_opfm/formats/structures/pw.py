"""The structure in an input file of pw.x, as pw.x reads it."""

import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from ase.data import atomic_numbers

from ...core.errors import InputError
from ...core.lattice.crystal import Crystal, with_atoms
from ...core.numerics.limits import MAX_ATOMS, check_atom_count
from ...core.numerics.linalg import Array
from ..espresso.schema import BOHR
from ..text import fortran_numbers
from .atoms import ELEMENTS, KIND_NAME, check_single, leading_letters, three_numbers
from .bravais import bravais_cell
from .expressions import evaluate
from .moments import along_angles
from .namelists import Namelist, parse_namelists
from .pw_groups import expand_sites, lattice_of_group, site_of

_LOGGER = logging.getLogger(__name__)
#: The atomic numbers at which a noble gas's shell, or a d or f shell that then lies deep, is full.
_CLOSED_SHELLS = (0, 2, 10, 18, 30, 36, 48, 54, 68, 80, 86, 100, 112)


@dataclass(frozen=True)
class Card:
    """What follows a card's name on its line, and the words of the lines from there on, without comments."""

    option: str
    rows: list[list[str]]

    def unit(self, *units: str) -> str:
        """Return the first of ``units`` that is anywhere on the line. For pw.x, that includes a comment."""
        lines = (self.option, re.split('[!#]', self.option)[0])
        unit, meant = (next((unit for unit in units if unit in line), '') for line in lines)
        if unit != meant:
            _LOGGER.warning('pw.x takes the unit %s from the comment in `%s`, and so do we', unit, self.option)
        return unit


def parse_pw(text: str) -> Crystal:
    """Return the crystal in a pw.x input. Its species are its kinds."""
    namelists, cards = parse_namelists(text)
    systems = [namelist for name, namelist in namelists if name == 'system']
    if not systems:
        raise InputError('the pw.x input has no namelist &system: start it on a line of its own')
    check_single(len(systems))
    system, count = systems[0], systems[0].integer('nat', 0)
    if count < 1:
        raise InputError('the pw.x input does not count its atoms: set `nat` in &system')
    check_atom_count(count)

    if dict(namelists).get('ions', Namelist()).text('ion_positions') == 'from_file':
        _LOGGER.warning('pw.x would take the positions from an earlier run (`ion_positions`); we take those listed')
    card = find_card(cards, 'ATOMIC_POSITIONS')
    if card is None:
        raise InputError('the pw.x input has no card ATOMIC_POSITIONS: is the file cut short?')
    unit = card.unit('crystal_sg', 'crystal', 'bohr', 'angstrom', 'alat')
    if not unit and re.search('[a-z]', re.split('[!#]', card.option)[0]):
        raise InputError(f'`{card.option[:40]}` is no unit of ATOMIC_POSITIONS: use alat, bohr, angstrom or crystal')
    if not unit and 'cp' in dict(namelists).get('control', Namelist()).text('calculation').lower():
        raise InputError('this is an input of cp.x, whose default unit is not that of pw.x: give the positions a unit')
    if (unit == 'crystal_sg') != bool(system.integer('space_group', 0)):
        raise InputError('`space_group` and ATOMIC_POSITIONS crystal_sg need each other: give both, or neither')

    ibrav = lattice_of_group(system) if unit == 'crystal_sg' else system.integer('ibrav', 0)
    cell, alat = _cell(system, ibrav, find_card(cards, 'CELL_PARAMETERS'))
    species = species_in(find_card(cards, 'ATOMIC_SPECIES'), system.integer('ntyp', MAX_ATOMS))
    rows = _atom_rows(card.rows, count, species)
    kinds = kinds_of(species or {words[0]: '' for words in rows})
    symbols, names = zip(*(kinds[words[0].lower()] for words in rows), strict=True)
    listed = Crystal(cell, symbols, np.zeros((count, 3)), kinds=None if names == symbols else names)
    numbers = [list(kinds).index(words[0].lower()) + 1 for words in rows]
    listed = replace(listed, moments=_moments(system, numbers, symbols))
    if unit == 'crystal_sg':
        sites, fractional = expand_sites(system, cell, np.array([site_of(system, words) for words in rows]))
        return with_atoms(listed, np.array(sites), cell, fractional)
    scale = cell if unit == 'crystal' else np.eye(3) * {'bohr': BOHR, 'angstrom': 1.0}.get(unit, alat)
    return replace(listed, positions=np.array([_coordinates(words) for words in rows]) @ scale)


def _moments(system: Namelist, species: list[int], symbols: tuple[str, ...]) -> Array | None:
    """Return the starting moments of atoms, given the number of each one's species."""
    spin = system.integer('nspin', 1)
    noncollinear = spin == 4 or system.flag('noncolin', False)
    if spin != 2 and not noncollinear:
        return None
    sizes, polar, azimuth = (
        np.array([system.numbers(key).get(number, 0.0) for number in species])
        for key in ('starting_magnetization', 'angle1', 'angle2')
    )
    if abs(sizes).max() <= 1:  # They are shares of the valence electrons. From 7.3 on, larger ones are in μ_B.
        sizes = sizes * [_outer_electrons(symbol) for symbol in symbols]
    return along_angles(sizes, polar * noncollinear, azimuth)


def _outer_electrons(symbol: str) -> int:
    """Return the electrons outside an atom's closed shells, as its pseudopotential need not be at hand."""
    number = atomic_numbers[symbol]
    return number - max(closed for closed in _CLOSED_SHELLS if closed < number)


def kinds_of(species: Mapping[str, str]) -> dict[str, tuple[str, str]]:
    """Return the element and the name of its kind for each label in small letters, given its pseudopotential's file.

    The name is the label, unless that is no name for a kind: `Fe_up` becomes `Feup`, or else `Fe1`.
    """
    kinds: dict[str, tuple[str, str]] = {}
    for label, pseudo in species.items():
        element, name = _element(label, pseudo), re.sub('[^A-Za-z0-9]', '', label)
        taken = {name.lower() for _, name in kinds.values()}
        names = [
            element if name.lower() == element.lower() else name,
            *(f'{element}{n + 1}' for n in range(len(species))),
        ]
        kinds[label.lower()] = (
            element,
            next(one for one in names if KIND_NAME.fullmatch(one) and one.lower() not in taken),
        )
    return kinds


def find_card(text: str, name: str) -> Card | None:
    """Return the card with this name, if the text outside the namelists has one."""
    headers = list(re.finditer(rf'^[ \t]*{name}\b(.*)', text, re.M | re.I))
    if not headers:
        return None
    if len(headers) > 1:
        raise InputError(f'the card {name} is there {len(headers)} times: give a file with exactly one structure')
    rows: list[list[str]] = []
    for line in re.compile(r'[^\n]+').finditer(text, headers[0].end()):
        words = re.split('[!#]', line[0])[0].replace(',', ' ').split()
        if len(rows) > MAX_ATOMS or (
            words
            and re.match(
                'atomic_|k_points|cell_param|hubbard|occupations|solvents|constraints|additional_k', words[0], re.I
            )
        ):
            break
        if words:
            rows.append(words)
    return Card(headers[0][1].strip().lower(), rows)


def _cell(system: Namelist, ibrav: int, card: Card | None) -> tuple[Array, float]:
    """Return the lattice vectors and the lattice parameter ``alat``, both in Å."""
    celldm = [system.numbers('celldm').get(index, 0.0) for index in range(1, 7)]
    if celldm[0] and system.number('a'):
        raise InputError('the lattice parameter is given both as celldm(1) and as A: remove one')
    celldm[0] *= BOHR
    if system.number('a'):
        a, b, c, cos_ab, cos_ac, cos_bc = map(system.number, ('a', 'b', 'c', 'cosab', 'cosac', 'cosbc'))
        celldm = [a, b / a, c / a, cos_bc if ibrav == 14 else cos_ab, cos_ac, cos_ab]
    alat = celldm[0]
    if ibrav != 0:
        if card is not None:
            raise InputError(f'the cell is given both by ibrav = {ibrav} and by CELL_PARAMETERS: remove one')
        if alat <= 0:
            raise InputError(f'ibrav = {ibrav} needs a positive celldm(1) or A: set it')
        return bravais_cell(ibrav, celldm), alat

    if card is None or len(card.rows) < 3:
        raise InputError('the pw.x input has no cell: set `ibrav`, or give CELL_PARAMETERS with three vectors')
    vectors = np.array([three_numbers(words, 'CELL_PARAMETERS') for words in card.rows[:3]])
    unit = card.unit('bohr', 'angstrom', 'alat') or ('alat' if alat else 'bohr')
    if unit != 'alat':
        if alat:
            raise InputError(f'CELL_PARAMETERS are in {unit}, and celldm(1) or A scales them as well: remove it')
        cell = vectors * (BOHR if unit == 'bohr' else 1.0)
        return cell, float(np.linalg.norm(cell[0]))
    if pasted := re.search(r'alat\s*=\s*([\d.][-+\d.de]*)', card.option):  # As the output of a relaxation has it.
        stated = BOHR * fortran_numbers(pasted[1], 'CELL_PARAMETERS')[0]
        if alat and abs(stated / alat - 1) > 1e-4:
            _LOGGER.warning('pw.x ignores `%s` on CELL_PARAMETERS for the value in &system, and so do we', pasted[0])
        alat = alat or stated
    if alat <= 0:
        raise InputError('CELL_PARAMETERS are in units of alat, which is not given: set celldm(1) or A')
    return vectors * alat, alat


def species_in(card: Card | None, count: int) -> dict[str, str]:
    """Return the name of the pseudopotential's file for each label."""
    rows = card.rows[:count] if card else []
    return {words[0].strip('\'"'): ''.join(words[2:3]).strip('\'"') for words in rows}


def _atom_rows(rows: list[list[str]], count: int, species: dict[str, str]) -> list[list[str]]:
    """Return the rows of the atoms, which must be as many as ``nat`` says."""
    labels = {label.lower() for label in species}
    listed = 0
    for words in rows:
        if len(words) < 2 or (labels and words[0].lower() not in labels):
            if listed < count and len(words) >= 4:
                raise InputError(f'the species `{words[0][:20]}` is not in ATOMIC_SPECIES: add it, and raise `ntyp`')
            break
        listed += 1
    if listed < count or (labels and listed > count):
        check_atom_count(listed)
        raise InputError(f'nat is {count}, but {listed} atoms are listed: mend `nat`, or the list')
    return rows[:count]


def _coordinates(words: list[str]) -> list[float]:
    """Return the coordinates in an atom's row. Three flags for a relaxation may follow them."""
    if len(words) not in (4, 7) or not all(re.fullmatch(r'[-+]?\d+', flag) for flag in words[4:]):
        raise InputError(
            f'`{" ".join(words)[:60]}` in ATOMIC_POSITIONS is not a label and three coordinates: an expression must '
            'have no spaces, and a comment must start with `!`'
        )
    return [evaluate(word, 'ATOMIC_POSITIONS') for word in words[1:4]]


def _element(label: str, pseudo: str) -> str:
    """Return the element of a species. As for pw.x, the pseudopotential tells whether `Ca` is calcium or a carbon."""
    letters = leading_letters(label).capitalize()
    readings = [symbol for symbol in (letters[:2], letters[:1]) if symbol in ELEMENTS]
    words = re.findall('[A-Z][a-z]*', pseudo.rsplit('/', 1)[-1].title())
    if words and words[0] in ELEMENTS:
        if words[0] in readings or letters not in ELEMENTS:
            return words[0]
        if letters not in words:
            raise InputError(f'the species `{label}` has the pseudopotential {pseudo}, of another element: mend one')
    if not readings:
        raise InputError(f'an atom named `{label[:20]}` is no element: start its label with its symbol')
    return readings[0]
