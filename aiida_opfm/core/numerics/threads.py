"""How many cores the optimiser uses."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import ParamSpec, TypeVar

from threadpoolctl import threadpool_limits

from ..errors import InputError

THREADS_VARIABLE = 'AIIDA_OPFM_THREADS'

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
