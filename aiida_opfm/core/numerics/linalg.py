"""Operations on stacks of small matrices."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import get_blas_funcs

Array = NDArray[Any]

_PIECE_BYTES = 250_000


def dagger(matrices: Array) -> Array:
    """Return the adjoint of each matrix."""
    return matrices.conj().swapaxes(-1, -2)


def polar(matrices: Array) -> Array:
    """Return the nearest (semi-)unitary matrix to each matrix: its Löwdin orthonormalisation."""
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return left @ right


def pieces(matrices: Array) -> list[slice]:
    """Cut a stack into runs small enough that the work on one stays in the processor's cache."""
    length = max(_PIECE_BYTES // matrices[0].nbytes, 1)
    return [slice(start, start + length) for start in range(0, len(matrices), length)]


def inner(left: Array, right: Array) -> float:
    """Return Re tr(left† right), summed over the stack."""
    return float(np.vdot(left, right).real)


def add_multiple(total: Array, factor: float, term: Array) -> Array:
    """Return ``total + factor * term`` with no temporary array. It may overwrite ``total``."""
    return get_blas_funcs('axpy', (total, term))(term.ravel(), total.ravel(), a=factor).reshape(total.shape)


def strongest_tree(strengths: Array) -> list[tuple[int, int]]:
    """Return the strongest links that join all rows of a square matrix, each from a row reached earlier, first 0."""
    reached = np.arange(len(strengths)) == 0
    best, source = strengths[0].copy(), np.zeros(len(strengths), dtype=int)
    links = []
    while not reached.all():
        end = int(np.where(reached, -np.inf, best).argmax())
        links.append((int(source[end]), end))
        reached[end] = True
        source[strengths[end] > best] = end
        best = np.maximum(best, strengths[end])
    return links


def random_semiunitary(rng: np.random.Generator, *shape: int) -> Array:
    """Return Haar-distributed matrices with orthonormal columns."""
    return polar(rng.normal(size=shape) + 1j * rng.normal(size=shape))
