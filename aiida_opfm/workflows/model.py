"""From the overlaps of the valence and conduction bands to a tight-binding model whose error is known."""

import math
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, ToContext, if_, while_

from ..calculations.crystal import selected
from ..calculations.model import build_model, choose_check_points, count_check_bands
from ..calculations.unfold import UnfoldCalculation
from ..core.errors import InputError
from ..core.fit.accuracy import NEAR_GAP, wants_finer_mesh
from ..core.lattice.mesh import Shape
from ..data.nodes import ModelData, OverlapsData, ProjectionsData
from ..data.structures import kpoints_mesh
from ..espresso import hamiltonian, pw
from ..espresso.plan import check_model_size
from ..parsers.failures import explain
from .base import BaseWorkChain, job_ports, last_job, optional, outputs_of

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


def has_whole_gap(model: ModelData) -> bool:
    """Return whether the model of a run was made for the indices of a metal."""
    maker: Any = model.creator
    return selected(maker.inputs.selection).whole_gap


def arrays_for_model(step: orm.ProcessNode) -> dict[str, orm.Data]:
    """Return the inputs of `ModelWorkChain` among what either route to the overlaps was given, and gave."""
    outputs = outputs_of(step)
    arrays = {'overlaps': outputs['overlaps'], 'selection': step.inputs.selection}
    if step.inputs.hydrogenic:
        return arrays | {'hydrogenic': outputs['projections']}
    arrays['atomic'] = outputs['plain_projections']
    if 'added_projections' in outputs:
        arrays['hydrogenic'] = outputs['added_projections']
    return arrays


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
    if all(inputs.get(name) for name in ('states_folder', 'density_folder', 'nscf')):
        return None
    if 'reference' not in inputs:
        return 'give the `reference` bands, or `states_folder`, `density_folder` and `nscf` to compute them'
    return (
        'a finer mesh needs `states_folder`, `density_folder` and `nscf`' if inputs.get('model_refinements') else None
    )


