"""Runs that hold only a summary, to query."""

from aiida import orm
from aiida.common import LinkType
from aiida.manage import get_manager
from sqlalchemy import event

from aiida_opfm.core.keys import KEYS
from aiida_opfm.data import SummaryData


def store_run(label, figures, state='finished'):
    run = orm.WorkChainNode(label=label)
    run.process_type = 'aiida.workflows:opfm.wannierize'
    run.set_process_state(state)
    run.store()
    if figures is not None:
        summary = SummaryData(dict.fromkeys(KEYS) | figures).store()
        summary.base.links.add_incoming(run, LinkType.RETURN, 'summary')
    return run


def count_queries(function):
    """Return how many SQL statements a call makes."""
    engine, statements = get_manager().get_profile_storage().get_session().get_bind(), []

    def record(_connection, _cursor, statement, *_):
        statements.append(statement)

    event.listen(engine, 'before_cursor_execute', record)
    try:
        function()
    finally:
        event.remove(engine, 'before_cursor_execute', record)
    return len(statements)
