"""Faults for a daemon that has this folder on its path. Files in the folder `OPFM_TEST_FLAGS` steer them."""

import importlib
import os
import sys
import time
from pathlib import Path

FLAGS = Path(os.environ['OPFM_TEST_FLAGS'])


def hold_the_first_search():
    """The first search makes the file `searching`, and waits to be killed."""
    module = importlib.import_module('aiida_opfm.core.opfm.search')
    search = module.search

    def held(*arguments):
        (FLAGS / 'searching').touch()
        time.sleep(600)
        return search(*arguments)

    if not (FLAGS / 'searching').exists():
        module.search = held


def overlook_one_death():
    """Given the file `overlook`, the broker finds all workers alive once, and deletes it."""
    from aiida.brokers.zeromq.server import ZeromqBrokerServer

    probe = ZeromqBrokerServer._probe_workers

    def probe_too_soon(server):
        if (FLAGS / 'overlook').exists():
            (FLAGS / 'overlook').unlink()
        else:
            probe(server)

    ZeromqBrokerServer._probe_workers = probe_too_soon


if 'worker' in sys.orig_argv:
    hold_the_first_search()
elif 'broker' in sys.orig_argv:
    overlook_one_death()
