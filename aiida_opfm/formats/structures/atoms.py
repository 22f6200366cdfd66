"""What the atoms of a structure must satisfy, whatever its format."""

import re

import numpy as np
from ase.data import chemical_symbols

from ...core.errors import InputError
from ...core.lattice.crystal import Crystal, Neighbours
from ...core.numerics.limits import check_atom_count
from ...core.numerics.linalg import Array
from ..text import fortran_numbers

ELEMENTS = frozenset(chemical_symbols[1:])
#: What pw.x can be given as the name of a species.
KIND_NAME = re.compile('[A-Za-z][A-Za-z0-9]{0,5}')
#: No two atoms are closer than this, in Å.
MIN_DISTANCE = 0.5
#: No atom has a larger moment than this, in μ_B.
MAX_MOMENT = 15.0


def check_atoms(crystal: Crystal) -> None:
    """Refuse a crystal with no atoms, with too many, or with two in one place."""
    count = len(crystal.symbols)
    if not count:
        raise InputError('the structure has no atoms')
    check_atom_count(count)
    check_cell(crystal.cell, count)
    if abs(crystal.positions).max() > 1e6:
        raise InputError('an atom is far outside the cell: check the positions and their unit')
    if crystal.moments is not None and not np.linalg.norm(crystal.moments, axis=1).max() <= MAX_MOMENT:
        raise InputError(f'a moment is not a number up to {MAX_MOMENT:g} μB: check the moments and their unit')
    distances, others = Neighbours(crystal.cell, crystal.positions).nearest(crystal.positions, 2)
    for atom in np.flatnonzero(distances[:, 1] < MIN_DISTANCE)[:1]:
        other = others[atom, 0] if others[atom, 1] == atom else others[atom, 1]
        if other == atom:
            raise InputError(f'the cell repeats after only {distances[atom, 1]:.2f} Å: check its lattice vectors')
        raise InputError(
            f'atoms {atom + 1} ({crystal.symbols[atom]}) and {other + 1} ({crystal.symbols[other]}) are only '
            f'{distances[atom, 1]:.2f} Å apart: remove the duplicate, or choose one atom for a shared site'
        )


def check_cell(cell: Array, count: int) -> None:
    """Refuse a cell with less than 1 Å³ for each of ``count`` atoms, or longer than 1000 Å."""
    if abs(np.linalg.det(cell)) < count or abs(cell).max() > 1000:
        raise InputError('the cell is far too small or too large for its atoms: check its unit of length')


def check_occupancy(name: str, share: float) -> None:
    """Refuse a site that does not hold one whole atom."""
    if abs(share - 1) > 1e-3:
        raise InputError(
            f'a site is partially occupied ({name} {share:g}), and DFT needs whole atoms: build an ordered cell'
        )


def check_single(count: int) -> None:
    """Refuse a file with several structures."""
    if count > 1:
        raise InputError(f'the file holds {count} structures: give a file with exactly one')


def element_of(name: str) -> str:
    """Return the element that a name such as ``Si``, ``SI``, ``Si2``, ``Si_sv``, ``O2-`` or ``14`` stands for."""
    if re.fullmatch('[0-9]{1,3}', name) and 0 < int(name) < len(chemical_symbols):
        return chemical_symbols[int(name)]
    symbol = leading_letters(name).capitalize()
    if symbol == 'D':
        return 'H'
    if symbol not in ELEMENTS:
        raise InputError(f'an atom named `{name[:20]}` is no element: give it its symbol, or remove it')
    return symbol


def leading_letters(name: str) -> str:
    """Return the letters with which a name starts."""
    return re.split('[^A-Za-z]', name, maxsplit=1)[0]


def three_numbers(words: list[str], where: str) -> list[float]:
    """Return the three numbers with which the ``words`` of a line start. Whatever follows them is a comment."""
    numbers: list[float] = []
    for word in words:
        numbers += fortran_numbers(re.split('[!#]', word)[0], where)
        if len(numbers) >= 3:
            return numbers[:3]
    raise InputError(f'{where}: three numbers are needed, and `{" ".join(words)[:60]}` has {len(numbers)}')
