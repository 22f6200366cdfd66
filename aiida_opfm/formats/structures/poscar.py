"""VASP's POSCAR and CONTCAR files."""

import logging
import re

import numpy as np
from ase.data import atomic_numbers

from ...core.errors import InputError
from ...core.lattice.crystal import Crystal
from ...core.numerics.limits import MAX_ATOMS, check_atom_count
from ...core.numerics.linalg import Array
from ..text import fortran_numbers
from .atoms import ELEMENTS, MAX_MOMENT, check_single, element_of, three_numbers
from .moments import as_moments, parse_incar

_LOGGER = logging.getLogger(__name__)
_NUMBER = r'[-+]?(\d+\.?\d*|\.\d+)([ed]?[-+]?\d+)?,?'
_UNNAMED = 'the elements are not named: add a line with their symbols above the line of counts'


def parse_poscar(text: str) -> Crystal:
    """Return the crystal in a POSCAR of VASP 4, 5 or 6."""
    title, *lines = text.split('\n', 3 * MAX_ATOMS)[: 3 * MAX_ATOMS]
    rows = [(number, line.split()) for number, line in enumerate(lines, 2) if line.strip()]
    cell = np.array([three_numbers(words, f'line {number} of the POSCAR') for number, words in rows[1:4]])
    scale = _scale(rows[0][1], cell)
    names, counts, rows = _species(rows[4:])
    total = sum(counts)
    check_atom_count(total)
    check_single(len(re.findall('configuration *=', text)))

    selective = bool(rows) and rows[0][1][0][0] in 'sS'
    if selective:
        rows = rows[1:]
    cartesian = bool(rows) and rows[0][1][0][0] in 'cCkK'
    if rows and not _leading_numbers(rows[0][1]):  # VASP takes any other line, also a blank one, for `Direct`.
        rows = rows[1:]
    elif rows and lines[rows[0][0] - 3].strip():
        raise InputError(f'the POSCAR lacks the line `Direct` or `Cartesian`: add it above line {rows[0][0]}')
    if len(rows) < total:
        raise InputError(f'the POSCAR counts {total} atoms, and ends after {len(rows)}: is the file cut short?')
    if (
        0 < total < len(rows)
        and rows[total][0] == rows[total - 1][0] + 1
        and len(_leading_numbers(rows[total][1])) >= 3
    ):
        raise InputError(f'the POSCAR counts {total} atoms, and line {rows[total][0]} holds one more: mend the counts')
    rows = rows[:total]
    coordinates = np.reshape([three_numbers(words, f'line {number} of the POSCAR') for number, words in rows], (-1, 3))

    if names:
        symbols = np.repeat([element_of(name) for name in names], counts).tolist()
    else:
        symbols = _names_after_positions(rows, 6 if selective else 3) or _names_in_title(title, counts)
    positions = coordinates * scale if cartesian else coordinates @ (cell * scale)
    moments = parse_incar('\n'.join(lines), total)
    if moments is None:
        moments = _moments_after_positions(rows, 6 if selective else 3, symbols)
    return Crystal(cell * scale, tuple(symbols), positions, moments=moments)


def _moments_after_positions(rows: list[tuple[int, list[str]]], column: int, symbols: list[str]) -> Array | None:
    """Return the one or three numbers after each position, unless they count the atoms or name their elements."""
    columns = [_leading_numbers([word for word in words[column:] if word not in ELEMENTS]) for _, words in rows]
    if not any(columns):
        return None
    numbers = fortran_numbers(' '.join(word for words in columns for word in words), 'the columns of the POSCAR')
    counts = [list(range(first, first + len(rows))) for first in (0, 1)]
    species = [list(dict.fromkeys(symbols)).index(symbol) + 1 for symbol in symbols]
    whole = all(word.isdecimal() for words in columns for word in words)
    if whole and numbers in (*counts, species, [atomic_numbers[symbol] for symbol in symbols]):
        return None
    if {len(words) for words in columns} not in ({1}, {3}) or max(map(abs, numbers)) > MAX_MOMENT:
        _LOGGER.warning('the numbers after the positions of the POSCAR are no moments, and are left out')
        return None
    return as_moments(numbers, len(rows), 'the POSCAR')


def _leading_numbers(words: list[str]) -> list[str]:
    end = next((index for index, word in enumerate(words) if not re.fullmatch(_NUMBER, word, re.I)), len(words))
    return words[:end]


def _scale(words: list[str], cell: Array) -> Array:
    """Return the factors of x, y and z. The line holds one, or three, or minus the volume."""
    words = re.split('[!#]', ' '.join(words))[0].split()
    factors = np.array(fortran_numbers(' '.join(_leading_numbers(words)), 'the scale of the POSCAR'))
    if len(factors) == 1 and factors[0] < 0:
        return np.cbrt(-factors / abs(np.linalg.det(cell)))
    if len(factors) not in (1, 3) or factors.min() <= 0:
        raise InputError('line 2 of a POSCAR must hold one scale factor, three positive ones, or minus the volume')
    return factors


def _species(rows: list[tuple[int, list[str]]]) -> tuple[list[str], list[int], list[tuple[int, list[str]]]]:
    """Return the names of the species, their counts, and the remaining rows. VASP wraps both lists after 20."""
    names: list[str] = []
    counts: list[int] = []
    rest = None
    for index, (_, words) in enumerate(rows):
        words = re.split('[!#]', ' '.join(words))[0].split()
        numbers = _leading_numbers(words)
        if not numbers and not counts:
            names += words
        elif numbers and all(re.fullmatch('[0-9]{1,18}', word) for word in numbers):
            counts += map(int, numbers)
            rest = rows[index + 1 :]
            if len(counts) >= len(names):
                break
        else:
            break
    if rest is None:
        raise InputError('the POSCAR lacks the line that counts the atoms of each element, below their symbols')
    if names and len(names) != len(counts):
        raise InputError(f'the POSCAR names {len(names)} species and counts {len(counts)}: give one count for each')
    return names, counts, rest


def _names_after_positions(rows: list[tuple[int, list[str]]], column: int) -> list[str]:
    """Return the elements if every position is followed by one."""
    names = [re.sub(r'^[!#\s]*([A-Za-z]*).*', r'\1', ' '.join(words[column:])) for _, words in rows]
    return names if ELEMENTS.issuperset(names) else []


def _names_in_title(title: str, counts: list[int]) -> list[str]:
    """Return the elements from a title such as ``Bi Se`` or ``Bi2Se3``, which is the custom for VASP 4."""
    if len(title.split()) == len(counts) and all(re.fullmatch(r'[A-Za-z]{1,2}(_\w+)?\d*', w) for w in title.split()):
        title = ' '.join(word.split('_')[0].capitalize() for word in title.split())
    parts = re.findall(r'([A-Z][a-z]?)(\d{0,9})', title)
    if ''.join(name + digits for name, digits in parts) != ''.join(title.split()) or len(parts) != len(counts):
        raise InputError(_UNNAMED)
    if not ELEMENTS.issuperset(name for name, _ in parts):
        raise InputError(_UNNAMED)
    stated = [int(digits or 1) for _, digits in parts]
    in_proportion = all(part * sum(counts) == count * sum(stated) for part, count in zip(stated, counts, strict=True))
    if any(digits for _, digits in parts) and not in_proportion:
        raise InputError(f'the title `{title.strip()}` does not fit the counts, so {_UNNAMED}')
    return np.repeat([name for name, _ in parts], counts).tolist()
