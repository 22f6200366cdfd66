"""The sites of the orbitals in an ``.amn``, as a ``.win`` or an ``.nnkp`` states them."""

import re

import numpy as np

from ...core.errors import InputError
from ...core.numerics.linalg import Array
from ..text import fortran_numbers
from .win import Win

_SHELLS = {'s': 0, 'p': 1, 'd': 2, 'f': 3, 'sp': -1, 'sp2': -2, 'sp3': -3, 'sp3d': -4, 'sp3d2': -5}
_NAMES = {momentum: name for name, momentum in _SHELLS.items()}


def parse_nnkp(text: str, name: str) -> Win:
    """Return the blocks of an ``.nnkp``, whose first line is a comment."""
    return Win('\n' + text.partition('\n')[2], name)


def nnkp_kpoints(nnkp: Win) -> tuple[Array, Array]:
    """Return the cell in Å and the reduced k-points."""
    return nnkp.vectors(nnkp.rows('real_lattice')[1]), nnkp.vectors(nnkp.rows('kpoints')[1][1:])


def nnkp_orbitals(nnkp: Win) -> tuple[Array, list[str], Array | None]:
    """Return the Cartesian site, the shell's name and, for spinors, ±1 for the spin of each orbital."""
    spinors = 'spinor_projections' in nnkp.blocks
    rows = nnkp.blocks.get('spinor_projections' if spinors else 'projections', [])
    values = [value for number, line in rows for value in fortran_numbers(line, nnkp.where(number))] or [0.0]
    width = 17 if spinors else 13
    if len(values) != 1 + values[0] * width:
        raise InputError(
            f'the projections block of {nnkp.name} does not hold the {values[0]:g} orbitals that it states'
        )
    orbitals = np.array(values[1:]).reshape(-1, width)
    shells = [_NAMES.get(int(momentum), '') for momentum in orbitals[:, 3]]
    return orbitals[:, :3] @ nnkp_kpoints(nnkp)[0], shells, orbitals[:, 13] if spinors else None


def win_orbitals(win: Win) -> Array:
    """Return the Cartesian site of each orbital that the projections block names; none if it leaves some to chance."""
    if 'projections' not in win.blocks:
        return np.zeros((0, 3))
    cell, labels, positions = win.atoms()
    unit, rows = win.rows('projections')
    sites = []
    for number, line in rows:
        line = re.sub(r'\s|\[.*\]', '', line.lower())
        spin = re.search(r'\(([ud,]*)\)', line)
        place, _, rest = (line.replace(spin[0], '') if spin else line).partition(':')
        if not rest:
            return np.zeros((0, 3))
        if place[:2] in ('c=', 'f='):
            vector = win.vectors([(number, place[2:])])
            places = unit * vector if place[0] == 'c' else vector @ cell
        else:
            places = positions[[label.lower() == place for label in labels]]
        spins = len(set(spin[1]) - {','}) if spin else 1 + win.flag('spinors')
        sites += list(places.repeat(spins * _count_states(rest.partition(':')[0]), axis=0))
    return np.array(sites).reshape(-1, 3)


def _count_states(text: str) -> int:
    """Count the orbitals in, for example, ``s;p``, ``sp3-1,sp3-2`` or ``l=2,mr=1,4``."""
    count = 0
    for part in text.split(';'):
        if explicit := re.fullmatch(r'l=(-?\d)(?:,mr=([\d,]+))?', part):
            count += len(explicit[2].split(',')) if explicit[2] else _multiplicity(int(explicit[1]))
        else:
            count += sum(_multiplicity(_SHELLS[name]) if name in _SHELLS else 1 for name in part.split(',') if name)
    return count


def _multiplicity(momentum: int) -> int:
    return 2 * momentum + 1 if momentum >= 0 else 1 - momentum
