"""The runner of a work chain in the foreground, which spends as little time between the steps as AiiDA allows."""

import asyncio
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import plumpy
import psutil
from aiida import orm
from aiida.engine import JobManager, Runner
from aiida.schedulers.datastructures import JobInfo, JobState

#: How often a work chain looks whether its step has ended, and a local job whether its process has.
POLL_SECONDS, _PROCESS_SECONDS = 0.2, 0.05


class ForegroundRunner(Runner):
    """It writes no checkpoints: nothing would read them, since `launch PK` goes on from the finished steps."""

    def __init__(self) -> None:
        super().__init__(poll_interval=POLL_SECONDS, persister=_NoCheckpoints())
        self._jobs = _LocalJobs(self.transport)

    @property
    def is_daemon_runner(self) -> bool:
        """True, so that a calcfunction leaves the signal handlers alone, as it does in the daemon."""
        return True

    @property
    def job_manager(self) -> JobManager:
        """What tells a job when it has ended."""
        return self._jobs


class _NoCheckpoints(plumpy.InMemoryPersister):
    def save_checkpoint(self, process: Any, tag: str | None = None) -> None:
        """Save nothing."""


class _LocalJobs(JobManager):
    """Watches the process of a job on this machine. Asking the scheduler costs 50 ms each time, and comes late."""

    def __init__(self, transport_queue: Any) -> None:
        super().__init__(transport_queue)
        self._loop, self._running = transport_queue.loop, set[Hashable]()

    @contextmanager
    def request_job_info_update(self, authinfo: orm.AuthInfo, job_id: Hashable) -> Iterator[asyncio.Future]:
        """Yield a future for the next state of a job, which is ``None`` at its end."""
        if (authinfo.computer.transport_type, authinfo.computer.scheduler_type) != ('core.local', 'core.direct'):
            with super().request_job_info_update(authinfo, job_id) as request:
                yield request
            return
        request = self._loop.create_task(self._next_state(job_id))
        try:
            yield request
        finally:
            request.cancel()

    async def _next_state(self, job_id: Hashable) -> JobInfo | None:
        if job_id not in self._running:
            self._running.add(job_id)
            return JobInfo({'job_id': job_id, 'job_state': JobState.RUNNING})
        try:
            process = psutil.Process(int(str(job_id)))
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                await asyncio.sleep(_PROCESS_SECONDS)
        except psutil.NoSuchProcess:
            pass
        self._running.remove(job_id)
        return None
