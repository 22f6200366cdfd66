"""Work that AiiDA is spared inside the test process, where its bookkeeping costs more than the small calculations.

None of it changes what is stored, checkpoints aside. The daemon, and each command that a test starts as a process, run
AiiDA as it is. So does every test with `--plain-aiida`.
"""

import functools
import itertools
from unittest import mock

from aiida.engine import Process
from aiida.storage.psql_dos.orm.querybuilder import joiner, main
from aiida.storage.psql_dos.orm.utils import ModelWrapper
from aiida.storage.sqlite_dos.backend import SqliteDosStorage
from disk_objectstore import Container
from sqlalchemy import inspect
from sqlalchemy.orm import aliased

#: More than any one query has of a table.
_ALIASES = 32


def install():
    """Patch AiiDA for good. A name that it no longer has is an error."""
    for owner, name, replacement in (
        # Only the daemon reads checkpoints, and one that cannot be written fails no run in the foreground.
        (Process, '_save_checkpoint', lambda _: None),
        (main, 'aliased', _reused_alias),
        (joiner, 'aliased', _reused_alias),
        # The original reads the row again after each commit, to see whether it has a PK.
        (ModelWrapper, 'is_saved', lambda wrapper: inspect(wrapper._model).has_identity),
        # The repository's index stays open, where AiiDA opens it anew for each file.
        (SqliteDosStorage, 'get_container', functools.cache(SqliteDosStorage.get_container)),
        (Container, '__exit__', lambda *_: None),
    ):
        mock.patch.object(owner, name, replacement).start()


def _reused_alias(table, **options):
    """Return an alias of a table from a stock. Making one takes longer than running the query."""
    return next(_stock(table)) if isinstance(table, type) and not options else aliased(table, **options)


@functools.cache
def _stock(table):
    return itertools.cycle([aliased(table) for _ in range(_ALIASES)])
