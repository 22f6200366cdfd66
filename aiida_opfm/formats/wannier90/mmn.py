"""Wannier90's overlap file, ``.mmn``."""

from pathlib import Path

import numpy as np

from ...core.bloch import Overlaps
from ...core.errors import InputError
from ...core.lattice.mesh import KMesh, Shape
from ...core.numerics.limits import check_counts, check_size
from ...core.numerics.linalg import Array, dagger
from ..numbers import NumberStream, complex_lines, open_numbers
from .columns import read_records

#: m(k,b) and the adjoint of m(k+b,-b) may differ by this much: PAW codes do not make them equal.
_MAX_ASYMMETRY = 0.05


def count_bands(path: Path) -> int:
    """Return the number of bands that the header states."""
    with open_numbers(path) as numbers:
        return _header(numbers)[0]


def read_mmn(path: Path, cell: Array, shape: Shape, kpoints: Array, bands: range | None = None) -> tuple[KMesh, Array]:
    """Return the mesh with its steps, and the overlaps of ``bands`` for one step of each pair ±b.

    The blocks may come in any order, and Γ-only files list only one step of each pair.
    """
    with open_numbers(path) as numbers:
        size, num_kpoints, neighbours = _header(numbers)
    if num_kpoints != len(kpoints):
        raise InputError(f'{path.name} has {num_kpoints} k-points, not {len(kpoints)}: take all files from one run')
    bands = bands or range(size)
    check_size(num_kpoints, len(bands), neighbours=neighbours)
    window, points = slice(bands.start, bands.stop), kpoints.tolist()
    columns: dict[tuple[int, ...], tuple[Array, Array]] = {}
    for block in read_records(path, num_kpoints, num_kpoints * neighbours, labels=5, lines=size**2, fields=2):
        start, end, step = _link(block[:5], points, shape, path.name)
        matrix = block[5:].view(complex).reshape(size, size).T[window, window]
        if abs(matrix).max() > 1.5:
            raise InputError(f'{path.name} holds an overlap above 1 for k-point {start + 1}: the file is damaged')
        forward = step > [0, 0, 0]  # As `positive`, which is slow for a single step.
        point, matrix = (start, matrix) if forward else (end, dagger(matrix))
        key = tuple(part if forward else -part for part in step)
        if key not in columns:
            if len(columns) == neighbours:
                raise InputError(f'the neighbours in {path.name} do not fit the k-points: take all files from one run')
            columns[key] = np.empty((num_kpoints, *matrix.shape), dtype=complex), np.zeros(num_kpoints, dtype=bool)
        matrices, seen = columns[key]
        if seen[point] and abs(matrices[point] - matrix).max() > _MAX_ASYMMETRY:
            raise InputError(
                f'in {path.name} the overlap from k-point {start + 1} to {end + 1} is not the adjoint of the '
                'one back: the file is damaged'
            )
        if forward or not seen[point]:
            matrices[point], seen[point] = matrix, True
    if not all(seen.all() for _, seen in columns.values()):
        raise InputError(f'the neighbours in {path.name} do not fit the k-points: take all files from one run')
    steps = sorted(columns)
    mesh = KMesh(cell, shape, kpoints, np.array(steps))
    mesh.weights  # noqa: B018 (refuses steps that give no gradient)
    result = np.empty((num_kpoints, len(steps), len(bands), len(bands)), dtype=complex)
    for index, key in enumerate(steps):
        result[:, index] = columns.pop(key)[0]
    return mesh, result


def write_mmn(path: Path, overlaps: Overlaps) -> None:
    """Write the overlaps for both steps of each pair ±b."""
    mesh = overlaps.mesh
    steps = np.vstack([mesh.steps, -mesh.steps])
    with path.open('wb') as stream:
        stream.write(f'Overlaps from aiida-opfm\n{overlaps.num_bands} {len(mesh)} {len(steps)}\n'.encode())
        for point, kpoint in enumerate(mesh.kpoints):
            others = np.append(mesh.ahead[point], mesh.behind[point])
            shifts = np.rint(kpoint + steps / mesh.shape - mesh.kpoints[others]).astype(int)
            back = overlaps.matrices[mesh.behind[point], np.arange(len(mesh.steps))]
            lines = complex_lines(np.vstack([overlaps.matrices[point].swapaxes(1, 2), back.conj()]))
            for other, shift, block in zip(others, shifts, lines, strict=True):
                stream.write(f'{point + 1} {other + 1} {shift[0]} {shift[1]} {shift[2]}\n'.encode())
                stream.write(block)


def _header(numbers: NumberStream) -> list[int]:
    numbers.skip_line()
    bands, kpoints, neighbours = numbers.header(3)
    try:
        check_counts(kpoints, bands, neighbours=neighbours)
    except InputError as error:
        raise InputError(f'the header of {numbers.name}: {error}') from None
    return [bands, kpoints, neighbours]


def _link(header: Array, kpoints: list[list[float]], shape: Shape, name: str) -> tuple[int, int, list[int]]:
    """Return the two k-points of a block, counted from 0, and the step between them."""
    values = header.tolist()
    if all(value.is_integer() and abs(value) < 1e7 for value in values):
        start, end = int(values[0]) - 1, int(values[1]) - 1
        if 0 <= start < len(kpoints) and 0 <= end < len(kpoints):
            axes = zip(kpoints[end], values[2:], kpoints[start], shape, strict=True)
            step = [round((there + cell - here) * size) for there, cell, here, size in axes]
            if any(step):
                return start, end, step
    found = ' '.join(f'{value:g}' for value in values)
    raise InputError(f'{name} has `{found}` where two k-points and a lattice vector belong: the file is damaged')
