"""Running a work chain in this process."""

import asyncio
import signal
import socket
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType

import psutil
from aiida import orm
from aiida.engine import Process, ProcessBuilder, ProcessState
from aiida.manage import get_manager

from .runner import POLL_SECONDS, ForegroundRunner

#: The layers that compute for a long time and never touch the database, so that they can be left at any point.
_COMPUTING = ('aiida_opfm.core.', 'aiida_opfm.models.')
_UNWIND_SECONDS = 10.0
#: The extra of a run that names the machine and the process that it runs in.
_OWNER = 'opfm_foreground'


def run_here(builder: ProcessBuilder, watch: Callable[[orm.ProcessNode], None] = lambda _: None) -> orm.ProcessNode:
    """Run a work chain in this process, calling ``watch`` every second. An interrupt ends its jobs too."""
    # The asynchronous transports ask for AiiDA's global runner. Made on demand, it would wait for the daemon's broker.
    get_manager().get_runner(communicator=None)
    runner = ForegroundRunner()

    def tick() -> None:
        if not process.has_terminated():
            watch(process.node)
            runner.loop.call_later(1, tick)

    with _cancelling_on_interrupt(runner.loop) as cancelled:
        process = runner.instantiate_process(builder)
        own = psutil.Process()
        process.node.base.extras.set(_OWNER, [socket.gethostname(), own.pid, own.create_time()])
        runner.loop.call_later(1, tick)
        try:
            process.execute()
        except asyncio.CancelledError:
            if cancelled:
                runner.run_until_complete(runner.loop.create_task(asyncio.wait(cancelled, timeout=_UNWIND_SECONDS)))
            _kill(process)
    process.node.base.extras.delete(_OWNER)
    return process.node


def close_if_abandoned(run: orm.ProcessNode) -> None:
    """Mark a run as killed whose process on this machine has gone with no time to do so, as at a power cut."""
    host, pid, started = run.base.extras.get(_OWNER, (None, 0, 0))
    if run.is_terminated or host != socket.gethostname():
        return
    with suppress(psutil.NoSuchProcess):
        owner = psutil.Process(pid)
        if abs(owner.create_time() - started) < 2 and owner.status() != psutil.STATUS_ZOMBIE:
            return
    _mark_killed([step for step in (*run.called_descendants, run) if not step.is_terminated])


@contextmanager
def _cancelling_on_interrupt(loop: asyncio.AbstractEventLoop) -> Iterator[set[asyncio.Task]]:
    """Have SIGINT and SIGTERM cancel the tasks of the loop, and yield the set that will then hold them.

    AiiDA's own handlers use the database, which fails and leaves the run hanging if the signal comes during a commit.
    This one leaves the work to the loop. A computation would keep the loop waiting, so that is broken off. One may also
    start before the loop has its turn, so an alarm repeats the signal until then.
    """
    cancelled: set[asyncio.Task] = set()
    armed = True

    def disarm() -> None:
        nonlocal armed
        armed = False
        signal.setitimer(signal.ITIMER_REAL, 0)

    def cancel() -> None:
        if armed:
            disarm()
            cancelled.update(asyncio.all_tasks(loop))
            for task in cancelled:
                task.cancel()

    def handle(_: int, frame: FrameType | None) -> None:
        if armed:
            signal.setitimer(signal.ITIMER_REAL, POLL_SECONDS)
            loop.call_soon_threadsafe(cancel)
            if loop.is_running() and _is_computing(frame):
                raise asyncio.CancelledError

    previous = {number: signal.signal(number, handle) for number in (signal.SIGALRM, signal.SIGINT, signal.SIGTERM)}
    try:
        yield cancelled
    finally:
        disarm()
        for number, handler in previous.items():
            signal.signal(number, handler)


def _is_computing(frame: FrameType | None) -> bool:
    modules = (caller.f_globals.get('__name__', '') for caller, _ in traceback.walk_stack(frame))
    return any(module.startswith(_COMPUTING) for module in modules)


def _kill(process: Process) -> None:
    """End a work chain and its steps. With no broker to pass the message on, AiiDA would leave these running."""
    steps = [step for step in process.node.called_descendants if not step.is_terminated]
    for step in steps:
        if isinstance(step, orm.CalcJobNode) and (job := step.get_job_id()) and step.computer:
            scheduler = step.computer.get_scheduler()
            with step.get_transport() as transport:
                scheduler.set_transport(transport)
                scheduler.kill_job(job)
    process.kill('the run was interrupted')
    process.future().exception()  # Unless it is fetched, asyncio prints it at the exit.
    _mark_killed(steps)


def _mark_killed(steps: list[orm.ProcessNode]) -> None:
    for step in steps:
        step.set_process_state(ProcessState.KILLED)
        step.seal()
