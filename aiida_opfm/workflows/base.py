"""What our work chains have in common. It holds no ports, no steps and nothing in the context."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.common import LinkType
from aiida.engine import ExitCode, ProcessState, ToContext, WorkChain

from ..calculations.steps import StepCalculation, validate_job
from ..core.topology.indices import Topology
from ..espresso import pw
from ..parsers.failures import explain
from .continuation import earlier_runs, finished_step


def flag(spec: Any, name: str, default: bool, help: str) -> None:
    """Define an input that is true or false."""
    spec.input(name, valid_type=orm.Bool, default=lambda: orm.Bool(default), help=help)


def optional(help: str) -> dict[str, Any]:
    """Return the options of an exposed namespace that may be left out."""
    return {'required': False, 'populate_defaults': False, 'help': help}


def job_ports(spec: Any) -> None:
    """Define the inputs with which the heavy steps run as jobs."""
    about = optional('A code for aiida-opfm-search, to run the heavy steps as jobs.')
    spec.expose_inputs(StepCalculation, namespace='job', include=('code', 'metadata'), namespace_options=about)
    spec.inputs['job'].validator = validate_job


def inherit_failures(spec: Any, inner: Any) -> None:
    """Define the exit codes with which an inner work chain can fail, so that its caller can end with the same."""
    for label, code in inner.exit_codes.items():
        if 200 <= code.status < 500:
            spec.exit_code(code.status, label, message=code.message)


def last_job(restarts: orm.WorkChainNode) -> orm.CalcJobNode:
    """Return the latest job that a work chain has started."""
    jobs = (node for node in restarts.called_descendants if isinstance(node, orm.CalcJobNode))
    return max(jobs, key=lambda job: job.ctime)


def outputs_of(node: orm.ProcessNode) -> dict[str, Any]:
    """Return the outputs of a process by name, and those of a namespace as a dictionary."""
    return node.base.links.get_outgoing(link_type=(LinkType.CREATE, LinkType.RETURN)).nested()


def broke_off(node: orm.ProcessNode) -> bool:
    """Return whether a work chain was killed or has failed. Exit codes from 500 are verdicts on the bands."""
    return node.is_terminated and (not node.is_finished or 0 < (node.exit_status or 0) < 500)


class BaseWorkChain(WorkChain):
    """Starts steps, reports on them, and tidies up after them."""

    def start(self, name: str, process: Any, inputs: Mapping[str, Any], label: str | None = None) -> ToContext:
        """Submit a step, whose node will be in the context by this name. The graph knows it by that, or its label."""
        label = label or name
        if node := self._taken_over(label, process, inputs):
            return ToContext(**{name: node})
        node = self.submit(process, {**inputs, 'metadata': {**inputs.get('metadata', {}), 'call_link_label': label}})
        self.report(f'{label}: started {node.process_label}<{node.pk}>')
        return ToContext(**{name: node})

    def start_pw(self, name: str, inputs: Mapping[str, Any], label: str | None = None) -> ToContext:
        """Submit a run of ``pw.x`` with its restarts."""
        return self.start(name, pw.work_chain('coupling_code' in inputs['pw']), inputs, label)

    def compute(self, name: str, function: Any, job: Mapping[str, Any] | None, **inputs: Any) -> ToContext | None:
        """Run a heavy step, whose node will be in the context by this name: here, or with the code of a ``job``."""
        inputs = {port: node for port, node in inputs.items() if node is not None}
        if job and 'code' in job:
            return self.start(name, StepCalculation, {**inputs, **job, 'step': orm.Str(function.__name__)})
        self.ctx[name] = self._taken_over(name, function, inputs) or function.run_get_node(**inputs)[1]
        return None

    def _taken_over(self, label: str, process: Any, inputs: Mapping[str, Any]) -> orm.ProcessNode | None:
        if node := finished_step(self.node, process, inputs):
            self.report(f'{label}: finished earlier, as {node.process_label}<{node.pk}>')
        return node

    def failure(self, label: str, step: orm.ProcessNode) -> ExitCode:
        """Return an exit code whose message holds the cause of a step's failure."""
        return self.exit_codes[label].format(reason=explain(step))

    def inherited_code(self, inner: orm.WorkChainNode) -> ExitCode:
        """Return the exit code with which an inner work chain has failed. See `inherit_failures`."""
        if inner.is_finished and inner.exit_status >= 200:  # type: ignore[operator]
            return ExitCode(inner.exit_status, inner.exit_message)  # type: ignore[arg-type]
        return self.failure('ERROR_STEP_BROKE_OFF', inner)

    def report_topology(self, topology: Topology) -> None:
        """Report the invariants, or why there are none."""
        parts = [f'{name} = {value}' for name, value in (('Z₂', topology.z2), ('Chern', topology.chern)) if value]
        if topology.reason:
            parts.append(topology.reason)
        self.report(f'topology: {"; ".join(parts)}')

    def report_phase(self, phase: orm.Dict) -> None:
        """Report the verdict from a model."""
        if phase['phase'] is not None:
            self.report(f'phase: {": ".join(filter(None, (phase["phase"], phase["phase_reason"])))}')

    def update_outputs(self) -> None:
        """Link the outputs, if there are any. AiiDA would ask the database for the links after every step."""
        if self.outputs:
            super().update_outputs()

    def on_finish(self, result: Any, successful: bool) -> None:
        """Close any calcfunction that a dying daemon worker left unfinished: it has since been run again."""
        for step in self.node.called:
            if isinstance(step, orm.CalcFunctionNode) and not step.is_sealed:
                step.set_process_state(ProcessState.KILLED)
                step.seal()
        super().on_finish(result, successful)

    def on_terminated(self) -> None:
        """Delete the remote folders if the input ``clean_workdir`` is set, unless another run may go on from them."""
        super().on_terminated()
        if self.inputs.get('clean_workdir') and not broke_off(self.node):
            for job in (step for run in (self.node, *earlier_runs(self.node)) for step in run.called_descendants):
                # A job taken from the cache shares its folder with another run.
                if isinstance(job, orm.CalcJobNode) and not job.base.caching.is_created_from_cache:
                    self._clean(job)

    def _clean(self, job: orm.CalcJobNode) -> None:
        if 'remote_folder' not in job.outputs:
            return
        try:
            job.outputs.remote_folder._clean()
        except OSError as error:
            self.report(f'could not clean the folder of {job.process_label}<{job.pk}>: {error}')
        # Later steps read the folders of pw.x, so a cleaned run and its copies can no longer stand in for one.
        if job.process_label == 'PwCalculation':
            for twin in job.base.caching.get_all_same_nodes():
                twin.base.caching.is_valid_cache = False
