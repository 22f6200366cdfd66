"""Many structures on the daemon, a few at a time."""

import fcntl
import logging
import math
import signal
import threading
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ProcessState, run_get_node, workfunction
from aiida.manage import get_config
from aiida.tools import delete_nodes

from ..calculations.method import remarks_node, summarize_run
from ..core.errors import InputError
from ..core.verdict import Status, Verdict
from ..data.nodes import SummaryData
from ..data.structures import load_structure
from ..workflows.protocols.recipe import Recipe
from ..workflows.wannierize import OpfmWorkChain
from .builders import describe_builder, settings_of
from .daemon import ensure_daemon, submit_to_daemon
from .entries import Entry, entries_of
from .twins import Originals, twin

LOGGER = logging.getLogger('aiida_opfm')

#: What a screen sets unless its protocol does: nobody looks at each run, and the disk must last.
SCREEN_DEFAULTS = {'check_bands': True, 'clean_workdir': True, 'max_band_overlap': 1.0, 'model_metals': False}
_ACTIVE = [state.value for state in (ProcessState.CREATED, ProcessState.WAITING, ProcessState.RUNNING)]
_POLL_SECONDS, _REPORT_SECONDS, _PICKUP_SECONDS = 2.0, 60.0, 20.0
#: A line of progress names no more runs than this.
_NAMED = 8


@workfunction
def reject(facts: orm.Dict, structure: orm.StructureData | None = None) -> dict[str, SummaryData]:
    """Record why an entry of a screen could not be started, so that it is listed with the others."""
    return {'summary': summarize_run(facts, structure)}


def screen(
    source: str | Path | orm.Group,
    group: str,
    *,
    max_concurrent: int = 4,
    retry_failed: bool = False,
    overrides: Mapping[str, Any] | None = None,
    **choices: Any,
) -> orm.Group:
    """Run `OpfmWorkChain` on every structure, wait until all have ended, and return the group of the runs.

    It may be interrupted at any time. Called again, it goes on with the entries that have no run in the group.

    :param source: a folder of structure files, with its subfolders, or a group of structures.
    :param group: the label of the group that collects the runs.
    :param max_concurrent: the most work chains that are under way at once.
    :param retry_failed: go on with the entries whose status is ``failed``.
    :param choices: the other arguments of `OpfmWorkChain.get_builder_from_protocol`.
    """
    if max_concurrent < 1 or not group.strip():
        raise InputError('a screen needs a label for its group, and at least one run at a time')
    entries = entries_of(source)
    recipe = _recipe(max_concurrent, overrides, choices)
    ensure_daemon()
    results = orm.Group.collection.get_or_create(group)[0]
    with _exclusive(results):
        started, failed = _recover(results, retry_failed)
        waiting = [entry for entry in entries if entry.key not in started][::-1]
        launcher, shown, shown_at = _Launcher(recipe, results, failed), '', 0.0
        began = time.monotonic()
        while True:
            active = _runs(results, {'attributes.process_state': {'in': _ACTIVE}}, '*').all(flat=True)
            launcher.record_twins()
            if waiting and len(active) < max_concurrent:
                launcher.start(waiting.pop())
                continue
            counts = f'{len(waiting) + len(launcher.twins)} waiting'
            if (state := f'{[run.pk for run in active]} {counts}') != shown or time.time() > shown_at:
                ended = len(launcher.submitted - {run.pk for run in active})
                left = time_left(time.monotonic() - began, ended, len(active), len(waiting))
                LOGGER.info('%s, %s; %s%s', _running(active), counts, _tally(results), left)
                shown, shown_at = state, time.time() + _REPORT_SECONDS
                ensure_daemon()
            if not active and not launcher.twins:
                return results
            time.sleep(_POLL_SECONDS)


