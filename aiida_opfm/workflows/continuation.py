"""A run that continues an earlier one takes over each finished step that was given what it would be given now."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.common import LinkType
from aiida.common.hashing import make_hash

from ..formats.versions import reads_hdf5

#: The ports that say how a step runs, and change none of its results.
_IMMATERIAL = ('metadata', 'parallelization', 'max_iterations', 'clean_workdir')


def earlier_runs(node: Any) -> Iterator[orm.ProcessNode]:
    """Yield the run that a process, or its caller, continues; then the one which that continues, and so on."""
    while 'continues' not in node.inputs and node.caller is not None:
        node = node.caller
    while 'continues' in node.inputs:
        found = orm.ProcessNode.collection.find(filters={'uuid': node.inputs.continues.value})
        if not found:  # It has been deleted.
            return
        node = found[0]
        yield node


def finished_step(caller: orm.ProcessNode, process: Any, inputs: Mapping[str, Any]) -> orm.ProcessNode | None:
    """Return a step of an earlier run that has the results of ``process`` for these ``inputs``, and still its files."""
    given = dict(_nodes(inputs))
    process_class: Any = process if isinstance(process, type) else process.process_class
    for run in earlier_runs(caller):
        kind = process_class.build_process_type()
        for step in run.called_descendants:
            if step.process_type != kind or not step.is_finished_ok:
                continue
            folders = step.base.links.get_outgoing(orm.RemoteData).all_nodes()
            if _was_given(step, given, process.spec().inputs) and not any(folder.is_cleaned for folder in folders):
                return step
    return None


def _was_given(step: orm.ProcessNode, given: Mapping[str, orm.Node], ports: Any) -> bool:
    links = step.base.links.get_incoming(link_type=(LinkType.INPUT_CALC, LinkType.INPUT_WORK))
    had = dict(_nodes(links.nested()))
    if given.keys() - had.keys() or not all(_has_default(ports, path) for path in had.keys() - given.keys()):
        return False
    return all(_serves_for(had[path], node) for path, node in given.items())


def _serves_for(earlier: orm.Node, node: orm.Node) -> bool:
    """Return whether an input is the same. Another code on the same computer will do, if it reads the same files."""
    if earlier.uuid == node.uuid:
        return True
    if not (isinstance(earlier, orm.InstalledCode) and isinstance(node, orm.InstalledCode)):
        return content_hash(earlier) == content_hash(node)
    if earlier.computer != node.computer or node.computer.transport_type != 'core.local':
        return earlier.computer == node.computer
    return {reads_hdf5(Path(code.filepath_executable)) for code in (earlier, node)} != {True, False}


def _has_default(ports: Any, path: str) -> bool:
    for name in path.split('.'):
        if name not in ports:
            return False
        ports = ports[name]
    return bool(ports.has_default() and ports.default is not None)


def content_hash(node: orm.Node) -> str:
    """Return the hash of what a node holds, whether or not it is stored."""
    return make_hash(node.base.caching.get_objects_to_hash())


def _nodes(inputs: Mapping[str, Any], prefix: str = '') -> Iterator[tuple[str, orm.Node]]:
    for name, value in inputs.items():
        if name in _IMMATERIAL:
            continue
        if isinstance(value, orm.Node):
            yield prefix + name, value
        elif isinstance(value, Mapping):
            yield from _nodes(value, f'{prefix}{name}.')
