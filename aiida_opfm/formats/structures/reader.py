"""Crystal structures in the files that users bring."""

import io
import re
import warnings
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.neighborlist import neighbor_list
from qe_tools.parsers import PwInputFile

from ...core.errors import InputError
from ...core.lattice.crystal import Crystal
from ..text import read_text

#: What gives each format away, in the order tried. File names say too little: `Si.in`, `POSCAR_2`, `mp-149.txt`.
_SIGNATURES = {
    'pw.x input': r'^\s*&system\b',
    'cif': r'^\s*_cell[_.]length_a\b',
    'xsf': r'^\s*PRIMVEC\b',
    'extxyz': r'\A\s*\d+ *\n(?!\s*[-+]?[\d.]+\s*\n)',
    'vasp': r'\A.*\n\s*[-+]?[\d.].*\n(\s*[-+]?[\d.]\S*\s+\S+\s+\S+.*\n){3}',
}
#: No two atoms are closer than this, in Å.
_MIN_DISTANCE = 0.5


def read_structure(path: Path) -> Atoms:
    """Read one ordered, non-magnetic crystal from a CIF, POSCAR, extended XYZ, XSF or pw.x input file."""
    text = read_text(path)
    kind = next((kind for kind, pattern in _SIGNATURES.items() if re.search(pattern, text, re.M | re.I)), None)
    if kind is None:
        raise InputError(f'{path.name} is not a CIF, POSCAR, extended XYZ, XSF or pw.x input file')
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter('always')
            images = _parse(kind, text)
    except InputError as error:
        raise InputError(f'{path.name}: {error}') from None
    except Exception as error:  # The parsers raise whatever their first failing line does.
        cause = '' if isinstance(error, IndexError | TypeError) else str(error).strip()[:200]
        cause = cause or 'it ends early or lacks a required part'
        raise InputError(f'{path.name} looks like {_title(kind)}, but cannot be read as one: {cause}') from error
    for warning in caught:
        if re.search('Wrong number|Badly formed|Could not', str(warning.message)):
            raise InputError(f'{path.name} is damaged: {str(warning.message)[:200]}')
    if len(images) != 1:
        raise InputError(f'{path.name} holds {len(images)} structures: give a file with exactly one')
    try:
        return _checked(images[0])
    except InputError as error:
        raise InputError(f'{path.name}: {error}') from None


def check_atoms(crystal: Crystal) -> None:
    """Refuse a crystal with no atoms, or with two in one place."""
    if not crystal.symbols:
        raise InputError('the structure has no atoms')
    if abs(np.linalg.det(crystal.cell)) < len(crystal.symbols) or abs(crystal.cell).max() > 1000:
        raise InputError('the cell is far too small or too large for its atoms: check its unit of length')
    atoms = Atoms(positions=crystal.positions, cell=crystal.cell, pbc=True)
    first, second, distances = neighbor_list('ijd', atoms, _MIN_DISTANCE)
    if len(distances):
        raise InputError(
            f'atoms {first[0] + 1} and {second[0] + 1} are only {distances[0]:.2f} Å apart: '
            'remove the duplicate, or choose one atom for a shared site'
        )


def _title(kind: str) -> str:
    return {'cif': 'a CIF', 'xsf': 'an XSF', 'extxyz': 'an extended XYZ', 'vasp': 'a POSCAR'}.get(kind, f'a {kind}')


def _parse(kind: str, text: str) -> list[Atoms]:
    if kind == 'pw.x input':
        return [_parse_pw(text)]
    if kind == 'cif':
        return ase.io.read(io.BytesIO(text.encode('latin1', errors='replace')), ':', format=kind)  # type: ignore[return-value]
    if kind == 'vasp' and not re.match(r'\s*[A-Za-z]', text.split('\n')[5]):
        lines = text.split('\n')  # VASP 4 names no elements, except by custom in the title.
        if len(lines[0].split()) != len(lines[5].split()):
            raise InputError('the elements are not named: add a line with their symbols above the line of counts')
        text = '\n'.join([*lines[:5], lines[0], *lines[5:]])
    text = text.rstrip() + '\n' if kind == 'vasp' else text.strip() + '\n'
    return ase.io.read(io.StringIO(text), ':', format=kind)  # type: ignore[return-value]


def _parse_pw(text: str) -> Atoms:
    source = PwInputFile(text + '\n', validate_species_names=False)
    system, structure = source.namelists['SYSTEM'], source.structure
    symbols = [re.match('[A-Za-z]{1,2}', name)[0].capitalize() for name in structure['atom_names']]  # type: ignore[index]
    if len(symbols) != system['nat']:
        raise InputError(f'nat is {system["nat"]}, but {len(symbols)} atoms are listed')
    magnetic = system.get('nspin') == 2 or any(
        key.startswith('starting_magnetization') and value for key, value in system.items()
    )
    return Atoms(
        symbols, structure['positions'], cell=structure['cell'], pbc=True, magmoms=[float(magnetic)] * len(symbols)
    )


def _checked(atoms: Atoms) -> Atoms:
    for site in atoms.info.get('occupancy', {}).values():
        if len(site) > 1 or any(isinstance(share, int | float) and abs(share - 1) > 1e-3 for share in site.values()):
            shares = ', '.join(f'{symbol} {share}' for symbol, share in site.items())
            raise InputError(
                f'a site is partially occupied ({shares}), and DFT needs whole atoms: build an ordered cell'
            )
    if atoms.get_initial_magnetic_moments().any():
        raise InputError(
            'the structure is magnetic, and moments are not taken from a structure file. Remove them for a '
            'non-magnetic run, or for a non-collinear one set `starting_magnetization` in the overrides instead'
        )
    if 0 in atoms.numbers:
        raise InputError('an atom named X is no element: remove it')
    check_atoms(Crystal(atoms.cell.array, tuple(atoms.get_chemical_symbols()), atoms.positions))
    return Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc if atoms.pbc.any() else True)
