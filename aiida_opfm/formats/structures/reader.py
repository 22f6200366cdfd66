"""Crystal structures in the files that users bring."""

import logging
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from ase import Atoms

from ...core.errors import InputError
from ...core.lattice.crystal import Crystal
from ...core.numerics.linalg import Array
from ...core.symmetry.magnetism import is_magnet
from ..text import read_text
from .atoms import check_atoms
from .cif import parse_cif
from .moments import parse_incar
from .poscar import parse_poscar
from .pw import parse_pw
from .xsf import parse_xsf
from .xyz import parse_xyz

_LOGGER = logging.getLogger(__name__)
INCAR = 'INCAR'
#: A title, a scale and three vectors. An XYZ file with atomic numbers starts alike, but ends or has a fourth atom.
_POSCAR = r'\A.*\n\s*[-+]?[\d.].*\n(\s*[-+]?[\d.]\S*[ \t]+\S+[ \t]+\S.*\n){3}(?!\s*\Z)(?![ \t]*\d+[ \t]+[-+]?\d*\.)'
#: What gives each format away, in the order tried. File names say too little: `Si.in`, `POSCAR_2`, `mp-149.txt`.
_FORMATS: tuple[tuple[str, Callable[[str], Crystal]], ...] = (
    (r'^[ \t]*[&$]system\b|/[ \t]*&system\b', parse_pw),
    (r'(?<!\S)_cell[_.]length_a\b', parse_cif),
    (r'^[ \t]*PRIMVEC\b', parse_xsf),
    (_POSCAR, parse_poscar),
    (r'\A\s*\d+[ \t]*\n', parse_xyz),
)


def parser_of(text: str) -> Callable[[str], Crystal] | None:
    """Return the function that reads a text, if it looks like a structure."""
    return next((parse for pattern, parse in _FORMATS if re.search(pattern, text, re.M | re.I)), None)


def read_crystal(path: Path) -> Crystal:
    """Read one ordered crystal, with any moments, from a CIF, POSCAR, extended XYZ, XSF or pw.x input file."""
    text = read_text(path)
    if (parse := parser_of(text)) is None:
        raise InputError(f'{path.name} is not a CIF, POSCAR, extended XYZ, XSF or pw.x input file')
    try:
        with np.errstate(all='ignore'):  # What is not finite is refused as such.
            crystal = parse(text)
            if parse is parse_poscar and crystal.moments is None:
                crystal = replace(crystal, moments=_moments_beside(path, len(crystal.symbols)))
            check_atoms(crystal)
    except InputError as error:
        raise InputError(f'{path.name}: {error}') from None
    return crystal if is_magnet(crystal) else replace(crystal, moments=None)


def incar_beside(path: Path) -> Path | None:
    """Return the INCAR in the folder of a file, if there is one."""
    return next((one for one in (path.with_name(INCAR + end) for end in ('', '.gz')) if one.is_file()), None)


def _moments_beside(path: Path, count: int) -> Array | None:
    """Return the moments in the INCAR beside a POSCAR. Beside a file of another name it may be another crystal's."""
    if (incar := incar_beside(path)) is None:
        return None
    try:
        moments = parse_incar(read_text(incar), count)
    except InputError as error:
        if path.name.startswith(('POSCAR', 'CONTCAR')):
            raise InputError(f'in the INCAR beside it, {error}') from None
        _LOGGER.warning('%s is read without the INCAR beside it, in which %s', path.name, error)
        return None
    if moments is not None and moments.any():
        _LOGGER.info('%s has its moments from the INCAR beside it', path.name)
    return moments


def read_structure(path: Path) -> Atoms:
    """Return what `read_crystal` reads, without its kinds."""
    return to_atoms(read_crystal(path))


def to_atoms(crystal: Crystal) -> Atoms:
    """Return the cell and the atoms as ASE holds them."""
    return Atoms(crystal.symbols, crystal.positions, cell=crystal.cell, pbc=crystal.pbc, magmoms=crystal.moments)
