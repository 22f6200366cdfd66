"""A function on a grid: its record, and the XSF and cube files that VESTA and XCrySDen read."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from ase.data import atomic_numbers
from ase.units import Bohr

from ..core.errors import InputError
from ..core.lattice.crystal import Crystal
from ..core.numerics.linalg import Array
from ..core.states.grids import Grid
from ..core.symmetry.space_group import PAULI
from .numbers import table
from .records import Record

#: What a file can hold. The first is the function itself where it is real, and else its modulus.
QUANTITIES = ('function', 'modulus', 'real', 'imaginary', 'spin-x', 'spin-y', 'spin-z')
FORMATS = ('xsf', 'cube')
#: A function is real if no more than this share of its norm is imaginary, or has the other spin.
_REAL = 1e-3


def pack_grids(grids: Sequence[Grid]) -> Record:
    """Return the record of functions, with the figures of each."""
    attributes = {'norms': [one.norm for one in grids], 'imaginary_shares': [one.imaginary_share() for one in grids]}
    arrays = {name: np.array([getattr(one, name[:-1]) for one in grids]) for name in ('origins', 'centres')}
    arrays |= {'steps': np.array([one.steps for one in grids])}
    return Record(attributes, arrays | {f'values_{number}': one.values for number, one in enumerate(grids)})


def quantity_of(grid: Grid, name: str) -> Array:
    """Return one of the `QUANTITIES`. The real and the imaginary part are those of the larger spin in `most_real`."""
    if name.startswith('spin'):
        if len(grid.values) < 2:
            raise InputError('the functions have no spin: choose another quantity')
        return np.einsum('s...,st,t...->...', grid.values.conj(), PAULI['xyz'.index(name[-1])], grid.values).real
    major, density = grid.most_real()[0], grid.density
    if name == 'function':
        name = 'real' if (major.real**2).sum() > (1 - _REAL) * density.sum() else 'modulus'
    return {'real': major.real, 'imaginary': major.imag, 'modulus': np.sqrt(density)}[name]


def atoms_in(grid: Grid, crystal: Crystal) -> tuple[Array, Array]:
    """Return which atoms have an image in a function's box, and where."""
    box = grid.steps * (np.array(grid.values.shape[1:]) - 1)[:, None]
    corners = (grid.origin + np.indices((2, 2, 2)).reshape(3, -1).T @ box) @ np.linalg.inv(crystal.cell)
    low, high = np.floor(corners.min(axis=0)).astype(int), np.ceil(corners.max(axis=0)).astype(int)
    cells = np.indices(high - low).reshape(3, -1).T + low
    positions = (cells[:, None] + crystal.fractional % 1) @ crystal.cell
    inside = abs((positions - grid.origin) @ np.linalg.inv(box) - 0.5).max(axis=2) <= 0.5
    return np.nonzero(inside)[1], positions[inside]


def write_xsf(path: Path, crystal: Crystal, grid: Grid, values: Array) -> None:
    """Write values in Å, with the crystal, as Wannier90 does."""
    layout, spans = '%14.8f %14.8f %14.8f', grid.steps * (np.array(values.shape) - 1)[:, None]
    numbers = np.array([atomic_numbers[symbol] for symbol in crystal.symbols])
    with path.open('w') as stream:
        stream.write(f'# Written by aiida-opfm\nCRYSTAL\nPRIMVEC\n{table(layout, *crystal.cell.T)}')
        stream.write(f'PRIMCOORD\n{len(numbers)} 1\n{table("%3d " + layout, numbers, *crystal.positions.T)}')
        stream.write('\nBEGIN_BLOCK_DATAGRID_3D\n3D_field\nBEGIN_DATAGRID_3D_UNKNOWN\n{} {} {}\n'.format(*values.shape))
        stream.write(table(layout, *np.vstack([grid.origin, spans]).T) + _lines(values.ravel(order='F')))
        stream.write('END_DATAGRID_3D\nEND_BLOCK_DATAGRID_3D\n')


def write_cube(path: Path, crystal: Crystal, grid: Grid, values: Array) -> None:
    """Write the same values, with the atoms in the box. The format has its lengths in bohr."""
    atoms, positions = atoms_in(grid, crystal)
    numbers, layout = np.array([atomic_numbers[crystal.symbols[atom]] for atom in atoms], dtype=int), ' %12.6f' * 3
    with path.open('w') as stream:
        stream.write('Written by aiida-opfm\nThe values refer to Angstrom\n')
        stream.write(
            table('%5d' + layout, np.array([len(atoms), *values.shape]), *np.vstack([grid.origin, grid.steps]).T / Bohr)
        )
        stream.write(table('%5d %12.6f' + layout, numbers, numbers.astype(float), *positions.T / Bohr))
        row = (' %12.5e' * 6 + '\n') * (values.shape[2] // 6) + ' %12.5e' * (values.shape[2] % 6)
        stream.writelines(
            (row.rstrip('\n') + '\n') % tuple(line) for line in values.reshape(-1, values.shape[2]).tolist()
        )


def _lines(values: Array) -> str:
    whole = len(values) // 6 * 6
    return table(' %11.4e' * 6, *values[:whole].reshape(-1, 6).T) + table(' %11.4e', values[whole:])
