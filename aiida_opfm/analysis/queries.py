"""Finding runs by their figures. These queries read attributes in the database, and load no arrays."""

import itertools
import operator
from collections.abc import Iterable, Sequence
from typing import Any

from aiida import orm
from aiida.common import LinkType

from ..core.errors import InputError
from ..core.keys import KEYS, least_gap
from ..core.phase.classification import Phase
from ..core.verdict import Status
from ..data.nodes import SummaryData
from ..parsers.failures import root_cause

#: The entry of a screen whose crystal another entry has run.
_TWIN = 'aiida.workflows:opfm.twin'
PROCESS_TYPES = [*(f'aiida.workflows:opfm.{name}' for name in ('wannierize', 'localize', 'reject')), _TWIN]
#: Every key of a row: the run's own, and then those of its summary.
ROW_KEYS = ('pk', 'uuid', 'label', 'state', *KEYS, 'same_as')

_UNFINISHED = ['created', 'waiting', 'running']
_BROKEN = ['excepted', 'killed']
_EMPTY = dict.fromkeys(ROW_KEYS)


def find_runs(
    *,
    group: str | orm.Group | None = None,
    elements: Iterable[str] = (),
    status: str | None = None,
    topological: bool | None = None,
    z2: Sequence[int] | None = None,
    min_gap: float | None = None,
    max_gap: float | None = None,
    max_spread: float | None = None,
    max_band_error: float | None = None,
    max_model_error: float | None = None,
    phase: str | Iterable[str] | None = None,
    sort: str = 'pk',
    descending: bool = False,
    min_band_gap: float | None = None,
    magnetic: bool | None = None,
    magnetic_group: str | None = None,
    axion: bool | None = None,
) -> list[dict[str, Any]]:
    """Return the summaries of the runs that pass every filter, each with its ``pk``, ``uuid``, ``label``, ``state``.

    A run that is under way has no ``status``. A run whose figure is missing passes no filter on it, and sorts last.

    :param elements: all of these must be in the crystal.
    :param topological: whether some Z₂ index is 1, or all are 0.
    :param z2: the leading indices: ``[1]`` finds 2D and strong 3D topological insulators.
    :param min_gap: on ``minimum_gap`` in eV, or on ``direct_gap`` for a run that has no other; so is ``max_gap``.
    :param max_spread: on the final spread of the cell, in Å².
    :param max_band_error: on the mean error of the interpolated bands, in eV.
    :param max_model_error: on the error η of the model, in eV.
    :param phase: one phase, such as ``'strong'``, or several.
    :param min_band_gap: on ``band_gap`` in eV, which only a run with a model has.
    :param magnetic: whether the crystal has a ``magnetic_group``, such as ``'167.108'``.
    :param axion: whether a symmetry fixes a magnet's θ at π.
    """
    statuses = [one.value for one in Status]
    if status not in (None, *statuses):
        raise InputError(f'there is no status `{status}`: choose from {", ".join(statuses)}')
    if sort not in ROW_KEYS:
        raise InputError(f'there is no key `{sort}` to sort by: choose from {", ".join(ROW_KEYS)}')
    bounds = (
        ('band_gap', '>=', min_band_gap),
        ('omega_final', '<=', max_spread),
        ('band_error_mean', '<=', max_band_error),
        ('model_error', '<=', max_model_error),
    )
    tests: list[Any] = [{f'attributes.{key}': {sign: float(value)}} for key, sign, value in bounds if value is not None]
    tests += [{'attributes.elements': {'contains': [element]}} for element in elements]
    tests += [_least_gap(sign, value) for sign, value in (('>=', min_gap), ('<=', max_gap)) if value is not None]
    if phase:
        tests.append(_phase_among([phase] if isinstance(phase, str) else list(phase)))
    tests += [
        {f'attributes.{key}': value}
        for key, value in (('magnetic_group', magnetic_group), ('axion', axion))
        if value is not None
    ]
    if magnetic is not None:
        tests.append({'attributes.magnetic_group': {'of_type': 'string'}} if magnetic else _lacks('magnetic_group'))
    if z2:
        tests.append(_z2_starts_with(z2))
    if topological is not None:
        tests.append({'attributes.z2': {'contains': [1]}} if topological else _z2_among([[0], [0, 0, 0, 0]]))
    group = None if group is None else load_group(group)

    rows = []
    if not tests and status in (None, Status.FAILED.value):
        states = {'attributes.process_state': {'in': _BROKEN if status else _BROKEN + _UNFINISHED}}
        query = _runs(group, states, 'attributes.process_state', 'attributes.exception')
        rows += [_without_summary(*row) for row in query.all()]
    if status is not None:
        tests.append({'attributes.status': status})
    query = _runs(group, {'attributes.process_state': 'finished'}, 'process_type').append(
        SummaryData, with_incoming='run', filters={'and': tests} if tests else None, project='attributes'
    )
    for pk, uuid, label, kind, attributes in query.all():
        same_as = owning_run(orm.load_node(pk)).pk if kind == _TWIN else None
        rows.append(_row(pk, uuid, label, 'finished', attributes) | {'same_as': same_as})

    rows.sort(key=lambda row: row['pk'])
    value = least_gap if sort == 'minimum_gap' else operator.itemgetter(sort)
    known = sorted(
        (row for row in rows if value(row) is not None), key=lambda row: _sortable(value(row)), reverse=descending
    )
    return known + [row for row in rows if value(row) is None]


