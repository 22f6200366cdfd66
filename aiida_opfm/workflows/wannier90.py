"""``wannier90.x`` with handlers for its known failures."""

from typing import Any

from aiida import orm
from aiida.common import AttributeDict
from aiida.engine import BaseRestartWorkChain, ExitCode, Process, ProcessHandlerReport, process_handler, while_

from ..calculations.method import minimize_spread
from ..calculations.wannier90 import Wannier90Calculation, keywords
from ..core.verdict import is_stuck
from ..data.nodes import OpfmResultData
from .aiida_wannier90 import route
from .base import last_job
from .protocols.interface import neighbour_settings, parameters_of

#: The values of `kmesh_tol` that are tried in turn. The search for neighbours fails when two shells differ by about
#: the tolerance. A tighter one keeps the finite differences exact, so it comes first.
_TOLERANCES = (1e-8, 1e-4, 1e-10, 1e-3)
#: Enough shells to reach past the many short steps along a long cell.
_SEARCH_SHELLS = 300


class Wannier90RestartWorkChain(BaseRestartWorkChain):
    """Runs Wannier90, and repairs its search for neighbours and a minimisation that is unfinished or stuck."""

    _process_class = Wannier90Calculation

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the inputs, outputs and exit codes."""
        super().define(spec)
        spec.expose_inputs(Wannier90Calculation, namespace='wannier90')
        spec.inputs['max_iterations'].default = lambda: orm.Int(len(_TOLERANCES) + 2)
        spec.expose_outputs(Wannier90Calculation, include=('output_parameters', 'nnkp_file', 'wannier'))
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
        self.ctx.tolerances = list(_TOLERANCES)

    def prepare_process(self) -> None:
        """Put the inputs in the form that the process takes."""
        self.ctx.inputs = AttributeDict(route(self.ctx.job)[1])

    def get_outputs(self, node: orm.ProcessNode) -> dict[str, orm.Node]:
        """Return the outputs that both kinds of process have."""
        return {name: node.outputs[name] for name in self.spec().outputs if name in node.outputs}

    def on_terminated(self) -> None:
        """Leave the folders to the calling work chain, without a report that says so."""
        super(BaseRestartWorkChain, self).on_terminated()

    @process_handler(priority=300, exit_codes=Wannier90Calculation.exit_codes.ERROR_BVECTORS)
    def handle_bvectors(self, node: orm.ProcessNode) -> ProcessHandlerReport | None:
        """Search further along a long cell, or change the tolerance for a nearly symmetric one."""
        out_of_shells = 'automatic' in node.outputs.output_parameters['error']
        if out_of_shells and keywords(self.ctx.job).get('search_shells', 0) < _SEARCH_SHELLS:
            return self._retry(node, search_shells=_SEARCH_SHELLS)
        return self._retry(node, kmesh_tol=self.ctx.tolerances.pop(0)) if self.ctx.tolerances else None

    @process_handler(priority=200, exit_codes=Wannier90Calculation.exit_codes.ERROR_NOT_CONVERGED)
    def handle_not_converged(self, node: orm.ProcessNode) -> ProcessHandlerReport:
        """Go on from the last gauge with more iterations. After the last try, keep that gauge as it is."""
        if self.ctx.iteration >= self.inputs.max_iterations.value:
            self.ctx.is_finished = True
            return ProcessHandlerReport(True)
        self.ctx.job['start'] = node.outputs.wannier
        return self._retry(node, num_iter=max(2 * keywords(self.ctx.job)['num_iter'], 20))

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

    def _retry(self, node: orm.ProcessNode, **changes: Any) -> ProcessHandlerReport:
        self.ctx.job['parameters'] = orm.Dict(parameters_of(self.ctx.job) | changes).store()
        self.report(f'{node.process_label}<{node.pk}>: {node.exit_message} Trying again with {changes}')
        return ProcessHandlerReport(True)


def settings_of_run(run: orm.WorkflowNode) -> dict[str, Any]:
    """Return the keywords that the user gave Wannier90 in a run, with those that the handlers found for it."""
    settings = parameters_of(run.inputs.wannier90) if 'wannier90' in run.inputs else {}
    restarts = [node for node in run.called_descendants if node.process_label == Wannier90RestartWorkChain.__name__]
    if restarts:
        latest = last_job(max(restarts, key=lambda node: node.ctime))  # type: ignore[arg-type]
        settings |= neighbour_settings(parameters_of(latest.inputs))
    return settings
