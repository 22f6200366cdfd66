"""How many cores the heavy steps use. No result depends on that, beyond its rounding."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np
from threadpoolctl import threadpool_limits

from ..errors import InputError
from .linalg import Array

THREADS_VARIABLE = 'AIIDA_OPFM_THREADS'
#: Matrices with fewer rows than this are not worth a thread.
_LARGE = 40

_P = ParamSpec('_P')
_T = TypeVar('_T')
_R = TypeVar('_R')


def thread_count() -> int:
    """Return the number of threads that the user asked for. The default is one, as daemon workers share a machine."""
    text = os.environ.get(THREADS_VARIABLE, '').strip() or '1'
    if not text.isdecimal() or int(text) < 1:
        raise InputError(f'{THREADS_VARIABLE} must be a whole number, 1 or more, not `{text}`')
    return int(text)


def serial_blas(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run ``function`` with one BLAS thread: its matrices are too small to gain from more."""

    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with threadpool_limits(1):
            return function(*args, **kwargs)

    return wrapper


def in_parts(function: Callable[[Array], _T], stack: Array, rows: int) -> _T:
    """Return ``function(stack)``, an array or a tuple of them, with a part of the first axis on each thread.

    :param rows: those of the matrices that the function works on.
    """
    count = min(thread_count(), len(stack)) if rows >= _LARGE else 1
    if count < 2:
        return function(stack)
    with ThreadPoolExecutor(count) as pool:
        parts: list[Any] = list(pool.map(function, np.array_split(stack, count)))
    if isinstance(parts[0], tuple):
        return cast(_T, tuple(map(np.concatenate, zip(*parts, strict=True))))
    return cast(_T, np.concatenate(parts))


def run_chains(chains: Sequence[Sequence[Callable[[_T], _T]]], starts: Sequence[_T]) -> list[_T]:
    """Pass each of the ``starts`` through its chain of steps, on as many threads as the user asked for.

    The chains take turns step by step, so that no thread is left with a whole chain at the end.
    """
    values = list(starts)
    if thread_count() == 1:
        for place, steps in enumerate(chains):
            for step in steps:
                values[place] = step(values[place])
        return values
    pool, left = ThreadPoolExecutor(thread_count()), [iter(steps) for steps in chains]
    try:
        running = {pool.submit(next(steps), values[place]): place for place, steps in enumerate(left)}
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                place = running.pop(future)
                values[place] = future.result()
                if following := next(left[place], None):
                    running[pool.submit(following, values[place])] = place
        return values
    finally:
        pool.shutdown(cancel_futures=True)
