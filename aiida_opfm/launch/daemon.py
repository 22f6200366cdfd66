"""Handing a work chain to AiiDA's daemon."""

import concurrent.futures
import contextlib
import logging

from aiida import orm
from aiida.brokers import ZeromqBroker
from aiida.common import ConfigurationError
from aiida.engine import ProcessBuilder, ProcessState, submit
from aiida.engine.daemon.client import DaemonException, DaemonTimeoutException, get_daemon_client
from aiida.manage import get_manager
from aiida.tools import delete_nodes
from plumpy.process_comms import create_continue_body

from ..core.errors import InputError

LOGGER = logging.getLogger('aiida_opfm')

_TRIES, _RECEIPT_SECONDS = 3, 30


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
    for _ in range(_TRIES):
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
