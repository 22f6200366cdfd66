"""What every command shares: its two output streams, its errors and its exit status."""

import contextlib
import json
import logging
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import click
from aiida.cmdline.groups.verdi import VerdiCommand

from .heartbeat import heartbeat

#: The reports of our work chains, less the routine ones of AiiDA's restart loop.
_OUR_REPORTS = re.compile(
    r'\[\d+\|(?:Opfm|Localize|BlochStates|Model|SocCheck|Phase|RealSpace|WannierFunctions|Wannier90Restart)WorkChain'
    r'\|(?!run_process|results|inspect_process)\w+\]: '
)
_MOMENT = re.compile(r'(\w+=)?[-+\d.,*]*\d[-+\d.,*]*')
_LOGGER = logging.getLogger('aiida_opfm')
#: The keys that only a stored run fills.
NO_RUN: dict[str, Any] = dict.fromkeys(('pk', 'uuid', 'label', 'state', 'same_as'))


@dataclass(frozen=True)
class Answer:
    """What a command prints, as JSON or as text, and the status with which it exits."""

    data: Any
    text: str
    status: int = 0

    @classmethod
    def of_run(cls, row: Mapping[str, Any], footer: str = '') -> 'Answer':
        """Return the answer for the summary of one run."""
        from .text import report

        return cls(NO_RUN | dict(row), report(row) + footer, int(row['status'] != 'localized'))


class Command(VerdiCommand):
    """A command whose function returns an `Answer`. Whatever else it or AiiDA prints goes to standard error."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.params.append(click.Option(['--json', 'as_json'], is_flag=True, help='Print the result as JSON.'))

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Join the numbers after ``--mesh`` and ``--moments``, as click has no options of varying length."""
        joined: list[str] = []
        for word in (part for arg in args for part in (arg.split('=', 1) if arg.startswith('--mesh=') else [arg])):
            option = joined[-2] if len(joined) > 1 else None
            is_size = option == '--mesh' and word.isdecimal() and len(re.findall(r'\d+', joined[-1])) < 3
            if is_size or (option == '--moments' and _MOMENT.fullmatch(word)):
                joined[-1] += f' {word}'
            else:
                joined.append(word)
        return super().parse_args(ctx, joined)

    def invoke(self, ctx: click.Context) -> None:
        """Run the function, print its answer and exit."""
        from ..core.errors import InputError

        as_json = ctx.meta['as_json'] = ctx.params.pop('as_json')
        handler = logging.StreamHandler(sys.stderr)
        _LOGGER.addHandler(handler)
        _LOGGER.setLevel(logging.INFO)
        _LOGGER.propagate = False  # The daemon's client gives the root logger a handler, which would repeat each line.
        try:
            with contextlib.redirect_stdout(sys.stderr), heartbeat():
                answer = super().invoke(ctx)
        except InputError as error:
            from ..core.summary import summarize_failure

            click.echo(f'Error: {error}', err=True)
            answer = Answer(NO_RUN | summarize_failure(str(error)), '', 2)
        finally:
            _LOGGER.removeHandler(handler)
            _LOGGER.propagate = True
        if as_json or answer.text:
            click.echo(json.dumps(answer.data, indent=2) if as_json else answer.text)
        ctx.exit(answer.status)


def load_storage() -> None:
    """Open the profile. Unless ``-v`` asks for AiiDA's own messages, only ours and its errors are shown."""
    from aiida.common import ConfigurationError, log
    from aiida.common.exceptions import UnreachableStorage
    from aiida.manage import get_config, get_manager

    from ..core.errors import InputError

    manager, name = get_manager(), click.get_current_context().meta.get('profile')
    if not (name or manager.get_profile() or get_config(create=True).default_profile_name):
        raise InputError(
            'there is no AiiDA profile: run `aiida-opfm setup`. `model`, `optimize` and `surface` also take --no-store'
        )
    try:
        manager.load_profile(name)
        manager.get_profile_storage()
    except (ConfigurationError, UnreachableStorage) as error:
        raise InputError(f'the profile cannot be opened: {error}') from error
    if log.CLI_LOG_LEVEL is None:
        for handler in log.AIIDA_LOGGER.handlers:
            if handler.name == 'cli':
                handler.addFilter(_relay)


def load_node(identifier: str, expected: str = 'node') -> Any:
    """Return the node with this PK, UUID or label. Of several runs with one label, the newest with results."""
    from aiida import orm
    from aiida.cmdline.params.types import NodeParamType

    from ..analysis.queries import has_results, newest_run
    from ..core.errors import InputError

    try:
        return NodeParamType().convert(identifier, None, None)
    except (click.BadParameter, OverflowError, ValueError):
        namesakes = orm.QueryBuilder().append(orm.Node, filters={'label': identifier}, project='id').all(flat=True)
    if run := newest_run(namesakes):
        others = ', '.join(map(str, sorted(set(namesakes) - {run.pk})[-10:]))
        _LOGGER.info(
            'Taking run %s, the newest of this label%s. The others are %s.',
            run.pk,
            ' that has results' * has_results(run),
            others,
        )
        return run
    if len(namesakes) > 1:
        raise InputError(f'several nodes have the label `{identifier}`: use one of the PKs {sorted(namesakes)[-10:]}')
    raise InputError(f'there is no {expected} `{identifier}`: `aiida-opfm list` shows the runs')


def _relay(record: logging.LogRecord) -> bool:
    message = record.getMessage()
    if match := _OUR_REPORTS.match(message):
        _LOGGER.info('%s', message[match.end() :])
    elif record.levelno >= logging.ERROR and '.parser' not in record.name:
        _LOGGER.info('%s', message.partition('\n')[0])
    return False
