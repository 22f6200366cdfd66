"""Many structures on the daemon, a few at a time."""

import fcntl
import hashlib
import logging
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
from ..formats.overrides import merged
from ..workflows.protocols.recipe import Recipe
from ..workflows.wannierize import OpfmWorkChain
from .builders import label_of
from .daemon import ensure_daemon, submit_to_daemon

LOGGER = logging.getLogger('aiida_opfm')

#: What a screen changes in a protocol: nobody looks at each run, and the disk must last.
SCREEN_DEFAULTS = {'check_bands': True, 'clean_workdir': True, 'max_band_overlap': 1.0, 'model_metals': False}
_ACTIVE = [state.value for state in (ProcessState.CREATED, ProcessState.WAITING, ProcessState.RUNNING)]
_POLL_SECONDS, _REPORT_SECONDS, _PICKUP_SECONDS = 1.0, 60.0, 20.0

Entry = Path | orm.Data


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

    :param source: a folder of structure files, or a group of structures.
    :param group: the label of the group that collects the runs.
    :param max_concurrent: the most work chains that are under way at once.
    :param retry_failed: run the entries again whose status is ``failed``.
    :param choices: the other arguments of `OpfmWorkChain.get_builder_from_protocol`.
    """
    if max_concurrent < 1 or not group.strip():
        raise InputError('a screen needs a label for its group, and at least one run at a time')
    entries = _entries(source)
    overrides = merged(SCREEN_DEFAULTS, overrides or {})
    recipe = Recipe(OpfmWorkChain, overrides=overrides, concurrent=max_concurrent, prefer_unfolding=True, **choices)
    ensure_daemon()
    results = orm.Group.collection.get_or_create(group)[0]
    with _exclusive(results):
        started = _recover(results, retry_failed)
        waiting = [(key, entry) for key, entry in entries.items() if key not in started][::-1]
        shown, shown_at = '', 0.0
        while True:
            active = _runs(results, {'attributes.process_state': {'in': _ACTIVE}}).count()
            if waiting and active < max_concurrent:
                _start(recipe, results, *waiting.pop())
                continue
            if (counts := f'{active} running, {len(waiting)} waiting') != shown or time.time() > shown_at:
                LOGGER.info('%s; %s', counts, _tally(results))
                shown, shown_at = counts, time.time() + _REPORT_SECONDS
                ensure_daemon()
            if not active:
                return results
            time.sleep(_POLL_SECONDS)


def _entries(source: str | Path | orm.Group) -> dict[str, Entry]:
    """Return the entries by a key that changes when a file does."""
    entries: dict[str, Entry] = {}
    if isinstance(source, orm.Group):
        structures = [node for node in source.nodes if isinstance(node, orm.StructureData | orm.CifData)]
        entries |= {node.uuid: node for node in sorted(structures, key=lambda node: node.ctime)}
    elif not Path(source).is_dir():
        raise InputError(f'{source} is neither a folder nor a group')
    else:
        for path in sorted(Path(source).iterdir()):
            if not path.is_dir() and not path.name.startswith('.'):
                try:
                    content = path.read_bytes() if path.is_file() else b''
                except OSError:
                    content = b''
                entries[hashlib.sha256(bytes(Path(path.name)) + b'/' + content).hexdigest()[:32]] = path
    if not entries:
        raise InputError(f'{source.label if isinstance(source, orm.Group) else source} holds no structures')
    return entries


def _mark(results: orm.Group) -> str:
    """Return how the description of each run starts. Unlike an extra, it is stored in one step with the node."""
    return f'opfm screen {results.uuid} entry '


def _start(recipe: Recipe, results: orm.Group, key: str, entry: Entry) -> None:
    metadata = {'label': label_of(entry), 'description': _mark(results) + key}
    structure = None
    with _uninterrupted():
        try:
            structure = load_structure(entry)
            builder = recipe.builder(structure)
        except Exception as error:  # Whatever one entry raises, the others go on.
            message = str(error).encode(errors='replace').decode()
            LOGGER.info('%s: %s', metadata['label'], message)
            remarks = remarks_node(Verdict(Status.FAILED, message))
            node = run_get_node(reject, facts=remarks, structure=structure, metadata=metadata)[1]  # type: ignore[arg-type]
        else:
            builder['metadata'].update(metadata)
            node = submit_to_daemon(builder)
        results.add_nodes(node)


def _recover(results: orm.Group, retry_failed: bool) -> set[str]:
    """Return the keys of the entries that have a run, after mending what a killed screen may have left half done."""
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
    if retry_failed:
        good = {pk for pk, status in _statuses(results) if status != Status.FAILED.value}
        for pk in set(_runs(results, {'attributes.process_state': {'!in': _ACTIVE}}, 'id').all(flat=True)) - good:
            if keys.pop(pk, None):
                node = orm.load_node(pk)
                node.description = ''
                results.remove_nodes(node)
    return set(keys.values())


def _runs(results: orm.Group, filters: dict[str, Any] | None = None, project: str | None = None) -> orm.QueryBuilder:
    query = orm.QueryBuilder().append(orm.Group, filters={'id': results.pk}, tag='group')
    return query.append(orm.WorkflowNode, with_group='group', filters=filters, project=project, tag='run')


def _statuses(results: orm.Group) -> list[list[Any]]:
    """Return the PK and the status of each run that has a summary."""
    return _runs(results, project='id').append(SummaryData, with_incoming='run', project='attributes.status').all()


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
