"""The method with no DFT: from stored arrays, or from a tight-binding model."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder

from ..calculations.method import compute_topology
from ..calculations.sources import solve_model
from ..core.errors import InputError
from ..data.nodes import ModelData, OverlapsData, ProjectionsData, TopologyData
from .functions import MethodWorkChain
from .protocols.overrides import checked, fill_builder, merged
from .wannier90 import settings_of_run


def _validate_inputs(inputs: Any, _: Any) -> str | None:
    given = {name for name in ('overlaps', 'projections', 'model', 'mesh') if name in inputs}
    if given not in ({'overlaps', 'projections'}, {'model', 'mesh'}):
        return 'give `overlaps` and `projections`, or a `model` and a `mesh`'
    return None


class LocalizeWorkChain(MethodWorkChain):
    """Topology, OPFM and localisation for overlaps and projections that are already at hand."""

    @classmethod
    def define(cls, spec: Any) -> None:
        """Define the inputs, outputs and exit codes."""
        super().define(spec)
        for name, kind, help in (
            ('overlaps', OverlapsData, 'The overlaps of an isolated group of bands.'),
            ('projections', ProjectionsData, 'Their projections on the orbitals of one cell.'),
            ('topology', TopologyData, 'The invariants, if they are known.'),
            ('structure', orm.StructureData, 'The structure that the overlaps belong to.'),
            ('model', ModelData, 'A tight-binding model, instead of overlaps and projections.'),
            ('mesh', orm.List, "The model's mesh: one size for all periodic directions, or one for each."),
        ):
            spec.input(name, valid_type=kind, required=False, help=help)
        spec.inputs.validator = _validate_inputs
        spec.output('structure', valid_type=orm.StructureData, required=False, help='The input structure.')
        spec.outline(
            cls.setup,
            cls.inspect_topology,
            cls.run_opfm,
            cls.inspect_opfm,
            cls.run_localization,
            cls.inspect_localization,
            cls.results,
        )

    @classmethod
    def get_builder_from_run(cls, run: orm.WorkChainNode, overrides: Mapping[str, Any] | None = None) -> ProcessBuilder:
        """Return a builder that repeats the OPFM and Wannier90 steps of a finished run from its stored arrays.

        :param overrides: inputs to change, such as ``{'opfm': {'settings': {'seed': 1}}}``.
        """
        if 'projections' not in run.outputs:
            raise InputError(f'run {run.pk} ended before it had projections, so there is nothing to start from')
        names = [name for name in ('overlaps', 'projections', 'topology', 'structure') if name in run.outputs]
        inputs: dict[str, Any] = {name: run.outputs[name] for name in names}
        if 'polish' in run.inputs:
            inputs['polish'] = run.inputs.polish
        if 'opfm' in run.inputs and 'settings' in run.inputs.opfm:
            inputs['opfm'] = {'settings': run.inputs.opfm.settings.get_dict()}
        if 'wannier90' in run.inputs:
            metadata = (run.get_metadata_inputs() or {}).get('wannier90', {}).get('metadata', {})
            inputs['wannier90'] = {'code': run.inputs.wannier90.code, 'metadata': metadata}
            inputs['wannier90']['parameters'] = settings_of_run(run)
        return fill_builder(cls.get_builder(), merged(inputs, checked(overrides or {}, cls.spec().inputs)))

    def setup(self) -> ExitCode | None:
        """Gather the overlaps, the projections and the topology."""
        names = ('overlaps', 'projections', 'topology', 'structure')
        self.ctx.update({name: self.inputs[name] for name in names if name in self.inputs})
        if 'model' in self.inputs:
            outputs, node = solve_model.run_get_node(self.inputs.model, self.inputs.mesh)
            if not outputs:
                return self.refuse(str(node.exit_message))
            self.ctx.update(outputs)
        if 'topology' not in self.ctx:
            self.ctx.topology = compute_topology(self.ctx.overlaps)
        return None
