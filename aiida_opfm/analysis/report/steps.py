"""The calculations behind a run: its own, and those that made what it was given."""

from dataclasses import dataclass
from typing import Any

from aiida import orm

from ...espresso.pseudos import originals
from ..provenance import calculations_behind
from .summaries import Table


@dataclass(frozen=True)
class Step:
    """One calculation.

    :param results: its ``output_parameters``, if it has any.
    """

    node: Any
    results: dict[str, Any]

    @property
    def name(self) -> str:
        """The name of its class or function."""
        return self.node.process_label or ''

    @property
    def version(self) -> str:
        """The version that its code has stated."""
        return self.results.get('code_version') or self.results.get('creator_version') or ''

    @property
    def parameters(self) -> dict[str, Any]:
        """The namelists of a run of pw.x, as one dictionary."""
        namelists = self.node.inputs.parameters.get_dict().values()
        return {key.lower(): value for namelist in namelists for key, value in namelist.items()}


def steps_of(run: orm.WorkflowNode) -> list[Step]:
    """Return the calculations, oldest first."""
    return [
        Step(node, node.outputs.output_parameters.get_dict() if 'output_parameters' in node.outputs else {})
        for node in calculations_behind(run)
    ]


def pseudos_of(steps: list[Step]) -> dict[str, Any]:
    """Return the pseudopotential of each kind of atom in the last run of pw.x."""
    jobs = [step.node for step in steps if step.name == 'PwCalculation']
    return originals(jobs[-1].inputs.pseudos) if jobs else {}


def pseudos_table(steps: list[Step]) -> Table:
    """Return the name and the checksum of each pseudopotential."""
    rows = [(kind, pseudo.filename, pseudo.md5) for kind, pseudo in pseudos_of(steps).items()]
    return Table('Pseudopotentials', ('atom', 'file', 'MD5'), rows)


def steps_table(steps: list[Step]) -> Table:
    """Return each calculation with its code, and how it ended."""
    rows = []
    for step in steps:
        node, name = step.node, step.name
        if name == 'PwCalculation':
            name += f' ({step.parameters.get("calculation", "scf")})'
        code = f'{node.inputs.code.full_label} {step.version}'.strip() if 'code' in node.inputs else ''
        ending = node.base.attributes.get('process_state', '')
        if node.exit_status:
            ending = f'exit status {node.exit_status}: {node.exit_message}'
        plugin = node.base.attributes.get('version', {}).get('plugin', '')
        rows.append((str(node.pk), name, code, plugin, ending))
    return Table('Calculations', ('PK', 'step', 'code', 'plugin version', 'state'), rows)
