"""Wannier90's files of the final functions: ``_hr.dat``, ``_tb.dat``, ``_wsvec.dat``, ``_centres.xyz``, ``_u.mat``."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ...core.bloch import Overlaps
from ...core.errors import InputError
from ...core.lattice.crystal import Crystal
from ...core.lattice.mesh import KMesh
from ...core.model.hamiltonian import Hamiltonian, summed
from ...core.model.interpolation import supercell_images, to_cells, wigner_seitz
from ...core.numerics.limits import check_counts, check_memory
from ...core.numerics.linalg import Array
from ...core.wannier.position import berry_connection
from ..numbers import NumberStream, open_numbers, table
from ..text import fortran_numbers, read_text

_TITLE = 'Written by aiida-opfm'


def write_hr(path: Path, mesh: KMesh | None, hamiltonian: Hamiltonian) -> None:
    """Write H(R), given on the Wigner-Seitz points of the mesh or, without one, on any lattice points."""
    header, hoppings = _weighted(mesh, hamiltonian)
    column, row = np.indices(hoppings.shape[1:]) + 1
    with path.open('w') as stream:
        stream.write(f'{_TITLE}\n{header}')
        for cell, matrix in zip(hamiltonian.cells, hoppings.swapaxes(1, 2), strict=True):
            stream.write(table(f'{_integers(cell)} %4d %4d %17.10f %17.10f', row, column, matrix.real, matrix.imag))


def write_tb(path: Path, overlaps: Overlaps, gauge: Array, hamiltonian: Hamiltonian, centres: Array) -> None:
    """Write the cell, H(R) and the position operator ⟨0 m|r|R n⟩."""
    mesh, connection = overlaps.mesh, berry_connection(overlaps, gauge, centres)
    positions = np.stack([to_cells(mesh, part, hamiltonian.cells) for part in connection], axis=1)
    _write_tb(path, mesh.cell, mesh, hamiltonian, positions, ' %17.10e', _TITLE)


def write_model_tb(
    path: Path, lattice: Array, hamiltonian: Hamiltonian, centres: Array, positions: Hamiltonian | None
) -> None:
    """Write the ``_tb.dat`` of a model. Without ``positions`` that operator has nothing but the ``centres``."""
    title = _TITLE if positions else f'{_TITLE}. The position operator holds only the centres'
    positions = positions or Hamiltonian(
        np.zeros((1, 3), dtype=int), (centres.T[:, :, None] * np.eye(len(centres)))[None]
    )
    cells = np.vstack([hamiltonian.cells, positions.cells])
    hamiltonian, positions = (
        summed(np.vstack([one.cells, cells]), [*one.hoppings, *[0 * one.hoppings[0]] * len(cells)])
        for one in (hamiltonian, positions)
    )
    _write_tb(path, lattice, None, hamiltonian, positions.hoppings, ' %.8g', title)  # A zero stays that short.


def _write_tb(
    path: Path, lattice: Array, mesh: KMesh | None, hamiltonian: Hamiltonian, positions: Array, layout: str, title: str
) -> None:
    header, hoppings = _weighted(mesh, hamiltonian)
    column, row = np.indices(hoppings.shape[1:]) + 1
    with path.open('w') as stream:
        stream.write(f'{title}\n{table("%22.14f %22.14f %22.14f", *lattice.T)}{header}')
        for operator in (hoppings[:, None], positions):
            for cell, matrices in zip(hamiltonian.cells, operator.swapaxes(2, 3), strict=True):
                parts = [part for matrix in matrices for part in (matrix.real, matrix.imag)]
                stream.write(f'\n{_integers(cell)}\n' + table('%5d %4d  ' + layout * len(parts), row, column, *parts))


def write_wsvec(path: Path, mesh: KMesh, cells: Array, centres: Array) -> None:
    """Write, for each hopping, the moves by the mesh's supercell that bring its two functions nearest.

    On a shifted mesh such a move changes the hopping's phase, which the file cannot state. None is then made.
    """
    size = len(centres)
    with path.open('w') as stream:
        stream.write(f'## {_TITLE} with use_ws_distance=.{str(mesh.holds_gamma).lower()}.\n')
        for cell in cells:
            owner, moves = supercell_images(mesh, (cell @ mesh.cell + centres - centres[:, None]).reshape(-1, 3))
            if not mesh.holds_gamma:
                owner, moves = np.arange(size**2), np.zeros((size**2, 3), dtype=int)
            lines = iter(table('%5d %4d %4d', *moves.T).splitlines(keepends=True))
            for pair, count in enumerate(np.bincount(owner).tolist()):
                stream.write(f'{_integers([*cell, pair // size + 1, pair % size + 1])}\n{count:5d}\n')
                stream.writelines(next(lines) for _ in range(count))


def write_centres(path: Path, crystal: Crystal, centres: Array) -> None:
    """Write the centres, as atoms named X, and the atoms."""
    rows = zip(('X',) * len(centres) + crystal.symbols, np.vstack([centres, crystal.positions]), strict=True)
    lines = [f'{symbol:<2} {x:17.8f} {y:17.8f} {z:17.8f}\n' for symbol, (x, y, z) in rows]
    path.write_text(f'{len(lines):6d}\nWannier centres. {_TITLE}\n' + ''.join(lines))


def write_u_matrix(path: Path, mesh: KMesh, gauge: Array) -> None:
    """Write U(k)."""
    with path.open('w') as stream:
        stream.write(f'{_TITLE}\n{_integers(gauge.shape)}\n')
        for (x, y, z), matrix in zip(mesh.kpoints, gauge.swapaxes(1, 2), strict=True):
            stream.write(f'\n{x:15.10f}{y:+15.10f}{z:+15.10f}\n' + table('%15.10f%+15.10f', matrix.real, matrix.imag))


def read_hr(path: Path, wsvec: Path | None = None, shift: Array | None = None) -> Hamiltonian:
    """Return the Hamiltonian in an ``_hr.dat``, with each hopping moved as a ``_wsvec.dat`` says, if one is given.

    :param shift: a k-point of the run's mesh. Unless that holds Γ, a hopping changes its phase when it is moved.
    """
    with open_numbers(path) as numbers:
        numbers.skip_line()
        size, degeneracies = _read_sizes(numbers)
        rows = numbers.take(7 * len(degeneracies) * size**2).reshape(-1, 7)
        numbers.finish()
    return _hamiltonian(path.name, rows, degeneracies, wsvec, shift)


def read_tb(path: Path, wsvec: Path | None = None, shift: Array | None = None) -> tuple[Array, Hamiltonian, Array]:
    """Return the cell, the Hamiltonian and the Cartesian centres in a ``_tb.dat``. See `read_hr`."""
    with open_numbers(path) as numbers:
        numbers.skip_line()
        cell = np.array([numbers.record(3) for _ in range(3)])
        size, degeneracies = _read_sizes(numbers)
        hoppings, positions = (_read_blocks(numbers, len(degeneracies), size, width) for width in (4, 8))
        numbers.finish()
    home = positions[~positions[:, :3].any(axis=1) & (positions[:, 3] == positions[:, 4])]
    if sorted(home[:, 3]) != list(range(1, size + 1)):
        raise InputError(f'{path.name} does not hold the position of each orbital: the file is damaged')
    return cell, _hamiltonian(path.name, hoppings, degeneracies, wsvec, shift), home[home[:, 3].argsort(), 5::2]


def read_centres(path: Path) -> Array:
    """Return the Cartesian positions of the entries named X in a ``_centres.xyz``."""
    centres = []
    for number, line in enumerate(read_text(path).split('\n')[2:], 3):
        words = line.split()
        if words[:1] in (['X'], ['x']):
            centres.append(fortran_numbers(' '.join(words[1:]), f'{path.name}, line {number}'))
            if len(centres[-1]) != 3:
                raise InputError(f'{path.name}, line {number}: expected three coordinates')
    return np.array(centres).reshape(-1, 3)


def _read_sizes(numbers: NumberStream) -> tuple[int, Array]:
    """Return the number of orbitals, and the degeneracy of each cell."""
    [size], [count] = numbers.header(1), numbers.header(1)
    check_counts(count, size)
    check_memory(200 * count * size**2, f'the {count} cells of {size} orbitals in {numbers.name}', 'check its header')
    return size, numbers.record(count)


def _read_blocks(numbers: NumberStream, count: int, size: int, width: int) -> Array:
    """Return the rows of one operator in a ``_tb.dat``, each with its cell in front as in an ``_hr.dat``."""
    blocks = numbers.take(count * (3 + width * size**2)).reshape(count, -1)
    return np.hstack([blocks[:, :3].repeat(size**2, axis=0), blocks[:, 3:].reshape(-1, width)])


def _hamiltonian(name: str, rows: Array, degeneracies: Array, wsvec: Path | None, shift: Array | None) -> Hamiltonian:
    size = math.isqrt(len(rows) // len(degeneracies))
    indices = rows[:, :5].clip(-1e6, 1e6).astype(int)
    if (
        degeneracies.min() < 1
        or (degeneracies % 1).any()
        or (indices != rows[:, :5]).any()
        or not 1 <= indices[:, 3:].min() <= indices[:, 3:].max() <= size
    ):
        raise InputError(f'{name} has degeneracies or indices that do not fit its header: the file is damaged')
    if np.ptp(degeneracies) and np.ptp(indices[:, :3].reshape(-1, size**2, 3), axis=1).any():
        raise InputError(f'{name} does not list its rows cell by cell, in the order of the degeneracies: sort them so')
    values = (rows[:, 5] + 1j * rows[:, 6]) / degeneracies.repeat(size**2)
    if wsvec is not None:
        indices, values = _move_hoppings(wsvec, indices, values, np.zeros(3) if shift is None else shift)
    # One number for each cell, because sorting millions of rows is slow.
    low = indices[:, :3].min(axis=0)
    keys = np.ravel_multi_index(tuple((indices[:, :3] - low).T), np.ptp(indices[:, :3], axis=0) + 1)
    _, first, cell = np.unique(keys, return_index=True, return_inverse=True)
    hoppings = np.zeros((len(first), size, size), dtype=complex)
    np.add.at(hoppings, (cell, indices[:, 3] - 1, indices[:, 4] - 1), values)
    return Hamiltonian(indices[first, :3], hoppings)


def _move_hoppings(path: Path, indices: Array, values: Array, shift: Array) -> tuple[Array, Array]:
    waiting = dict(zip(map(tuple, indices.tolist()), values, strict=True))
    keys, moves, shares = [], [], []
    with open_numbers(path) as numbers:
        numbers.skip_line()
        while waiting:
            *key, count = numbers.take(6).tolist()
            if tuple(key) not in waiting or count not in range(1, 9):
                raise InputError(f'{path.name} does not list the hoppings of the _hr.dat: take both from one run')
            shares += [waiting.pop(tuple(key)) / count] * int(count)
            keys += [key] * int(count)
            moves.append(numbers.take(3 * int(count)))
        numbers.finish()
    steps = np.concatenate(moves).reshape(-1, 3).clip(-1e4, 1e4)
    moved = np.array(keys) + np.pad(steps, ((0, 0), (0, 2)))
    return moved.astype(int), np.array(shares) * np.exp(-2j * np.pi * steps @ shift)


def _weighted(mesh: KMesh | None, hamiltonian: Hamiltonian) -> tuple[str, Array]:
    """Return the lines with the sizes and degeneracies, and H(R) as Wannier90 writes it: not divided by those."""
    degeneracies = np.ones(len(hamiltonian.cells), dtype=int) if mesh is None else wigner_seitz(mesh)[1]
    lines = [_integers(degeneracies[start : start + 15]) for start in range(0, len(degeneracies), 15)]
    header = f'{hamiltonian.hoppings.shape[-1]:12d}\n{len(degeneracies):12d}\n' + '\n'.join(lines) + '\n'
    return header, hamiltonian.hoppings * degeneracies[:, None, None]


def _integers(values: Iterable[int]) -> str:
    return ''.join(f' {value:4d}' for value in values)
