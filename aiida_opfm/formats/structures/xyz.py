"""Extended XYZ files."""

import re
from typing import Any

import numpy as np
from ase.io.extxyz import key_val_str_to_dict

from ...core.errors import InputError
from ...core.lattice.crystal import Crystal
from ...core.numerics.limits import check_atom_count
from ...core.numerics.linalg import Array
from ..text import fortran_numbers
from .atoms import check_occupancy, check_single, element_of, three_numbers
from .moments import as_moments

#: The columns that hold moments, and up to how many μB an atom has none. Computed ones go first, and are never zero.
_MOMENTS = {'magmoms': 0.1, 'magmom': 0.1, 'initial_magmoms': 0.0}


def parse_xyz(text: str) -> Crystal:
    """Return the crystal in an XYZ file whose cell is a ``Lattice`` in line 2, or lines ``VEC1`` to ``VEC3``."""
    first, _, rest = text.lstrip().partition('\n')
    count = int(first.strip()[:18])
    check_atom_count(count)
    comment, _, rest = rest.partition('\n')
    check_single(1 + len(re.findall(r'^[ \t]*\d+[ \t]*$', rest, re.M)))
    check_atom_count(sum(1 for _ in re.finditer(r'^[ \t]*(?!VEC)[^\s#]', rest, re.M)))
    rows = [words for line in rest.split('\n') if (words := line.split()) and words[0][0] != '#']
    vectors = [three_numbers(words[1:], words[0]) for words in rows if words[0].startswith('VEC')]
    rows = [words for words in rows if not words[0].startswith('VEC')]
    if len(rows) != count:
        raise InputError(f'the XYZ file counts {count} atoms, and lists {len(rows)}: mend the count, or the list')

    keys = _keys(comment)
    columns = _columns(str(keys.get('properties', 'species:S:1:pos:R:3')), rows)
    names = columns.get('species') or columns.get('z') or columns.get('symbols') or columns.get('numbers')
    places = columns.get('pos') or columns.get('positions')
    if names is None or places is None:
        raise InputError('the XYZ file has no atoms: its `Properties` need the columns `species` and `pos`')
    symbols = tuple(element_of(words[0]) for words in names)
    positions = np.array([three_numbers(words, f'atom {index}') for index, words in enumerate(places, 1)])
    _check_ordered(symbols, columns, keys.get('occupancy'))

    if lattice := re.search(r'(?<!\S)lattice\s*=\s*("[^"]*"|\'[^\']*\'|\{[^}]*\}|\[[^=]*\])', comment, re.I):
        numbers = fortran_numbers(re.sub(r'["\'{}\[\]]', ' ', lattice[1]), 'Lattice')
    else:
        numbers = np.ravel(vectors).tolist()
    if len(numbers) != 9:
        raise InputError('the cell has no volume: give three vectors as Lattice="ax ay az bx by bz cx cy cz" in line 2')
    flags = np.ravel(keys.get('pbc', True))
    if flags.dtype.kind not in 'bi' or len(flags) not in (1, 3):
        raise InputError('`pbc` is not three flags: write it as pbc="T T F"')
    pbc = tuple(map(bool, np.resize(flags, 3))) if flags.any() else (True, True, True)
    return Crystal(np.reshape(numbers, (3, 3)), symbols, positions, pbc, moments=_moments(columns, count))


def _moments(columns: dict[str, list[list[str]]], count: int) -> Array | None:
    """Return the moments in the first column that has any."""
    for name in filter(columns.__contains__, _MOMENTS):
        numbers = [number for words in columns[name] for number in fortran_numbers(' '.join(words), name)]
        moments = as_moments(numbers, count, f'the column `{name}`')
        moments[np.linalg.norm(moments, axis=1) <= _MOMENTS[name]] = 0
        if moments.any():
            return moments
    return None


def _keys(comment: str) -> dict[str, Any]:
    """Return the keys of the comment line, in small letters. The lattice is left as it is written."""
    try:
        keys = key_val_str_to_dict(re.sub(r'(?<!\S)Lattice\b', 'lattice', comment)) if comment.strip() else {}
    except (ValueError, IndexError) as error:
        raise InputError(f'line 2 of the XYZ file is not a list of key=value: {str(error)[:100]}') from error
    return {key.lower(): value for key, value in keys.items()}


def _columns(properties: str, rows: list[list[str]]) -> dict[str, list[list[str]]]:
    """Return each property's words for each atom."""
    if not re.fullmatch(r'([^:]+:[A-Za-z]:[1-9][0-9]{0,5}:)+', f'{properties}:'):
        raise InputError(f'`Properties={properties[:60]}` is not a list of name:type:columns')
    fields, columns, start = properties.lower().split(':'), {}, 0
    for name, width in zip(fields[::3], map(int, fields[2::3]), strict=True):
        columns[name] = [words[start : start + width] for words in rows]
        start += width
    for index, words in enumerate(rows, 1):
        if len(words) < start:
            raise InputError(f'atom {index} has {len(words)} of the {start} columns: is the XYZ file cut short?')
    return columns


def _check_ordered(symbols: tuple[str, ...], columns: dict[str, list[list[str]]], occupancy: Any) -> None:
    """Refuse partial occupancies. ASE writes them in line 2, as {site: {element: share}}."""
    for symbol, words in zip(symbols, columns.get('occupancy', []), strict=False):
        for share in fortran_numbers(words[0], 'occupancy'):
            check_occupancy(symbol, share)
    for site in occupancy.values() if isinstance(occupancy, dict) else ():
        for symbol, share in site.items() if isinstance(site, dict) else ():
            if isinstance(share, int | float):
                check_occupancy(symbol, share)
