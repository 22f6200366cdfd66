"""Signs of life in a long loop over k-points."""

import logging
import time

_LOGGER = logging.getLogger('aiida_opfm')
_INTERVAL = 5.0


class Counter:
    """Logs, now and then, how many of ``total`` k-points are done."""

    def __init__(self, subject: str, total: int) -> None:
        self.subject, self.total, self.done = subject, total, 0
        self.started = self.shown = time.monotonic()

    def advance(self) -> None:
        """Count one k-point, and log a line if one is due."""
        self.done += 1
        if (now := time.monotonic()) - self.shown >= _INTERVAL:
            self.shown, left = now, (now - self.started) * (self.total / self.done - 1)
            _LOGGER.info('  %s: k-point %d of %d, about %.0f s left', self.subject, self.done, self.total, left)
