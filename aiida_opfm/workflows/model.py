"""From the overlaps of the valence and conduction bands to a tight-binding model whose error is known."""

from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, ToContext, if_

from ..calculations.crystal import selected
from ..calculations.model import build_model, choose_check_points, count_check_bands
from ..core.errors import InputError
from ..core.fit.accuracy import NEAR_GAP
from ..data.nodes import ModelData, OverlapsData, ProjectionsData
from ..espresso import hamiltonian, pw
from ..parsers.failures import explain
from .base import BaseWorkChain, job_ports, last_job, optional

#: The inputs from which a model is made with no DFT.
ARRAYS = ('overlaps', 'selection', 'atomic', 'hydrogenic', 'reference')


def model_of(run: orm.WorkflowNode) -> ModelData:
    """Return the model that a run has made, or else the one that it was given."""
    if 'model' in run.outputs:
        return run.outputs.model
    if 'model' in run.inputs and isinstance(run.inputs.model, ModelData):  # On a crystal's run that port is a switch.
        return run.inputs.model
    raise InputError(f'run {run.pk} has no model: launch its structure with --model')


def stored_arrays(run: orm.WorkflowNode) -> dict[str, orm.Data]:
    """Return the nodes from which a run's model was made, by the names of their ports."""
    maker: Any = model_of(run).creator
    if maker is None:
        raise InputError(f'the model of run {run.pk} was given to it, and is not made from stored arrays')
    return {name: maker.inputs[name] for name in ARRAYS if name in maker.inputs}


def array_ports(spec: Any, prefix: str = '') -> None:
    """Define the inputs that `ARRAYS` names."""
    for name, kind, help in (
        ('overlaps', OverlapsData, 'The overlaps of the valence and conduction bands.'),
        ('selection', orm.Dict, 'Which bands those are, and how many are filled.'),
        ('atomic', ProjectionsData, 'Their projections on orthogonalised pseudo-atomic orbitals.'),
        ('hydrogenic', ProjectionsData, 'Those on any further orbitals.'),
        ('reference', orm.BandsData, 'The bands off the mesh, if an earlier run has computed them.'),
    ):
        spec.input(prefix + name, valid_type=kind, required=name in ('overlaps', 'selection'), help=help)


def pw_ports(spec: Any, instead: str) -> None:
    """Define the inputs with which ``pw.x`` computes further k-points, if the input ``instead`` is not given."""
    for name, help in (
        ('states_folder', f'Without `{instead}`: the folder of the run of pw.x that gave the overlaps.'),
        ('density_folder', f'Without `{instead}`: the folder with its density.'),
    ):
        spec.input(name, valid_type=orm.RemoteData, required=False, help=help)
    about = optional('The runs of pw.x at the further k-points.')
    spec.expose_inputs(pw.work_chain(), namespace='nscf', include=pw.LATER_RUN_PORTS, namespace_options=about)


def validate_check_points(value: orm.Int | None, _: Any) -> str | None:
    """Return what is wrong with a number of points off the mesh."""
    return None if value is None or value.value > NEAR_GAP else f'must be more than the {NEAR_GAP} near the gap'


def validate_inputs(inputs: Any, ports: Any) -> str | None:
    """Return what the inputs of a model lack."""
    if 'atomic' not in inputs and 'hydrogenic' not in inputs:
        return 'give `atomic` or `hydrogenic` projections, or both'
    if 'reference' not in inputs and not all(inputs.get(name) for name in ('states_folder', 'density_folder', 'nscf')):
        return 'give the `reference` bands, or `states_folder`, `density_folder` and `nscf` to compute them'
    return None


class ModelWorkChain(BaseWorkChain):
    """The bands at a few points off the mesh, and the model that is tuned on half of them and judged on the others."""

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the inputs, outputs and exit codes."""
        super().define(spec)
        array_ports(spec)
        spec.input('seed', valid_type=orm.Int, default=lambda: orm.Int(0), help='The seed of the points off the mesh.')
        spec.input(
            'num_check_points',
            valid_type=orm.Int,
            required=False,
            validator=validate_check_points,
            help='How many points off the mesh there are in each half. By default 16.',
        )
        pw_ports(spec, 'reference')
        job_ports(spec)
        spec.inputs.validator = validate_inputs

        spec.outline(
            if_(cls.should_run_reference)(cls.run_reference, cls.inspect_reference), cls.run_fit, cls.inspect_fit
        )

        spec.output('model', valid_type=ModelData, help='The model, with its errors and thresholds as attributes.')

        spec.exit_code(408, 'ERROR_HAMILTONIAN_CHANGED', message='A step has another Hamiltonian: {reason}')
        spec.exit_code(410, 'ERROR_REFERENCE_FAILED', message='pw.x failed at the points off the mesh: {reason}')
        spec.exit_code(411, 'ERROR_FIT_FAILED', message='No model fits: {reason}')

    @classmethod
    def get_builder_from_run(cls, run: orm.WorkflowNode) -> ProcessBuilder:
        """Return a builder that makes the model of a finished run again from its stored arrays, with no DFT."""
        builder = cls.get_builder()
        builder.update(stored_arrays(run))
        return builder

    def should_run_reference(self) -> bool:
        """Return whether there are no bands off the mesh yet."""
        return 'reference' not in self.inputs

    def run_reference(self) -> ToContext:
        """Compute those bands."""
        overlaps, selection, earlier = self.inputs.overlaps, self.inputs.selection, self.inputs.states_folder.creator
        points = choose_check_points(overlaps, selection, self.inputs.seed, self.inputs.get('num_check_points'))
        kpoints, bands = pw.in_cell_of(earlier, points.get_kpoints(), points), count_check_bands(overlaps, selection)
        inputs = pw.fixed_density_inputs(self.inputs.nscf, earlier, self.inputs.density_folder, 'bands', bands, kpoints)
        return self.start_pw('reference', inputs)

    def inspect_reference(self) -> ExitCode | None:
        """End if they have failed, or belong to another Hamiltonian than the states on the mesh."""
        if not self.ctx.reference.is_finished_ok:
            return self.failure('ERROR_REFERENCE_FAILED', self.ctx.reference)
        jobs = self.inputs.states_folder.creator, last_job(self.ctx.reference)
        if reason := hamiltonian.energy_mismatch(*jobs, selected(self.inputs.selection).num_occupied):
            return self.exit_codes.ERROR_HAMILTONIAN_CHANGED.format(reason=reason)
        return None

    def run_fit(self) -> ToContext | None:
        """Make the model."""
        arrays = {name: self.inputs[name] for name in ARRAYS if name in self.inputs}
        if 'reference' not in arrays:
            arrays['reference'] = pw.bands_of(last_job(self.ctx.reference))
        self.report('model: disentangling the bands, and tuning the thresholds')
        return self.compute('fit', build_model, self.inputs.get('job'), **arrays)

    def inspect_fit(self) -> ExitCode | None:
        """Attach the model."""
        node = self.ctx.fit
        if not node.is_finished_ok:
            return self.exit_codes.ERROR_FIT_FAILED.format(reason=node.exit_message or explain(node))
        stored = node.outputs.result.figures
        self.report(f'model: {stored["model_orbitals"]} orbitals, η = {1000 * stored["model_error"]:.1f} meV')
        self.out('model', node.outputs.result)
        return None
