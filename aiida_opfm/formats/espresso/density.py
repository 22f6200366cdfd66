"""Rewriting a scalar or collinear density, and its Hubbard occupations, as spinor ``pw.x`` reads them.

``lforcet`` turns a magnetisation too, but then pw.x reads no occupations.
"""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy

from ...core.errors import InputError
from ...core.states.coupling import spin_axes
from .save import SaveFolder


def turn_to_spinors(folder: Path, axis: Sequence[float]) -> None:
    """Rewrite a copy of a folder ``prefix.save``, with spin up along a Cartesian direction."""
    run, direction = SaveFolder(folder).run, np.array(axis) / np.linalg.norm(axis)
    if run.collinear and (folder / 'charge-density.hdf5').is_file():
        _turn_hdf5(folder / 'charge-density.hdf5', direction)
    elif run.collinear:
        _turn_fortran(folder / 'charge-density.dat', direction)
    if (path := folder / 'occup.txt').is_file():
        _turn_occupations(path, len(run.crystal.symbols), 2 if run.collinear else 1, axis)


def _replace(path: Path) -> Path:
    """Return the path with nothing at it. The file may be a link to another run's, which must stay as it is."""
    path.unlink()
    return path


def _turn_fortran(path: Path, direction: np.ndarray) -> None:
    with scipy.io.FortranFile(path) as file:
        header, *geometry, charge, magnetisation = (
            file.read_record(kind) for kind in ('<i4', '<f8', '<i4', '<c16', '<c16')
        )
    header[-1] = 4  # The number of components.
    with scipy.io.FortranFile(_replace(path), 'w') as file:
        for record in (header, *geometry, charge, *np.outer(direction, magnetisation)):
            file.write_record(record)


def _turn_hdf5(path: Path, direction: np.ndarray) -> None:
    import h5py

    content = path.read_bytes()
    _replace(path).write_bytes(content)
    with h5py.File(path, 'r+', locking=False) as file:
        for name, share in zip(('m_x', 'm_y', 'm_z'), direction, strict=True):
            file[name] = share * file['rhodiff_g'][()]
        file.attrs.modify('nspin', 4)


def _turn_occupations(path: Path, atoms: int, spins: int, axis: Sequence[float]) -> None:
    """Write n(m, m', σσ', atom) = Σ_s χ_s(σ)* χ_s(σ') n_s(m, m') in Fortran's order, for the spinors χ on the axis."""
    numbers = np.array(path.read_text().split(), dtype=float)
    size = math.isqrt(len(numbers) // (atoms * spins))
    if len(numbers) != atoms * spins * size**2:
        raise InputError(f'{path.name} holds more than the occupations of one shell on each atom')
    channels, spinors = numbers.reshape(atoms, spins, size**2)[:, [0, -1]], spin_axes(axis)
    turned = np.einsum('is,js,asm->aijm', spinors.conj(), spinors, channels)
    _replace(path).write_text(''.join(f'({value.real:.17e},{value.imag:.17e})\n' for value in turned.ravel()))
