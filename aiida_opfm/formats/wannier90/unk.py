"""The periodic parts of the Bloch states on a grid, as Wannier90 reads them for its plots."""

from pathlib import Path

import numpy as np
import scipy

from ...core.numerics.linalg import Array


def write_unk(folder: Path, number: int, miller: Array, coefficients: Array, shape: Array) -> None:
    """Write u(r) = Σ_G c(G) exp(i G·r) of one k-point, counted from 1, for coefficients (bands, components, G)."""
    suffix = 'NC' if coefficients.shape[1] == 2 else '1'
    with scipy.io.FortranFile(folder / f'UNK{number:05d}.{suffix}', 'w') as file:
        file.write_record(np.array([*shape, number, len(coefficients)], dtype='<i4'))
        for component in coefficients.reshape(-1, len(miller)):
            cube = np.zeros(shape, dtype=complex)
            cube[tuple((miller % shape).T)] = component
            file.write_record(scipy.fft.ifftn(cube, norm='forward').ravel(order='F'))
