"""XCrySDen's XSF files."""

import re

import numpy as np

from ...core.errors import InputError
from ...core.lattice.crystal import Crystal
from ...core.numerics.limits import check_atom_count
from .atoms import check_single, element_of, three_numbers

_PERIODIC = {'SLAB': (True, True, False), 'POLYMER': (True, False, False)}


def parse_xsf(text: str) -> Crystal:
    """Return the crystal that PRIMVEC and PRIMCOORD give. Forces and data grids are skipped."""
    check_single(len(re.findall(r'^[ \t]*PRIMCOORD\b', text, re.M | re.I)))
    cell = [three_numbers(words, 'PRIMVEC') for words in _rows(text, 'PRIMVEC', 3)]
    header = _rows(text, 'PRIMCOORD', 1)
    if len(cell) < 3 or not header or not re.fullmatch('[0-9]{1,18}', header[0][0]):
        raise InputError('an XSF file needs PRIMVEC with three vectors, and PRIMCOORD with the number of atoms')
    count = int(header[0][0])
    check_atom_count(count)
    rows = _rows(text, 'PRIMCOORD', count + 2)[1:]
    if len(rows) != count:
        listed = len(rows) if len(rows) < count else 'more'
        raise InputError(f'PRIMCOORD counts {count} atoms, and lists {listed}: mend the count, or the list')
    positions = np.reshape([three_numbers(words[1:], 'PRIMCOORD') for words in rows], (-1, 3))
    kind = re.search(r'^[ \t]*(SLAB|POLYMER)[ \t]*$', text, re.M | re.I)
    pbc = _PERIODIC[kind[1].upper()] if kind else (True, True, True)
    return Crystal(np.array(cell), tuple(element_of(words[0]) for words in rows), positions, pbc)


def _rows(text: str, keyword: str, limit: int) -> list[list[str]]:
    """Return the words of the lines between ``keyword`` and the next one, and of no more than ``limit``."""
    start = re.search(rf'^[ \t]*{keyword}\b.*', text, re.M | re.I)
    rows: list[list[str]] = []
    for line in re.compile(r'[^\n]+').finditer(text, start.end() if start else len(text)):
        words = line[0].split('#')[0].split()
        if len(rows) == limit or (words and re.match('[A-Za-z_]{4}', words[0])):
            break
        if words:
            rows.append(words)
    return rows
