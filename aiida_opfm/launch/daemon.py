"""Handing a work chain to AiiDA's daemon."""

import concurrent.futures
import contextlib
import logging
import time

from aiida import orm
from aiida.brokers import ZeromqBroker
from aiida.common import ConfigurationError
from aiida.engine import ProcessBuilder, ProcessState, submit
from aiida.engine.daemon.client import DaemonClient, DaemonException, DaemonTimeoutException, get_daemon_client
from aiida.manage import get_manager
from aiida.tools import delete_nodes
from plumpy.process_comms import create_continue_body

from ..core.errors import InputError
from . import requeue

LOGGER = logging.getLogger('aiida_opfm')

#: How long to wait for one receipt, and in all for a daemon that is starting on a busy machine.
_RECEIPT_SECONDS, _START_SECONDS = 30, 90


def ensure_daemon() -> None:
    """Start AiiDA's daemon for the current profile, unless it runs."""
    profile = get_manager().get_profile()
    if profile is None or not profile.process_control_backend:
        raise InputError('this profile has no broker, and so no daemon: add one with `verdi profile configure-broker`')
    client = get_daemon_client()
    try:
        client.get_status()
    except DaemonTimeoutException:
        return
    except DaemonException:
        LOGGER.info('starting the daemon; `verdi daemon stop` ends it')
        try:
            client.start_daemon(timeout=60)
        except (DaemonException, ConfigurationError) as error:
            raise InputError(f'the daemon did not start ({error}): see `verdi status`') from error
    if profile.process_control_backend == 'core.zeromq':
        _watch_workers(client)


def _watch_workers(client: DaemonClient) -> None:
    """Have the daemon's supervisor call `requeue.after_spawn` whenever it replaces a worker."""
    options = {'hooks.after_spawn': f'{requeue.__name__}.after_spawn,true'}  # With `true`, it ignores an exception.
    command = {'command': 'set', 'properties': {'name': client.daemon_name, 'options': options, 'waiting': True}}
    deadline = time.monotonic() + _START_SECONDS
    with contextlib.suppress(DaemonException):  # The runs do not need it, and the next submission tries again.
        # The supervisor refuses changes while it starts its processes, or looks after them.
        while 'already running' in client.call_client(command).get('reason', '') and time.monotonic() < deadline:
            time.sleep(0.1)


def submit_to_daemon(builder: ProcessBuilder) -> orm.ProcessNode:
    """Submit a work chain, starting the daemon if need be. When this returns, the broker has the task.

    A ZeroMQ broker gets a new address whenever the daemon restarts. AiiDA's `submit` goes on writing to the old one,
    and the run never starts. So each task gets a connection of its own, and waits for the broker's receipt.
    """
    ensure_daemon()
    manager = get_manager()
    profile = manager.get_profile()
    if profile is None or profile.process_control_backend != 'core.zeromq':
        return submit(builder)
    process = manager.create_runner(communicator=None).instantiate_process(builder)
    manager.get_persister().save_checkpoint(process)
    process.close()
    deadline = time.monotonic() + _START_SECONDS
    while time.monotonic() < deadline:
        with (
            contextlib.suppress(ConnectionError, TimeoutError, concurrent.futures.TimeoutError),
            ZeromqBroker(profile) as broker,
        ):
            receipt = broker.get_communicator().task_send(create_continue_body(process.pid))
            receipt.result(_RECEIPT_SECONDS)  # type: ignore[union-attr]
            return process.node
        if process.node.process_state != ProcessState.CREATED:  # Only the receipt was lost.
            return process.node
        ensure_daemon()
    delete_nodes([process.node.pk], dry_run=False)
    raise InputError("the daemon's broker does not answer: run `verdi daemon restart`, and repeat the command")
