"""The method with no DFT: from stored arrays, or from a tight-binding model."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, ToContext, if_

from ..calculations.method import compute_topology
from ..calculations.phase import classify_model
from ..calculations.sources import solve_model
from ..core.errors import InputError
from ..core.verdict import Results, obstruction
from ..data.nodes import ModelData, OverlapsData, ProjectionsData, TopologyData
from ..formats.overrides import merged
from ..formats.phase_records import unpack_classification
from .base import BaseWorkChain, flag, inherit_failures, optional, outputs_of
from .functions import WannierFunctionsWorkChain
from .model import ModelWorkChain, array_ports, stored_arrays, validate_inputs
from .phase import PhaseWorkChain, computed_gaps_of
from .protocols.overrides import checked, fill_builder
from .runs import conclude, conclude_failed, phase_inputs, run_ports
from .wannier90 import settings_of_run


def _validate_inputs(inputs: Any, _: Any) -> str | None:
    given = {name for name in ('overlaps', 'projections', 'model', 'mesh') if name in inputs}
    if given not in ({'overlaps', 'projections'}, {'model', 'mesh'}):
        return 'give `overlaps` and `projections`, or a `model` and a `mesh`'
    return None


class LocalizeWorkChain(BaseWorkChain):
    """Topology, OPFM and localisation for overlaps and projections that are already at hand."""

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the inputs, outputs and exit codes."""
        super().define(spec)
        for name, kind, help in (
            ('overlaps', OverlapsData, 'The overlaps of an isolated group of bands.'),
            ('projections', ProjectionsData, 'Their projections on the orbitals of one cell.'),
            ('topology', TopologyData, 'The invariants, if they are known.'),
            ('structure', orm.StructureData, 'The structure that the overlaps belong to.'),
            ('model', ModelData, 'A tight-binding model, instead of overlaps and projections.'),
            ('mesh', orm.List, "The model's mesh: one size for all periodic directions, or one for each."),
            ('selection', orm.Dict, 'Which bands of a DFT run the overlaps are, and which are occupied.'),
            ('mesh_gap', orm.Dict, 'The gap above the occupied ones on the mesh of that run.'),
            ('computed_gaps', orm.List, 'What pw.x has found in the narrow valleys of the model of `model_from`.'),
            ('phase', orm.Dict, 'The verdict of a model that is not made again, if it is known.'),
            ('invariants', TopologyData, 'The invariants that go with it.'),
        ):
            spec.input(name, valid_type=kind, required=False, help=help)
        spec.expose_inputs(WannierFunctionsWorkChain, include=('opfm', 'wannier90', 'polish'))
        about = optional("The stored arrays of a run's model, to make that again too.")
        spec.input_namespace('model_from', validator=validate_inputs, **about)
        array_ports(spec, 'model_from.')
        flag(spec, 'clean_workdir', False, 'Delete the remote folders of the jobs at the end.')
        spec.inputs.validator = _validate_inputs

        spec.outline(
            cls.setup,
            cls.inspect_topology,
            cls.run_functions,
            if_(cls.should_run_model)(cls.run_model),
            if_(cls.should_run_phase)(cls.run_phase),
            cls.results,
        )

        run_ports(spec)
        spec.exit_code(201, 'ERROR_INVALID_INPUT', message='The input cannot be used: {reason}')
        spec.exit_code(400, 'ERROR_STEP_BROKE_OFF', message='A step was killed, or raised an exception: {reason}')
        inherit_failures(spec, WannierFunctionsWorkChain)

    @classmethod
    def get_builder_from_run(cls, run: orm.WorkChainNode, overrides: Mapping[str, Any] | None = None) -> ProcessBuilder:
        """Return a builder that repeats the OPFM, Wannier90 and model steps of a finished run from its arrays.

        :param overrides: inputs to change, such as ``{'opfm': {'settings': {'seed': 1}}}``.
        """
        if 'projections' not in run.outputs:
            raise InputError(f'run {run.pk} ended before it had projections, so there is nothing to start from')
        names = [name for name in ('overlaps', 'projections', 'topology', 'structure') if name in run.outputs]
        inputs: dict[str, Any] = {name: run.outputs[name] for name in names}
        if 'model' in run.outputs:
            inputs['model_from'] = stored_arrays(run)
        if (computed := computed_gaps_of(run)) is not None:
            inputs['computed_gaps'] = computed
        judged = run.outputs.summary.creator.inputs if 'summary' in run.outputs else {}
        inputs |= {name: judged[name] for name in ('selection', 'mesh_gap', 'phase', 'invariants') if name in judged}
        inputs |= {name: run.inputs[name] for name in ('polish', 'notes') if name in run.inputs}
        if 'opfm' in run.inputs and 'settings' in run.inputs.opfm:
            inputs['opfm'] = {'settings': run.inputs.opfm.settings.get_dict()}
        if 'wannier90' in run.inputs:
            metadata = (run.get_metadata_inputs() or {}).get('wannier90', {}).get('metadata', {})
            inputs['wannier90'] = {'code': run.inputs.wannier90.code, 'metadata': metadata}
            inputs['wannier90']['parameters'] = settings_of_run(run)
        return fill_builder(cls.get_builder(), merged(inputs, checked(overrides or {}, cls.spec().inputs)))

    def setup(self) -> ExitCode | None:
        """Gather the overlaps, the projections and the topology, and find the phase of a given model."""
        names = ['overlaps', 'projections', 'topology', 'structure', 'selection', 'mesh_gap']
        if not self.should_run_model():
            names += ['phase', 'invariants']
        nodes = self.ctx.nodes = {name: self.inputs[name] for name in names if name in self.inputs}
        if 'model' in self.inputs:
            outputs, node = solve_model.run_get_node(self.inputs.model, self.inputs.mesh)
            if not outputs:
                code = self.exit_codes.ERROR_INVALID_INPUT.format(reason=node.exit_message)
                return conclude_failed(self, nodes, code)
            nodes.update(outputs | classify_model(self.inputs.model, topology=outputs['topology']))
            self.report_phase(nodes['phase'])
        if 'topology' not in nodes:
            nodes['topology'] = compute_topology(nodes['overlaps'])
        return None

    def inspect_topology(self) -> ExitCode | None:
        """End at once if the bands touch others, or have a Chern number."""
        nodes = self.ctx.nodes
        overlaps, topology = nodes['overlaps'].get_overlaps(), nodes['topology'].get_topology()
        phase = unpack_classification(nodes['phase'].get_dict()) if 'model' in self.inputs else None
        if phase is None:
            self.report_topology(topology)
        obstructed = obstruction(Results(overlaps=overlaps, topology=topology, classification=phase))
        return conclude(self, nodes) if obstructed else None

    def run_functions(self) -> ToContext:
        """Search and localise."""
        inputs = self.exposed_inputs(WannierFunctionsWorkChain)
        inputs.update(overlaps=self.ctx.nodes['overlaps'], projections=self.ctx.nodes['projections'])
        return self.start('functions', WannierFunctionsWorkChain, inputs)

    def should_run_model(self) -> bool:
        """Return whether there are arrays to make a model from."""
        return 'model_from' in self.inputs

    def run_model(self) -> ToContext:
        """Make the model."""
        return self.start('model', ModelWorkChain, dict(self.inputs.model_from))

    def should_run_phase(self) -> bool:
        """Return whether a model has been made."""
        return phase_inputs(self.ctx.nodes, self.ctx) is not None

    def run_phase(self) -> ToContext:
        """Find its phase, with no DFT."""
        inputs = phase_inputs(self.ctx.nodes, self.ctx) or {}
        if 'computed_gaps' in self.inputs:
            inputs['computed_gaps'] = self.inputs.computed_gaps
        return self.start('phase', PhaseWorkChain, inputs)

    def results(self) -> ExitCode:
        """Judge the functions."""
        nodes = self.ctx.nodes | outputs_of(self.ctx.functions)
        if not self.ctx.functions.is_finished_ok:
            return conclude_failed(self, nodes, self.inherited_code(self.ctx.functions))
        return conclude(self, nodes)
