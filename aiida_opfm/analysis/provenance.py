"""Walking the graph: from a structure to its runs, and from a Hamiltonian to what made it."""

from typing import Any

from aiida import orm

from ..core.errors import InputError
from ..data.nodes import WannierData
from ..espresso.pseudos import originals
from .queries import PROCESS_TYPES, owning_run


def runs_for_structure(structure: orm.StructureData) -> list[orm.WorkflowNode]:
    """Return every run on a stored structure, or on an identical one such as the same file read again."""
    same = {'or': [{'id': structure.pk}, {'extras._aiida_hash': structure.base.caching.compute_hash()}]}
    runs: dict[str, orm.WorkflowNode] = {}
    for link in ('with_incoming', 'with_outgoing'):
        query = orm.QueryBuilder().append(orm.StructureData, filters=same, tag='structure')
        query.append(orm.WorkflowNode, filters={'process_type': {'in': PROCESS_TYPES}}, **{link: 'structure'})  # type: ignore[arg-type]
        runs |= {run.uuid: run for run in query.all(flat=True)}
    return sorted(runs.values(), key=lambda run: run.ctime)


def origin_of(node: WannierData | orm.WorkflowNode) -> dict[str, Any]:
    """Return what is behind a Hamiltonian, or behind the result of a run.

    :return: ``structure``, the node in whose cell the Hamiltonian is, or ``None`` if no DFT run made the overlaps;
        ``pseudos``, the node for each kind of atom; and ``codes``, with the ``process``, ``pk``, ``code``,
        ``code_version`` and ``plugin_version`` of each calculation in order.
    """
    if not isinstance(node, WannierData):
        run = owning_run(node)
        if 'summary' not in run.outputs:
            raise InputError(f'run {run.pk} has no results')
    steps = calculations_behind(node.creator if isinstance(node, WannierData) else run)
    pw = [step for step in steps if step.process_label == 'PwCalculation']
    overlaps = [step for step in steps if step.process_label in ('OverlapsCalculation', 'UnfoldCalculation')]
    return {
        'structure': (overlaps or pw)[-1].inputs.structure if pw else None,
        'pseudos': originals(pw[-1].inputs.pseudos) if pw else {},
        'codes': [_describe(step) for step in steps],
    }


def calculations_behind(process: orm.ProcessNode | None) -> list[Any]:
    """Return the calculations of a process and those that made their inputs, oldest first.

    It follows one link at a time, as SQLite is slow at recursive queries.
    """
    own = [] if process is None else [process, *process.called_descendants]
    found = {node.pk for node in own if isinstance(node, orm.CalculationNode)}
    newest = {node.pk for node in own}
    while newest:
        query = orm.QueryBuilder().append(orm.ProcessNode, filters={'id': {'in': list(newest)}}, tag='step')
        query.append(orm.Data, with_outgoing='step', tag='input')
        query.append(orm.CalculationNode, with_outgoing='input', project='id')
        newest = set(query.all(flat=True)) - found
        found |= newest
    return sorted(map(orm.load_node, found), key=lambda node: node.ctime)


def _describe(step: Any) -> dict[str, Any]:
    results = step.outputs.output_parameters.get_dict() if 'output_parameters' in step.outputs else {}
    return {
        'process': step.process_label,
        'pk': step.pk,
        'code': step.inputs.code.full_label if 'code' in step.inputs else None,
        'code_version': results.get('code_version') or results.get('creator_version'),
        'plugin_version': step.base.attributes.get('version', {}).get('plugin'),
    }
