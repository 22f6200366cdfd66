"""The steps from the overlaps to the summary, which both work chains share."""

from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessState, ToContext, WorkChain

from ..calculations.method import minimize_spread, optimize_projections, summarize_run
from ..calculations.search import OpfmCalculation
from ..calculations.wannier90 import Wannier90Calculation
from ..core.verdict import merge, obstruction
from ..data.nodes import OpfmResultData, OverlapsData, ProjectionsData, SummaryData, TopologyData, WannierData
from ..parsers.failures import explain
from .wannier90 import Wannier90RestartWorkChain

_STATUS_CODES = {
    'not_isolated': 'ERROR_NOT_ISOLATED',
    'chern_obstructed': 'ERROR_CHERN_OBSTRUCTED',
    'not_localized': 'ERROR_NOT_LOCALIZED',
}
#: The nodes in the context that are both inputs of the summary and outputs of the work chain.
_RESULTS = ('structure', 'overlaps', 'topology', 'opfm', 'wannier', 'band_errors')


def flag(spec: Any, name: str, default: bool, help: str) -> None:
    """Define an input that is true or false."""
    spec.input(name, valid_type=orm.Bool, default=lambda: orm.Bool(default), help=help)


def optional(help: str) -> dict[str, Any]:
    """Return the options of an exposed namespace that may be left out."""
    return {'required': False, 'populate_defaults': False, 'help': help}