class ModelWorkChain(BaseWorkChain):
    """The bands at a few points off the mesh, and the model that is tuned on half of them and judged on the others.

    A poor model is made again on a finer mesh. The context holds the ``models`` so far, the ``arrays`` of the next,
    and whether a step for a finer one has failed, which leaves the run ``stuck`` with those that it has.
    """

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
        about = 'How often a poor model may be made again, on a mesh that is 1.5 times finer.'
        spec.input('model_refinements', valid_type=orm.Int, required=False, help=about)
        pw_ports(spec, 'reference')
        job_ports(spec)
        spec.inputs.validator = validate_inputs

        spec.outline(
            cls.setup,
            if_(cls.should_run_reference)(cls.run_reference, cls.inspect_reference),
            cls.run_fit,
            cls.inspect_fit,
            while_(cls.should_refine)(
                cls.run_finer_nscf,
                if_(cls.has_finer_states)(
                    cls.run_finer_overlaps, if_(cls.has_finer_overlaps)(cls.run_finer_fit, cls.inspect_fit)
                ),
            ),
            cls.results,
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

    def setup(self) -> None:
        """Begin with the arrays that were given."""
        arrays = {name: self.inputs[name] for name in ARRAYS if name in self.inputs}
        self.ctx.update(arrays=arrays, models=[], stuck=False)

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
        if reason := self._energy_mismatch(self.ctx.reference):
            return self.exit_codes.ERROR_HAMILTONIAN_CHANGED.format(reason=reason)
        self.ctx.arrays['reference'] = pw.bands_of(last_job(self.ctx.reference))
        return None

    def run_fit(self) -> ToContext | None:
        """Make the model."""
        self.report('model: disentangling the bands, and tuning the thresholds')
        return self.compute('fit', build_model, self.inputs.get('job'), **self.ctx.arrays)

    def inspect_fit(self) -> ExitCode | None:
        """Keep the model, or end if there is none."""
        node = self.ctx.fit
        if node.is_finished_ok:
            stored = node.outputs.result.figures
            self.report(f'model: {stored["model_orbitals"]} orbitals, η = {1000 * stored["model_error"]:.1f} meV')
            self.ctx.models.append(node.outputs.result)
        elif self.ctx.models:
            self._stop_refining(node.exit_message or explain(node))
        else:
            return self.exit_codes.ERROR_FIT_FAILED.format(reason=node.exit_message or explain(node))
        return None

    def should_refine(self) -> bool:
        """Return whether a finer mesh is allowed, may mend the model, and fits into the memory."""
        errors = [model.figures['model_error'] for model in self.ctx.models]
        if self.ctx.stuck or len(errors) > self.inputs.get('model_refinements', 0) or not wants_finer_mesh(errors):
            return False
        try:
            points, bands = math.prod(self._finer_mesh), self.inputs.overlaps.figures['num_wann']
            check_model_size(points, bands, fitted_elsewhere='code' in self.inputs.get('job', {}))
        except InputError as error:
            self._stop_refining(str(error))
        return not self.ctx.stuck

    def run_finer_nscf(self) -> ToContext:
        """Compute the same bands on that mesh."""
        earlier, mesh, route = self.inputs.states_folder.creator, self._finer_mesh, self._route
        self.report('model: trying the mesh {}×{}×{}'.format(*mesh))
        kpoints = mesh if isinstance(route, orm.CalcJobNode) else pw.all_points(earlier, mesh, route.inputs.structure)
        given, density, bands = self.inputs.nscf, self.inputs.density_folder, selected(self.inputs.selection).bands.stop
        return self.start_pw('finer_nscf', pw.fixed_density_inputs(given, earlier, density, 'nscf', bands, kpoints))

    def has_finer_states(self) -> bool:
        """Return whether that run has succeeded, with the Hamiltonian of the first mesh."""
        if self._has_succeeded(self.ctx.finer_nscf) and (reason := self._energy_mismatch(self.ctx.finer_nscf)):
            self._stop_refining(reason)
        return not self.ctx.stuck

    def run_finer_overlaps(self) -> ToContext:
        """Repeat the step that gave the first overlaps and projections, on these states."""
        from .pw2wannier90 import Pw2wannier90WorkChain  # It imports aiida-quantumespresso, which is slow.

        inputs = self._route.get_builder_restart()._inputs(prune=True)
        inputs['parent_folder'] = last_job(self.ctx.finer_nscf).outputs.remote_folder
        if isinstance(self._route, orm.CalcJobNode):
            return self.start('finer_overlaps', UnfoldCalculation, inputs | {'kpoints': kpoints_mesh(self._finer_mesh)})
        return self.start('finer_overlaps', Pw2wannier90WorkChain, inputs)

    def has_finer_overlaps(self) -> bool:
        """Return whether that step has succeeded."""
        return self._has_succeeded(self.ctx.finer_overlaps)

    def run_finer_fit(self) -> ToContext | None:
        """Make the model from the new arrays, and the same bands off the mesh."""
        self.ctx.arrays |= arrays_for_model(self.ctx.finer_overlaps)
        return self.run_fit()

    def results(self) -> None:
        """Attach the best model."""
        self.out('model', min(self.ctx.models, key=lambda model: model.figures['model_error']))

    @property
    def _route(self) -> Any:
        """The `UnfoldCalculation` or the `Pw2wannier90WorkChain` that gave the first overlaps."""
        maker = self.inputs.overlaps.creator
        return maker if maker.process_label == UnfoldCalculation.__name__ else maker.caller

    @property
    def _finer_mesh(self) -> Shape:
        mesh = tuple(self.ctx.models[-1].figures['mesh'])
        return pw.finer_mesh_for(self.inputs.states_folder.creator, mesh, self._route.inputs.structure)

    def _energy_mismatch(self, step: orm.WorkChainNode) -> str | None:
        occupied = selected(self.inputs.selection).num_occupied
        return hamiltonian.energy_mismatch(self.inputs.states_folder.creator, last_job(step), occupied)

    def _has_succeeded(self, step: orm.ProcessNode) -> bool:
        if not step.is_finished_ok:
            self._stop_refining(explain(step))
        return step.is_finished_ok

    def _stop_refining(self, cause: str) -> None:
        self.report(f'model: no finer mesh, as {cause}')
        self.ctx.stuck = True
