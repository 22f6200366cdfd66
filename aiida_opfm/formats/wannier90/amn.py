"""Wannier90's files of projections, ``.amn``, and of energies, ``.eig``."""

from pathlib import Path

import numpy as np

from ...core.errors import InputError
from ...core.numerics.limits import check_size
from ...core.numerics.linalg import Array
from ..numbers import NumberStream, open_numbers, table

_ROWS = 200_000


def read_amn(path: Path, num_kpoints: int, num_bands: int) -> Array:
    """Return A(k), shape (k, bands, orbitals)."""
    with open_numbers(path) as numbers:
        numbers.skip_line()
        bands, kpoints, orbitals = numbers.header(3)
        if (kpoints, bands) != (num_kpoints, num_bands):
            raise InputError(
                f'{path.name} has {bands} bands and {kpoints} k-points, but the overlaps have {num_bands} and '
                f'{num_kpoints}: take all files from one run'
            )
        check_size(kpoints, bands, orbitals, neighbours=1)
        return np.ascontiguousarray(_read_indexed(numbers, (bands, orbitals, kpoints), complex).transpose(2, 0, 1))


def read_eig(path: Path, num_kpoints: int, num_bands: int) -> Array:
    """Return the energies in eV, shape (k, bands)."""
    with open_numbers(path) as numbers:
        return np.ascontiguousarray(_read_indexed(numbers, (num_bands, num_kpoints), float).T)


def write_amn(path: Path, projections: Array) -> None:
    """Write A(k), shape (k, bands, orbitals)."""
    num_kpoints, num_bands, num_orbitals = projections.shape
    orbital, band = np.indices((num_orbitals, num_bands)) + 1
    with path.open('w') as stream:
        stream.write(f'Projections from aiida-opfm\n{num_bands} {num_kpoints} {num_orbitals}\n')
        for point, matrix in enumerate(projections.swapaxes(1, 2), 1):
            stream.write(table(f'%4d %4d {point:5d} %17.12f %17.12f', band, orbital, matrix.real, matrix.imag))


def write_eig(path: Path, energies: Array) -> None:
    """Write the energies, shape (k, bands)."""
    point, band = np.indices(energies.shape) + 1
    path.write_text(table('%4d %5d %18.12f', band, point, energies))


def _read_indexed(numbers: NumberStream, shape: tuple[int, ...], dtype: type) -> Array:
    """Read rows, in any order, of indices counted from 1 followed by a value."""
    numbers.expect_kpoints(shape[-1])
    result: Array = np.full(shape, np.nan, dtype=dtype)
    width = len(shape) + (2 if dtype is complex else 1)
    for start in range(0, result.size, _ROWS):
        rows = numbers.take(width * min(_ROWS, result.size - start)).reshape(-1, width)
        indices = rows[:, : len(shape)]
        wrong = ((indices < 1) | (indices > shape) | (indices != np.rint(indices))).any(axis=1)
        if wrong.any():
            found = ' '.join(f'{value:g}' for value in rows[wrong.argmax()])
            raise InputError(
                f'{numbers.name} has the row `{found}`, but its indices should reach only {shape}: '
                'the file is damaged, or from another run'
            )
        result[tuple(indices.T.astype(int) - 1)] = np.ascontiguousarray(rows[:, len(shape) :]).view(dtype)[:, 0]
    numbers.finish()
    if np.isnan(result).any():
        raise InputError(f'{numbers.name} lists some entries twice and others not at all: the file is damaged')
    return result
