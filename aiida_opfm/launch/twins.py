"""Entries of a screen that are the same crystal, and so share one run."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from aiida import orm
from aiida.common import LinkType
from aiida.engine import workfunction

from ..core.symmetry.magnetism import is_magnet
from ..core.symmetry.matching import same_crystal
from ..data.nodes import SummaryData
from ..data.structures import to_crystal
from ..espresso import hamiltonian
from ..espresso.cells import cell_to_run
from ..workflows.continuation import content_hash


@workfunction
def twin(summary: SummaryData, structure: orm.StructureData) -> dict[str, SummaryData]:
    """Record that a ``structure`` is the crystal of another run, so that it is listed with that run's summary."""
    return {'summary': summary}


class Originals:
    """The runs of a screen, among which a new entry may find its crystal."""

    def __init__(self, group: orm.Group) -> None:
        self._by_elements: dict[frozenset[str], list[int]] = defaultdict(list)
        self._cells: dict[int, orm.StructureData] = {}
        query = orm.QueryBuilder().append(orm.Group, filters={'id': group.pk}, tag='group')
        query.append(orm.WorkChainNode, with_group='group', tag='run', project='id')
        query.append(orm.StructureData, with_outgoing='run', project='attributes.kinds')
        for pk, kinds in sorted(query.all(), key=lambda row: row[0]):
            self._by_elements[frozenset(kind['symbols'][0] for kind in kinds)].append(pk)

    def add(self, run: Any) -> None:
        """Take note of a run that has been started."""
        self._by_elements[frozenset(run.inputs.structure.get_symbols_set())].append(run.pk)

    def find(self, inputs: Mapping[str, Any]) -> orm.ProcessNode | None:
        """Return the run that has the result of one with these inputs, or will have it."""
        candidates = self._by_elements[frozenset(inputs['structure'].get_symbols_set())]
        cell = cell_to_run(inputs) if candidates else inputs['structure']
        for pk in candidates:
            run: Any = orm.load_node(pk)
            earlier = run.base.links.get_incoming(link_type=LinkType.INPUT_WORK).nested()
            if pk not in self._cells:
                self._cells[pk] = cell_to_run(earlier)
            if _physics(earlier) == _physics(inputs) and _same_cell(self._cells[pk], cell, _names_cell(inputs)):
                return run
        return None


def _physics(inputs: Mapping[str, Any]) -> list[Any]:
    """Return what an entry's own file can set, beside its structure."""
    job = inputs['scf']['pw']
    parameters = job['parameters'].get_dict()
    nodes = [inputs.get('hubbard'), inputs.get('hubbard_projectors'), inputs['scf'].get('kpoints')]
    return [
        hamiltonian.defining(parameters),
        [parameters['SYSTEM'].get(key) for key in ('occupations', 'smearing', 'degauss')],
        {kind: pseudo.md5 for kind, pseudo in job['pseudos'].items()},
        [None if node is None else content_hash(node) for node in nodes],
    ]


def _names_cell(inputs: Mapping[str, Any]) -> bool:
    """Return whether the inputs would mean something else with other lattice vectors, or another origin."""
    meshes = [values['kpoints'].get_kpoints_mesh() for values in (inputs, inputs['scf']) if 'kpoints' in values]
    uneven = any(len(set(sizes)) > 1 or any(shifts) for sizes, shifts in meshes)
    system = inputs['scf']['pw']['parameters']['SYSTEM']
    return uneven or hamiltonian.is_tied_to_axes(inputs['scf']['pw']) or any('magnetization' in key for key in system)


def _same_cell(one: orm.StructureData, other: orm.StructureData, as_written: bool) -> bool:
    if type(one) is not orm.StructureData or type(other) is not orm.StructureData:
        return content_hash(one) == content_hash(other)
    first, second = to_crystal(one), to_crystal(other)
    if not same_crystal(first, second):
        return False
    pairs = [(first.cell, second.cell), (first.positions, second.positions)]
    if is_magnet(first) or is_magnet(second):
        moments = [np.zeros(one.positions.shape) if one.moments is None else one.moments for one in (first, second)]
        pairs, as_written = [*pairs, (moments[0], moments[1])], True
    return not as_written or (first.symbols == second.symbols and all(np.allclose(*pair, atol=1e-4) for pair in pairs))