class MethodWorkChain(WorkChain):
    """Keeps its results in the context, by the names of their output ports, and always ends with a summary."""

    @classmethod
    def define(cls, spec: Any) -> None:
        """Define the inputs, outputs and exit codes."""
        super().define(spec)
        spec.expose_inputs(
            OpfmCalculation,
            namespace='opfm',
            exclude=('overlaps', 'projections'),
            namespace_options=optional('The `settings` of the search and, to run it as a job, a `code`.'),
        )
        as_job = spec.inputs['opfm'].validator
        spec.inputs['opfm'].validator = lambda inputs, ports: as_job(inputs, ports) if 'code' in inputs else None
        spec.inputs['opfm']['metadata']['options']['resources'].required = False
        spec.expose_inputs(
            Wannier90Calculation,
            namespace='wannier90',
            include=('code', 'parameters', 'metadata'),
            namespace_options=optional('The code, extra keywords and options for wannier90.x.'),
        )
        flag(spec, 'polish', False, 'Run our own minimiser first, so that Wannier90 needs only a few iterations.')
        flag(spec, 'clean_workdir', False, 'Delete the remote folders of the jobs at the end.')

        spec.output('summary', valid_type=SummaryData, help='The status and the headline figures.')
        for name, kind, help in (
            ('overlaps', OverlapsData, 'The overlaps and energies of the selected bands.'),
            ('projections', ProjectionsData, 'Their projections on the orbitals of one cell.'),
            ('topology', TopologyData, 'Chern numbers and Z₂, with their evidence.'),
            ('opfm', OpfmResultData, 'W, the orbital set, A·W and every attempt of the search.'),
            ('wannier', WannierData, 'The final gauge, centres, spreads and Hamiltonian.'),
            ('output_parameters', orm.Dict, "Wannier90's own account of its last run."),
        ):
            spec.output(name, valid_type=kind, required=False, help=help)

        spec.exit_code(201, 'ERROR_INVALID_INPUT', message='The input cannot be used: {reason}')
        spec.exit_code(406, 'ERROR_OPFM_FAILED', message='The search failed: {reason}')
        spec.exit_code(407, 'ERROR_WANNIER90_FAILED', message='Wannier90 failed: {reason}')
        spec.exit_code(501, 'ERROR_NOT_ISOLATED', message='Not isolated: {reason}')
        spec.exit_code(502, 'ERROR_CHERN_OBSTRUCTED', message='Obstructed: {reason}')
        spec.exit_code(503, 'ERROR_NOT_LOCALIZED', message='Not localised: {reason}')

    def inspect_topology(self) -> ExitCode | None:
        """End at once if the bands touch others, or have a Chern number."""
        topology = self.ctx.topology.figures
        verdicts = [f'{name} = {topology[key]}' for name, key in (('Z₂', 'z2'), ('Chern', 'chern')) if topology[key]]
        self.report('topology: ' + '; '.join(filter(None, [*verdicts, topology['reason']])))
        return self.finish() if obstruction(merge(self.ctx.overlaps.figures, topology=topology)) else None

    def run_opfm(self) -> ToContext | None:
        """Search for the optimised projections: in this process, or as a job if there is a code for it."""
        inputs = self.exposed_inputs(OpfmCalculation, 'opfm') if 'opfm' in self.inputs else {}
        arrays = {'overlaps': self.ctx.overlaps, 'projections': self.ctx.projections}
        if 'code' in inputs:
            return self.start('search', OpfmCalculation, inputs | arrays)
        self.ctx.search = optimize_projections.run_get_node(settings=inputs.get('settings'), **arrays)[1]
        return None

    def inspect_opfm(self) -> ExitCode | None:
        """Keep the result of the search."""
        if not self.ctx.search.is_finished_ok:
            return self.fail_step('ERROR_OPFM_FAILED', self.ctx.search)
        self.ctx.opfm = self.ctx.search.outputs.result
        return None

    def run_localization(self) -> ToContext | None:
        """Minimise the spread: with Wannier90 if there is a code for it, and otherwise with our own minimiser."""
        if 'wannier90' not in self.inputs or self.inputs.polish:
            self.ctx.wannier = minimize_spread(self.ctx.overlaps, self.ctx.opfm)
        if 'wannier90' not in self.inputs:
            return None
        inputs = self.exposed_inputs(Wannier90Calculation, 'wannier90')
        parameters = inputs['parameters'].get_dict() if 'parameters' in inputs else {}
        inputs['parameters'] = orm.Dict(parameters | self.ctx.get('neighbour_settings', {}))
        inputs |= {'overlaps': self.ctx.overlaps, 'start': self.ctx.pop('wannier', self.ctx.opfm)}
        return self.start('wannier90', Wannier90RestartWorkChain, {'wannier90': inputs})

    def inspect_localization(self) -> ExitCode | None:
        """Keep Wannier90's functions."""
        if 'wannier90' in self.ctx:
            if not self.ctx.wannier90.is_finished_ok:
                return self.fail_step('ERROR_WANNIER90_FAILED', self.ctx.wannier90)
            self.ctx.wannier = self.ctx.wannier90.outputs.wannier
            self.ctx.output_parameters = self.ctx.wannier90.outputs.output_parameters
        return None

    def results(self) -> ExitCode:
        """Judge the functions."""
        return self.finish()

    def start(self, name: str, process: Any, inputs: dict[str, Any]) -> ToContext:
        """Submit a step, whose node will be in the context by this name."""
        node = self.submit(process, {**inputs, 'metadata': {**inputs.get('metadata', {}), 'call_link_label': name}})
        self.report(f'{name}: started {node.process_label}<{node.pk}>')
        return ToContext(**{name: node})

    def fail_step(self, label: str, node: orm.ProcessNode) -> ExitCode:
        """End with the status ``failed``, and the cause of a step's failure."""
        return self.refuse(explain(node), label)

    def refuse(self, reason: str, label: str = 'ERROR_INVALID_INPUT') -> ExitCode:
        """End with the status ``failed``."""
        code = self.exit_codes[label].format(reason=reason)
        return self.finish(code, status='failed', message=code.message)

    def finish(self, code: ExitCode | None = None, **facts: Any) -> ExitCode:
        """Attach the summary and every result so far, and return ``code`` or else the exit code of the status."""
        for step in self.node.called:  # One that a dying daemon worker left unfinished has since been run again.
            if isinstance(step, orm.CalcFunctionNode) and not step.is_sealed:
                step.set_process_state(ProcessState.KILLED)
                step.seal()
        nodes = {name: self.ctx[name] for name in (*_RESULTS, 'selection') if name in self.ctx}
        summary = summarize_run(orm.Dict(self.ctx.get('facts', {}) | facts), **nodes)
        self.out('summary', summary)
        self.out_many({name: self.ctx[name] for name in self.spec().outputs if name in self.ctx})
        if code is None and summary['status'] != 'localized':
            code = self.exit_codes[_STATUS_CODES[summary['status']]].format(reason=summary['message'])
        return code or ExitCode(0)

    def on_terminated(self) -> None:
        """Delete the remote folders, if asked to. A job taken from the cache shares its folder with another run."""
        super().on_terminated()
        if not self.inputs.clean_workdir:
            return
        for job in self.node.called_descendants:
            if isinstance(job, orm.CalcJobNode) and 'remote_folder' in job.outputs:
                if job.base.caching.is_created_from_cache:
                    continue
                try:
                    job.outputs.remote_folder._clean()
                except OSError as error:
                    self.report(f'could not clean the folder of {job.process_label}<{job.pk}>: {error}')
                # Later steps read the folders of pw.x, so a cleaned run and its copies can no longer stand in for one.
                if job.process_label == 'PwCalculation':
                    for twin in job.base.caching.get_all_same_nodes():
                        twin.base.caching.is_valid_cache = False
