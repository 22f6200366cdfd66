"""Wannier90's files of projections, ``.amn``, and of energies, ``.eig``."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ...core.errors import InputError
from ...core.numerics.limits import check_size
from ...core.numerics.linalg import Array
from ..numbers import complex_lines, open_numbers, table
from .columns import read_records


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
    records = read_records(path, kpoints, kpoints, labels=0, lines=bands * orbitals, fields=5)
    return np.ascontiguousarray(_place(records, (bands, orbitals, kpoints), complex, path.name).transpose(2, 0, 1))


def read_eig(path: Path, num_kpoints: int, num_bands: int) -> Array:
    """Return the energies in eV, shape (k, bands)."""
    with open_numbers(path) as numbers:
        numbers.expect_kpoints(num_kpoints)
        rows = numbers.take(3 * num_bands * num_kpoints)
        numbers.finish()
    return np.ascontiguousarray(_place([rows], (num_bands, num_kpoints), float, path.name).T)


def write_amn(path: Path, projections: Array) -> None:
    """Write A(k), shape (k, bands, orbitals)."""
    num_kpoints, num_bands, num_orbitals = projections.shape
    orbital, band = np.indices((num_orbitals, num_bands)) + 1
    indices = np.frombuffer(table('%4d %4d', band, orbital).encode(), dtype=np.uint8).reshape(band.size, -1)[:, :-1]
    with path.open('wb') as stream:
        stream.write(f'Projections from aiida-opfm\n{num_bands} {num_kpoints} {num_orbitals}\n'.encode())
        for point, matrix in enumerate(projections.swapaxes(1, 2), 1):
            if abs(matrix).max() < 9:  # `complex_lines` is far quicker, but writes one digit before the point.
                label = np.tile(np.frombuffer(f' {point:5d}'.encode(), dtype=np.uint8), (band.size, 1))
                stream.write(np.hstack([indices, label, complex_lines(matrix.ravel())]).tobytes())
            else:
                layout = f'%4d %4d {point:5d} %17.12f %17.12f'
                stream.write(table(layout, band, orbital, matrix.real, matrix.imag).encode())


def write_eig(path: Path, energies: Array) -> None:
    """Write the energies, shape (k, bands)."""
    point, band = np.indices(energies.shape) + 1
    path.write_text(table('%4d %5d %18.12f', band, point, energies))


def _place(records: Iterable[Array], shape: tuple[int, ...], dtype: type, name: str) -> Array:
    """Return the array that rows describe, in any order: indices counted from 1, followed by a value."""
    result: Array = np.full(shape, np.nan, dtype=dtype)
    width = len(shape) + (2 if dtype is complex else 1)
    for record in records:
        rows = record.reshape(-1, width)
        indices = rows[:, : len(shape)]
        wrong = ((indices < 1) | (indices > shape) | (indices != np.rint(indices))).any(axis=1)
        if wrong.any():
            found = ' '.join(f'{value:g}' for value in rows[wrong.argmax()])
            raise InputError(
                f'{name} has the row `{found}`, but its indices should reach only {shape}: '
                'the file is damaged, or from another run'
            )
        result[tuple(indices.T.astype(int) - 1)] = np.ascontiguousarray(rows[:, len(shape) :]).view(dtype)[:, 0]
    if np.isnan(result).any():
        raise InputError(f'{name} lists some entries twice and others not at all: the file is damaged')
    return result
