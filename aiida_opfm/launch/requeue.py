"""Making sure that the runs of a dead worker go to another.

When a client leaves, AiiDA's ZeroMQ broker pings each worker, and queues the tasks of those again that it cannot reach.
On a busy machine the ping can come before ZeroMQ has dropped the dead worker's connection. The broker then takes the
worker for alive, and its runs wait until some other client leaves. So one comes and goes after each death.

The daemon's supervisor, circus, imports this module and calls `after_spawn`. It must be quick to import.
"""

import contextlib
import threading
from typing import Any

from aiida.brokers import ZeromqBroker
from aiida.manage import get_manager

_DELAYS, _ANSWER_SECONDS = (2.0, 20.0), 30.0


def after_spawn(**_: Any) -> bool:
    """Visit the broker soon after a worker has been replaced, and once more in case that was still too soon."""
    for delay in _DELAYS:
        timer = threading.Timer(delay, _visit_broker)
        timer.daemon = True
        timer.start()
    return True  # Otherwise circus ends the new worker.


def _visit_broker() -> None:
    profile = get_manager().get_profile()
    if profile is not None:
        with contextlib.suppress(Exception), ZeromqBroker(profile) as broker:  # The daemon may be stopping.
            # The broker's answer, that it knows nobody of this name, shows that the connection was made.
            broker.get_communicator().rpc_send('aiida-opfm-requeue', None).exception(_ANSWER_SECONDS)
