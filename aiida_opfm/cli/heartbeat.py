"""A line now and then while a command computes, and says nothing itself."""

import logging
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

_LOGGER = logging.getLogger('aiida_opfm')
#: The longest silence in seconds: at the start of an activity, and later in it.
_FIRST, _LATER = 4.0, 15.0
#: What the code of each part does. The first that is under way is named, so callees stand before their callers.
_ACTIVITIES = {
    'core.topology.theta': 'integrating θ',
    'core.gap.proof': 'proving the gap',
    'core.gap': 'searching the zone for the gap',
    'core.topology': 'computing the invariants',
    'core.phase': 'finding the symmetry and the phase',
    'core.surfaces': 'computing the surface',
    'core.fit': 'fitting the model',
    'core.opfm': 'searching for the projections',
    'core.entangled': 'disentangling the bands',
    'core.wannier': 'minimising the spread',
    'core': 'computing',
    'analysis.plots': 'drawing',
    'analysis.report': 'writing the report',
    'formats': 'reading or writing files',
}


@contextmanager
def heartbeat() -> Iterator[None]:
    """Name what the calling thread is busy with, whenever nothing has been logged for a while."""
    worker, done, started = threading.get_ident(), threading.Event(), time.monotonic()
    last_line = started

    def note_line(_: logging.LogRecord) -> bool:
        nonlocal last_line
        last_line = time.monotonic()
        return True

    def beat() -> None:
        shown = None
        while not done.wait(_FIRST / 4):
            activity = _activity(worker)
            if activity and time.monotonic() - last_line > (_LATER if activity == shown else _FIRST):
                _LOGGER.info('  %d:%02d  %s', *divmod(round(time.monotonic() - started), 60), activity)
                shown = activity

    thread = threading.Thread(target=beat, daemon=True)
    for handler in _LOGGER.handlers:
        handler.addFilter(note_line)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        for handler in _LOGGER.handlers:
            handler.removeFilter(note_line)


def _activity(thread: int) -> str | None:
    frames = traceback.walk_stack(sys._current_frames()[thread])
    modules = {frame.f_globals.get('__name__', '') + '.' for frame, _ in frames}
    under_way = (
        text for part, text in _ACTIVITIES.items() if any(one.startswith(f'aiida_opfm.{part}.') for one in modules)
    )
    return next(under_way, None)
