"""Operations on stacks of small matrices."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_PIECE_BYTES = 250_000
#: No SVD is needed for singular values down to this: in `lowdin` as a share of the largest, else as it stands.
_LEAST_SINGULAR = 0.1


def dagger(matrices: Array) -> Array:
    """Return the adjoint of each matrix."""
    return matrices.conj().swapaxes(-1, -2)


def polar(matrices: Array) -> Array:
    """Return the nearest (semi-)unitary matrix to each matrix: its Löwdin orthonormalisation."""
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return left @ right


def least_eigenvalue(matrices: Array) -> float:
    """Return the least eigenvalue in a stack of Hermitian matrices.

    Most pieces have none below the least so far, and a Cholesky factor shows that at a tenth of the cost.
    """
    first, *others = pieces(matrices)
    least = float(np.linalg.eigvalsh(matrices[first]).min())
    for piece in others:
        try:
            np.linalg.cholesky(matrices[piece] - least * np.eye(matrices.shape[-1]))
        except np.linalg.LinAlgError:
            least = min(least, float(np.linalg.eigvalsh(matrices[piece]).min()))
    return least


def polar_and_least(matrices: Array) -> tuple[Array, float]:
    """Return `polar` of a stack of square matrices, and their least singular value, at a quarter of an SVD's cost."""
    double = matrices.astype(complex, copy=False)
    square = least_eigenvalue(double @ dagger(double))
    if square > _LEAST_SINGULAR**2:
        return lowdin(matrices, math.sqrt(square)), math.sqrt(square)
    left, singular, right = np.linalg.svd(double)  # Squaring has lost digits.
    return (left @ right).astype(matrices.dtype), float(singular.min())


def in_double_precision(unitary: Array) -> Array:
    """Return matrices that are unitary in single precision as such in double, by one Newton-Schulz step."""
    result = unitary.astype(complex, order='C')
    for piece in pieces(result):
        result[piece] = 1.5 * result[piece] - (0.5 * result[piece]) @ (dagger(result[piece]) @ result[piece])
    return result


def lowdin(matrices: Array, least: float | None = None) -> Array:
    """Return `polar` of a stack of square matrices, by products alone where a matrix is far from singular.

    Each Newton-Schulz step is scaled to map the singular values from [low, 1] onto as short an interval as it can.

    :param least: the least singular value that most matrices are expected to have. A larger one takes fewer steps.
    """
    result = np.empty(matrices.shape, dtype=matrices.dtype)
    identity = np.eye(matrices.shape[-1], dtype=matrices.real.dtype)
    precision = float(np.finfo(identity.dtype).eps)
    for piece in pieces(matrices):
        gram = matrices[piece] @ dagger(matrices[piece])
        bound = np.maximum(abs(gram).sum(axis=2).max(axis=1), precision)[:, None, None]
        unitary = matrices[piece] * bound**-0.5
        low = _LEAST_SINGULAR if least is None else min(least / math.sqrt(bound.max()), 0.99)
        gram *= 1 / bound
        while 1 - low > precision:
            scale = math.sqrt(3 / (1 + low + low**2))
            unitary = (1.5 * scale * identity - 0.5 * scale**3 * gram) @ unitary
            gram = unitary @ dagger(unitary)
            low = scale * low * (3 - (scale * low) ** 2) / 2
        unfinished = abs(gram - identity).max(axis=(1, 2)) > 10 * precision
        unitary[unfinished] = polar(matrices[piece][unfinished])
        result[piece] = unitary
    return result


def pieces(matrices: Array) -> list[slice]:
    """Cut a stack into runs small enough that the work on one stays in the processor's cache."""
    length = max(_PIECE_BYTES // matrices[0].nbytes, 1)
    return [slice(start, start + length) for start in range(0, len(matrices), length)]


def inner(left: Array, right: Array) -> float:
    """Return Re tr(left† right), summed over the stack."""
    return float(np.vdot(left, right).real)


def add_multiple(total: Array, factor: float, term: Array) -> Array:
    """Return ``total + factor * term``, in pieces that stay in the cache. It may overwrite ``total``."""
    flat, terms = total.ravel(), term.ravel()
    for piece in pieces(flat):
        flat[piece] += factor * terms[piece]
    return flat.reshape(total.shape)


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
