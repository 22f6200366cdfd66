"""Running a work chain in this process."""

from collections.abc import Callable

from aiida import orm
from aiida.engine import ProcessBuilder, ProcessState
from aiida.manage import get_manager
from plumpy import KilledError


def run_here(builder: ProcessBuilder, watch: Callable[[orm.ProcessNode], None] = lambda _: None) -> orm.ProcessNode:
    """Run a work chain in this process, calling ``watch`` every second. An interrupt ends its jobs too."""
    # The asynchronous transports ask for AiiDA's global runner. Made on demand, it would wait for the daemon's broker.
    get_manager().get_runner(communicator=None)
    runner = get_manager().create_runner(communicator=None, poll_interval=0.2)
    process = runner.instantiate_process(builder)

    def tick() -> None:
        if not process.has_terminated():
            watch(process.node)
            runner.loop.call_later(1, tick)

    runner.loop.call_later(1, tick)
    try:
        runner.run(process)
    except KilledError:
        _kill_descendants(process.node)
    return process.node


def _kill_descendants(node: orm.ProcessNode) -> None:
    """End the steps of a killed work chain. With no broker to pass the message on, AiiDA leaves them running."""
    for child in node.called_descendants:
        if not child.is_terminated:
            if isinstance(child, orm.CalcJobNode) and (job := child.get_job_id()) and child.computer:
                scheduler = child.computer.get_scheduler()
                with child.get_transport() as transport:
                    scheduler.set_transport(transport)
                    scheduler.kill_job(job)
            child.set_process_state(ProcessState.KILLED)
            child.seal()