def describe_screen(
    source: str | Path | orm.Group, max_concurrent: int, overrides: Mapping[str, Any], **choices: Any
) -> Iterator[dict[str, Any]]:
    """Yield the ``label`` of each entry with the account of its run, or with the ``message`` that refuses it."""
    entries, recipe = entries_of(source), _recipe(max_concurrent, overrides, choices)
    for entry in entries:
        try:
            builder = recipe.builder(load_structure(entry.source), settings_of(entry.source))
            yield {'label': entry.label, 'warnings': list(builder.get('notes') or ()), **describe_builder(builder)}
        except InputError as error:
            yield {'label': entry.label, 'message': str(error).encode(errors='replace').decode()}


def _recipe(concurrent: int, overrides: Mapping[str, Any] | None, choices: Mapping[str, Any]) -> Recipe:
    own: dict[str, Any] = {'concurrent': concurrent, 'defaults': SCREEN_DEFAULTS, 'prefer_unfolding': True}
    return Recipe(OpfmWorkChain, overrides=overrides, **own, **choices)


def time_left(elapsed: float, ended: int, running: int, waiting: int) -> str:
    """Return how long a screen will take at its pace so far, once a run has ended. One under way is half done."""
    if not ended or not running:
        return ''
    minutes = elapsed / 60 * (waiting + running / 2) / (ended + running / 2)
    return f'; about {minutes / 60:.1f} h left' if minutes > 90 else f'; about {math.ceil(minutes)} min left'


def _mark(results: orm.Group) -> str:
    """Return how the description of each run starts. Unlike an extra, it is stored in one step with the node."""
    return f'opfm screen {results.uuid} entry '


class _Launcher:
    """Gives each entry its node in the group: a run, the record of another entry's run, or a refusal.

    :param failed: the UUID of the run that an entry is to continue, by its key.
    """

    def __init__(self, recipe: Recipe, results: orm.Group, failed: Mapping[str, str]) -> None:
        self.recipe, self.results, self.failed, self.originals = recipe, results, failed, Originals(results)
        #: The entries that wait for the run of the same crystal to end.
        self.twins: list[tuple[Entry, orm.StructureData, Any]] = []
        self.submitted: set[int | None] = set()

    def start(self, entry: Entry) -> None:
        """Start an entry's run, unless its crystal has one."""
        structure = None
        with _uninterrupted():
            try:
                structure = load_structure(entry.source)
                builder = self.recipe.builder(structure, settings_of(entry.source))
                original = self.originals.find(builder._inputs(prune=True))
            except Exception as error:  # Whatever one entry raises, the others go on.
                self._reject(entry, structure, str(error).encode(errors='replace').decode())
                return
            for note in builder.get('notes') or ():
                LOGGER.info('%s: %s', entry.label, note)
            if original is not None:
                LOGGER.info(
                    '%s: the same crystal as %s, and so not run again', entry.label, original.label or original.pk
                )
                self.twins.append((entry, structure, original))
                return
            builder['metadata'].update(self._metadata(entry))
            if entry.key in self.failed:
                builder['continues'] = orm.Str(self.failed[entry.key])
            run = submit_to_daemon(builder)
            self.results.add_nodes(run)
            self.originals.add(run)
            self.submitted.add(run.pk)

    def record_twins(self) -> None:
        """Give the entries their result whose crystal's run has ended."""
        for item in [item for item in self.twins if item[2].is_terminated]:
            entry, structure, original = item
            with _uninterrupted():
                if 'summary' in original.outputs:
                    inputs = {'summary': original.outputs.summary, 'structure': structure}
                    self.results.add_nodes(run_get_node(twin, inputs | {'metadata': self._metadata(entry)})[1])  # type: ignore[arg-type]
                else:
                    self._reject(entry, structure, f'run {original.pk}, of the same crystal, broke off')
            self.twins.remove(item)

    def _reject(self, entry: Entry, structure: orm.StructureData | None, message: str) -> None:
        LOGGER.info('%s: %s', entry.label, message)
        inputs = {'facts': remarks_node(Verdict(Status.FAILED, message)), 'structure': structure}
        self.results.add_nodes(run_get_node(reject, inputs | {'metadata': self._metadata(entry)})[1])  # type: ignore[arg-type]

    def _metadata(self, entry: Entry) -> dict[str, str]:
        return {'label': entry.label, 'description': _mark(self.results) + entry.key}


