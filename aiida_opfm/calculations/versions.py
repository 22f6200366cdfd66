"""Asking an AiiDA code for its version."""

import os
import shlex
from contextlib import suppress

from aiida import orm

from ..formats.versions import PATIENCE, Version, ask_here, parse_version, question, stated_version


def code_version(code: orm.AbstractCode, connect: bool = True) -> Version | None:
    """Return the version that a code names: when it is asked now, or else in its last job.

    :param connect: whether another computer may be contacted for this, which a daemon's worker must not wait for.
    """
    found = None
    if type(code) is orm.InstalledCode:
        path, computer = str(code.filepath_executable), code.computer
        script = '\n'.join([computer.get_prepend_text(), code.prepend_text, question(shlex.quote(path))])
        if computer.transport_type == 'core.local':
            found = ask_here(script, os.path.getmtime(path) if os.path.exists(path) else 0.0)
        elif connect:
            found = _ask_there(computer, script)
    return found or _of_last_job(code)


def _ask_there(computer: orm.Computer, script: str) -> Version | None:
    # pw.x leaves files where it has missed its input.
    command = f'd=$(mktemp -d) && cd "$d" && timeout {PATIENCE} bash -lc {shlex.quote(script)}; rm -r "$d"'
    with suppress(Exception), computer.get_transport() as transport:  # Each transport has errors of its own.
        return parse_version(stated_version(transport.exec_command_wait(command)[1]))
    return None


def _of_last_job(code: orm.AbstractCode) -> Version | None:
    query = orm.QueryBuilder().append(orm.AbstractCode, filters={'id': code.pk}, tag='code')
    query.append(orm.CalcJobNode, with_incoming='code', tag='job')
    stated = ['attributes.code_version', 'attributes.creator_version']
    query.append(orm.Dict, with_incoming='job', edge_filters={'label': 'output_parameters'}, project=stated)
    rows = query.order_by({'job': {'id': 'desc'}}).limit(10).all()
    return next((version for row in rows for text in row if (version := parse_version(text))), None)
