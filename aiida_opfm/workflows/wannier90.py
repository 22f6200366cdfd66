"""``wannier90.x`` with handlers for its known failures."""

from typing import Any

from aiida import orm
from aiida.common import AttributeDict
from aiida.engine import BaseRestartWorkChain, ExitCode, Process, ProcessHandlerReport, process_handler, while_

from ..calculations.method import minimize_spread
from ..calculations.wannier90 import Wannier90Calculation, imposed_mesh, keywords
from ..core.verdict import is_stuck
from ..data.nodes import OpfmResultData
from ..espresso.interface import parameters_of
from ..formats.wannier90.kshell import NEIGHBOUR_KEYWORDS, neighbours_of
from ..formats.wannier90.rewrite import is_output_setting
from ..parsers.failures import explain
from .aiida_wannier90 import route

_STOPS = [Wannier90Calculation.exit_codes[f'ERROR_{name}'] for name in ('CODE_STOPPED', 'INTERRUPTED', 'BVECTORS')]


class Wannier90RestartWorkChain(BaseRestartWorkChain):
    """Runs Wannier90, and repairs its search for neighbours, an unfinished or stuck minimisation, and a failed plot."""

    _process_class = Wannier90Calculation

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the inputs, outputs and exit codes."""
        super().define(spec)
        spec.expose_inputs(Wannier90Calculation, namespace='wannier90')
        spec.inputs['max_iterations'].default = lambda: orm.Int(6)
        spec.expose_outputs(Wannier90Calculation, include=('output_parameters', 'nnkp_file', 'wannier'))
        spec.output('late_failure', valid_type=orm.Str, required=False, help='Why plots and the like were left out.')
        spec.outline(
            cls.setup,
            while_(cls.should_run_process)(cls.prepare_process, cls.run_process, cls.inspect_process),
            cls.results,
        )

    @property
    def process_class(self) -> type[Process]:
        """Our own calculation, or the one that the code was set up for."""
        return route(self.inputs.wannier90)[0] if self.inputs else Wannier90Calculation

    def setup(self) -> None:
        """Keep the inputs that the handlers change."""
        super().setup()
        self.ctx.job = self.exposed_inputs(Wannier90Calculation, 'wannier90')

    def prepare_process(self) -> None:
        """Put the inputs in the form that the process takes."""
        self.ctx.inputs = AttributeDict(route(self.ctx.job)[1])

    def get_outputs(self, node: orm.ProcessNode) -> dict[str, orm.Node]:
        """Return the outputs that both kinds of process have."""
        outputs = {name: node.outputs[name] for name in self.spec().outputs if name in node.outputs}
        return outputs | ({'late_failure': self.ctx.late_failure} if 'late_failure' in self.ctx else {})

    def on_terminated(self) -> None:
        """Leave the folders to the calling work chain, without a report that says so."""
        super(BaseRestartWorkChain, self).on_terminated()

    @process_handler(priority=500, exit_codes=_STOPS)
    def handle_late_failure(self, node: orm.ProcessNode) -> ProcessHandlerReport | None:
        """If Wannier90 stopped after the minimisation, run it without what the user wanted beside the functions."""
        given = parameters_of(self.ctx.job)
        extras = [key for key in given if is_output_setting(key)]
        if not extras or 'output_parameters' not in node.outputs or 'omega_final' not in node.outputs.output_parameters:
            return None
        self.ctx.job['parameters'] = orm.Dict({key: given[key] for key in given.keys() - extras}).store()
        self.ctx.late_failure = orm.Str(f'{", ".join(extras)}. {explain(node)}').store()
        self.report(f'{node.process_label}<{node.pk}>: {node.exit_message} Trying again without {", ".join(extras)}')
        return ProcessHandlerReport(True)

    @process_handler(priority=400, exit_codes=_STOPS)
    def handle_unknown_version(self, node: orm.ProcessNode) -> ProcessHandlerReport | None:
        """Repeat a first job with a ``.kshell`` on another computer. Only that job has told the code's version."""
        mesh, computer = imposed_mesh(self.ctx.job), self.ctx.job['code'].computer
        if self.ctx.iteration > 1 or mesh is None or computer is None or computer.transport_type == 'core.local':
            return None
        return None if neighbours_of(mesh).kshell is None else ProcessHandlerReport(True)

    @process_handler(priority=300, exit_codes=Wannier90Calculation.exit_codes.ERROR_BVECTORS)
    def handle_bvectors(self, node: orm.ProcessNode) -> ProcessHandlerReport | None:
        """Choose the steps ourselves. Wannier90's search fails in long cells, and where two shells nearly coincide."""
        if imposed_mesh(self.ctx.job) is not None:
            return None
        settings = self.ctx.job['settings'].get_dict() if 'settings' in self.ctx.job else {}
        self.ctx.job['settings'] = orm.Dict(settings | {'choose_steps': True}).store()
        self.report(f'{node.process_label}<{node.pk}>: {node.exit_message} Trying again with steps of our choice')
        return ProcessHandlerReport(True)

    @process_handler(priority=200, exit_codes=Wannier90Calculation.exit_codes.ERROR_NOT_CONVERGED)
    def handle_not_converged(self, node: orm.ProcessNode) -> ProcessHandlerReport:
        """Go on from the last gauge with more iterations. After the last try, keep that gauge as it is."""
        if self.ctx.iteration >= self.inputs.max_iterations.value:
            self.ctx.is_finished = True
            return ProcessHandlerReport(True)
        self.ctx.job['start'] = node.outputs.wannier
        changes = {'num_iter': max(2 * keywords(self.ctx.job)['num_iter'], 20)}
        self.ctx.job['parameters'] = orm.Dict(parameters_of(self.ctx.job) | changes).store()
        self.report(f'{node.process_label}<{node.pk}>: {node.exit_message} Trying again with {changes}')
        return ProcessHandlerReport(True)

    @process_handler(priority=100, exit_codes=ExitCode(0))
    def handle_stuck(self, node: orm.ProcessNode) -> ProcessHandlerReport | None:
        """If Wannier90 settled above the spread that the search reached, start it from our own minimum."""
        start = self.inputs.wannier90.get('start')
        if (
            not isinstance(start, OpfmResultData)
            or 'polished' in self.ctx
            or self.ctx.iteration >= self.inputs.max_iterations.value
            or not is_stuck(node.outputs.wannier.figures['omega_final'], start.figures['omega_expected'])
        ):
            return None
        self.report(f'{node.process_label}<{node.pk}> settled in a local minimum: starting it from a polished gauge')
        self.ctx.job['start'] = self.ctx.polished = minimize_spread(self.ctx.job['overlaps'], start)
        return ProcessHandlerReport(True)


def settings_of_run(run: orm.WorkflowNode) -> dict[str, Any]:
    """Return the keywords that the user gave Wannier90 in a run, but for the neighbours, which the overlaps fix."""
    settings = parameters_of(run.inputs.wannier90) if 'wannier90' in run.inputs else {}
    return {key: value for key, value in settings.items() if key not in NEIGHBOUR_KEYWORDS}