def load_group(group: str | orm.Group) -> orm.Group:
    """Return the group with this label or, failing that, this PK."""
    if isinstance(group, orm.Group):
        return group
    by_pk: list[dict[str, Any]] = [{'id': int(group)}] if group.isdecimal() and len(group) < 10 else []
    for filters in ({'label': group}, *by_pk):
        if found := orm.QueryBuilder().append(orm.Group, filters=filters).all(flat=True):
            return min(found, key=lambda one: one.type_string != 'core')
    raise InputError(f'there is no group `{group}`: see `verdi group list`')


def owning_run(node: orm.Node) -> orm.WorkflowNode:
    """Return the run itself, or the first run that has this node among its steps or its results.

    For the entry of a screen whose crystal was there twice, that is the run which computed it.
    """
    if node.process_type == _TWIN:
        node = node.inputs.summary  # type: ignore[attr-defined]
    process = node if isinstance(node, orm.ProcessNode) else None
    if process is None:
        returned = node.base.links.get_incoming(link_type=LinkType.RETURN).all_nodes()
        process = min(returned, key=lambda run: run.ctime, default=None)  # type: ignore[assignment]
    while process is not None and process.process_type not in PROCESS_TYPES:
        process = process.caller
    if not isinstance(process, orm.WorkflowNode):
        raise InputError(f'node {node.pk} is no run of aiida-opfm, and belongs to none: see `aiida-opfm list`')
    return process


def run_summary(node: orm.Node) -> dict[str, Any]:
    """Return the row that `find_runs` has for one run."""
    run = owning_run(node)
    if node.process_type == _TWIN:
        return run_summary(run) | {'pk': node.pk, 'uuid': node.uuid, 'label': node.label, 'same_as': run.pk}
    head = run.pk, run.uuid, run.label, run.base.attributes.get('process_state')
    if 'summary' not in run.outputs:
        return _without_summary(*head, run.exception)
    return _row(*head, run.outputs.summary.get_dict())


def has_results(run: orm.WorkflowNode) -> bool:
    """Return whether a run has functions, or has come to a verdict."""
    return 'wannier' in run.outputs or run_summary(run)['status'] not in (None, Status.FAILED.value)


def newest_run(pks: Iterable[int]) -> orm.WorkflowNode | None:
    """Return the newest run among some nodes that has results, or else their newest run."""
    nodes = (orm.load_node(pk) for pk in pks)
    runs: list[Any] = sorted((node for node in nodes if node.process_type in PROCESS_TYPES), key=lambda run: run.ctime)
    return next(filter(has_results, reversed(runs)), runs[-1] if runs else None)


def _sortable(value: Any) -> Any:
    """Return a value that can be compared with others of its key. Lists of nodes or planes go by their length."""
    return [len(value)] if isinstance(value, list) and any(isinstance(item, dict) for item in value) else value


def _least_gap(sign: str, bound: float) -> dict[str, Any]:
    """Return a filter on what `least_gap` gives."""
    test = {sign: float(bound)}
    return {'or': [{'attributes.minimum_gap': test}, {'and': [_lacks('minimum_gap'), {'attributes.direct_gap': test}]}]}


def _lacks(key: str) -> dict[str, Any]:
    """Return a filter on summaries in which a key is null, or which are older than it."""
    return {'or': [{'attributes': {'!has_key': key}}, {f'attributes.{key}': {'of_type': 'null'}}]}


def _phase_among(phases: list[str]) -> dict[str, Any]:
    known = [one.value for one in Phase]
    for phase in phases:
        if phase not in known:
            raise InputError(f'there is no phase `{phase}`: choose from {", ".join(known)}')
    return {'attributes.phase': {'in': phases}}


def _z2_starts_with(leading: Sequence[int]) -> dict[str, Any]:
    if len(leading) > 4 or not set(leading) <= {0, 1}:
        raise InputError(f'{list(leading)} are no Z₂ indices: give up to four, each 0 or 1')
    every = [list(indices) for count in (1, 4) for indices in itertools.product((0, 1), repeat=count)]
    return _z2_among([indices for indices in every if indices[: len(leading)] == list(leading)])


def _z2_among(choices: list[list[int]]) -> dict[str, Any]:
    """Return a filter on whole lists, as SQLite has none on their elements."""
    return {'or': [{'attributes.z2': {'==': indices}} for indices in choices]}


def _runs(group: orm.Group | None, filters: dict[str, Any], *extra: str) -> orm.QueryBuilder:
    query, link = orm.QueryBuilder(), {}
    if group is not None:
        query.append(orm.Group, filters={'id': group.pk}, tag='group')
        link = {'with_group': 'group'}
    filters = {'process_type': {'in': PROCESS_TYPES}, **filters}
    return query.append(orm.WorkflowNode, filters=filters, project=['id', 'uuid', 'label', *extra], tag='run', **link)  # type: ignore[arg-type]


def _row(pk: int | None, uuid: str, label: str, state: str, summary: dict[str, Any]) -> dict[str, Any]:
    row = {**_EMPTY, **summary, 'pk': pk, 'uuid': uuid, 'label': label, 'state': state}
    row.pop('format_version', None)
    return row


def _without_summary(pk: int | None, uuid: str, label: str, state: str, exception: str | None) -> dict[str, Any]:
    message = f'the run was {state}' if state == 'killed' else f'the run raised {root_cause(exception)}'
    ending = {'status': Status.FAILED.value, 'message': message} if state in _BROKEN else {}
    return _row(pk, uuid, label, state, {**ending, 'warnings': []})