def _recover(results: orm.Group, retry_failed: bool) -> tuple[set[str], dict[str, str]]:
    """Mend what a killed screen may have left half done.

    :return: the keys of the entries that have a run, and by key the UUID of each failed run that is to be continued.
    """
    mark = _mark(results)
    marked = orm.QueryBuilder().append(
        orm.WorkflowNode, filters={'description': {'like': f'{mark}%'}}, project=['id', 'description']
    )
    keys = {pk: description.removeprefix(mark) for pk, description in marked.all()}
    for pk in keys.keys() - set(_runs(results, project='id').all(flat=True)):
        node = orm.load_node(pk)
        deadline = time.time() + _PICKUP_SECONDS
        while node.process_state == ProcessState.CREATED and time.time() < deadline:
            time.sleep(_POLL_SECONDS)
        if node.process_state == ProcessState.CREATED or not (
            node.is_terminated or isinstance(node, orm.WorkChainNode)
        ):
            delete_nodes([pk], dry_run=False)  # It never reached the daemon.
            del keys[pk]
        else:
            results.add_nodes(node)
    failed = {}
    if retry_failed:
        good = {pk for pk, status in _statuses(results) if status != Status.FAILED.value}
        for pk in set(_runs(results, {'attributes.process_state': {'!in': _ACTIVE}}, 'id').all(flat=True)) - good:
            if key := keys.pop(pk, None):
                node = orm.load_node(pk)
                node.description = ''
                results.remove_nodes(node)
                if isinstance(node, orm.WorkChainNode):
                    failed[key] = node.uuid
    return set(keys.values()), failed


def _runs(results: orm.Group, filters: dict[str, Any] | None = None, project: str | None = None) -> orm.QueryBuilder:
    query = orm.QueryBuilder().append(orm.Group, filters={'id': results.pk}, tag='group')
    return query.append(orm.WorkflowNode, with_group='group', filters=filters, project=project, tag='run')


def _statuses(results: orm.Group) -> list[list[Any]]:
    """Return the PK and the status of each run that has a summary."""
    return _runs(results, project='id').append(SummaryData, with_incoming='run', project='attributes.status').all()


def _running(runs: list[orm.WorkflowNode]) -> str:
    """Return how many runs are under way, and the name and the step of the first few."""
    names = []
    for run in sorted(runs, key=lambda run: run.ctime)[:_NAMED]:
        links = run.base.links.get_outgoing(orm.WorkChainNode).all()
        step = next((link.link_label for link in links if not link.node.is_terminated), None)  # type: ignore[attr-defined]
        names.append(f'{run.label or run.pk}: {step}' if step else str(run.label or run.pk))
    more = ', …' * (len(runs) > _NAMED)
    return f'{len(runs)} running' + (f' ({", ".join(names)}{more})' if runs else '')


def _tally(results: orm.Group) -> str:
    counts = Counter(status for _, status in _statuses(results))
    return ', '.join(f'{count} {status}' for status, count in counts.most_common()) or 'none has ended'


@contextmanager
def _exclusive(results: orm.Group) -> Iterator[None]:
    """Keep a second screen from filling the same group. The lock ends with the process, however that ends."""
    with (Path(get_config().dirpath) / f'opfm-screen-{results.uuid}.lock').open('w') as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f'another screen is filling the group {results.label}: wait for it, or stop it') from None
        yield


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off an interrupt until an entry has been both submitted and recorded."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    previous = [signal.signal(number, lambda number, _: received.append(number)) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, previous, strict=True):
            signal.signal(number, handler)
    if received:
        signal.raise_signal(received[0])
