"""From a crystal to the overlaps and projections of an isolated group of its bands."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, ToContext, if_, while_

from ..calculations.crystal import add_hubbard, change_cell, measure_gap, measured, select_bands, selected
from ..calculations.magnetism import read_moments
from ..calculations.method import compute_topology, remarks_node
from ..calculations.model import take_bands, widen_selection
from ..calculations.unfold import UnfoldCalculation, validate_mesh
from ..core.bands import BandSelection
from ..core.errors import InputError
from ..core.numerics.limits import check_size
from ..core.symmetry.idealization import MAX_REACH
from ..core.symmetry.magnetism import collinear_axis, is_magnet, with_magnetic_kinds
from ..core.verdict import Caveat, Results, Status, obstruction
from ..data.nodes import OverlapsData, ProjectionsData, TopologyData
from ..data.structures import kpoints_mesh, to_crystal
from ..espresso import coupling, hamiltonian, hubbard, interface, magnetism, model, pw
from ..espresso.cells import cell_to_run
from ..espresso.plan import Plan
from ..parsers.failures import explain
from .base import BaseWorkChain, flag, inherit_failures, last_job, optional
from .model import arrays_for_model
from .protocols import unfolding
from .protocols.recipe import Recipe
from .pw2wannier90 import Pw2wannier90WorkChain

#: What is reported when a plan gives something up.
_FALLBACKS = {
    Caveat.NOT_UNFOLDED.name: '{}. Computing the whole mesh instead',
    Caveat.NO_UNFOLDING.name: '{}. Computing the whole mesh instead',
    Caveat.OTHER_STATE.name: '{}',
    Caveat.WIDER_SMEARING.name: '{}. Trying again with a wider one',
    Caveat.NO_MODEL.name: 'going on without a model: {}',
}


def _positive(value: orm.Float | None, _: Any) -> str | None:
    return 'must be a number above zero' if value is not None and not value.value > 0 else None


def _validate_symprec(value: orm.Float | None, _: Any) -> str | None:
    return None if value is None or 0 < value.value <= MAX_REACH else f'must be above 0 and at most {MAX_REACH} Å'


def _validate_bands(value: orm.List | None, _: Any) -> str | None:
    if value is None or (len(value) == 2 and all(type(n) is int for n in value) and 1 <= value[0] <= value[1]):
        return None
    return 'must be the first and the last band, counted from 1'


def _validate_projection_type(value: orm.Str | None, _: Any) -> str | None:
    return None if value is None or value.value in ('atomic', 'hydrogenic') else 'must be atomic or hydrogenic'


def _validate_soc_from(value: orm.Str | None, _: Any) -> str | None:
    return None if value is None or value.value in (coupling.SCF, coupling.STATES) else 'must be scf or states'


def validate_inputs(inputs: Any, _: Any) -> str | None:
    """Return what the inputs lack as a whole."""
    if ('structure' in inputs and 'scf' in inputs) == ('parent_folder' in inputs):
        return 'give either `structure` and `scf`, or the `parent_folder` of a finished SCF or NSCF'
    if 'parent_folder' in inputs and any(name in inputs for name in ('symprec', 'hubbard', 'moments', 'axis')):
        return 'a finished run has fixed the structure, the moments and the Hubbard terms'
    if 'kpoints' not in inputs and 'kpoints_distance' not in inputs:
        return 'give `kpoints` or `kpoints_distance`'
    if 'scf' in inputs and 'kpoints' not in inputs['scf'] and 'kpoints_distance' not in inputs['scf']:
        return 'give `scf.kpoints` or `scf.kpoints_distance`'
    if 'code' not in inputs.get('wannier90', {}):
        return 'give `wannier90.code`'
    return model.contradiction(inputs)


class BlochStatesWorkChain(BaseWorkChain):
    """SCF, NSCF, overlaps, projections and topology, on a mesh that is refined if the topology needs that.

    Each round of the loop follows the `Plan` in the context, and either ends with the overlaps or revises that plan.
    The context also holds the outputs so far by the names of their ports, the ``scf_job``, and this round's
    ``states_job``. Those may be the same job, and may be in a cell that is cheaper for ``pw.x``.
    """

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the inputs, outputs and exit codes."""
        super().define(spec)
        for name, kind, validator, help in (
            ('structure', orm.StructureData, None, 'The crystal.'),
            ('parent_folder', orm.RemoteData, None, 'A finished SCF or NSCF, instead of `structure` and `scf`.'),
            (
                'scalar_folder',
                orm.RemoteData,
                None,
                'The scalar `states_folder` of these inputs, to start from.',
            ),
            ('kpoints', orm.KpointsData, validate_mesh, 'The mesh of the overlaps. Z₂ needs an even one.'),
            ('kpoints_distance', orm.Float, _positive, 'Without `kpoints`: the spacing of an even mesh, in 1/Å.'),
            ('bands', orm.List, _validate_bands, 'The first and last band. By default the occupied, less semicore.'),
            ('projection_type', orm.Str, _validate_projection_type, '`atomic`, where they exist, or `hydrogenic`.'),
            ('model', orm.Bool, None, 'Compute the bands for a model too. By default with spin-orbit coupling.'),
            ('soc_from', orm.Str, _validate_soc_from, '`scf`: spinors in pw.x. `states`: add the coupling afterwards.'),
            (
                'scalar_cutoff_ratio',
                orm.Float,
                _positive,
                'For `states`: `ecutrho` over `ecutwfc`, in place of its own.',
            ),
            ('steps_as_jobs', orm.Bool, None, 'The fit, the gap and the verdict are jobs, with the code of `opfm`.'),
            ('pseudo_family', orm.Str, None, 'The family to report, if several hold the pseudopotentials of `scf`.'),
            ('metal_indices', orm.Bool, None, 'Give a metal the indices of the bands below its direct gap.'),
            ('max_band_overlap', orm.Float, None, 'Leave as a metal if the bands reach this many eV into the next.'),
            (
                'symprec',
                orm.Float,
                _validate_symprec,
                'Idealise the structure to the group that it has within so many Å.',
            ),
            (
                'hubbard',
                orm.Dict,
                hubbard.validate_terms,
                'U in eV by kind and shell, as {"Mn-3d": 4}, for the card HUBBARD.',
            ),
            (
                'moments',
                (orm.List, orm.Dict),
                magnetism.validate_moments,
                'In μB, by atom or by kind: along z, or vectors.',
            ),
            (
                'axis',
                orm.List,
                magnetism.validate_axis,
                'The Cartesian direction to which collinear moments are turned.',
            ),
            ('hubbard_projectors', orm.Str, hubbard.validate_projectors, 'By default `ortho-atomic`.'),
        ):
            spec.input(name, valid_type=kind, required=False, validator=validator, help=help)
        spec.input(
            'max_refinements',
            valid_type=orm.Int,
            default=lambda: orm.Int(1),
            help='How often to try a mesh 1.5 times finer when it is too coarse for a topological verdict.',
        )
        flag(spec, 'symmetrize', True, 'Move coordinates that were rounded, as 0.333, to their symmetric places.')
        flag(spec, 'primitive', True, 'Work in the primitive cell of a bulk crystal.')
        flag(spec, 'orient', False, 'Turn a crystal with no moments, if pw.x then finds more of its symmetry.')
        flag(spec, 'unfold', False, 'Compute only the irreducible k-points, and get the overlaps by symmetry.')
        flag(spec, 'model_metals', True, 'Go on to the bands for the model even in a metal, or where bands touch.')
        flag(spec, 'only_topological', False, 'Wannierise only if Z₂ is not trivial, or the model shows a phase.')
        flag(spec, 'clean_workdir', False, 'Delete the remote folders of the jobs at the end.')
        spec.expose_inputs(
            pw.work_chain(),
            namespace='scf',
            exclude=('clean_workdir', 'kpoints_force_parity', 'pw.structure', 'pw.parent_folder'),
            namespace_options=optional('The SCF run.'),
        )
        spec.inputs['scf']['kpoints_distance'].validator = _positive
        spec.expose_inputs(
            pw.work_chain(),
            namespace='nscf',
            include=pw.LATER_RUN_PORTS,
            namespace_options={'help': "The later runs of pw.x. They inherit the SCF's Hamiltonian."},
        )
        spec.expose_inputs(Pw2wannier90WorkChain, include=('wannier90', 'pw2wannier90', 'projwfc'))
        spec.expose_inputs(
            UnfoldCalculation,
            namespace='unfolding',
            include=('code', 'metadata'),
            namespace_options=optional('The job that `unfold` runs, on the computer of pw.x.'),
        )
        spec.inputs.validator = validate_inputs

        spec.outline(
            cls.setup,
            while_(cls.should_run_scf)(cls.run_scf, cls.inspect_scf),
            while_(cls.needs_overlaps)(
                if_(cls.should_run_nscf)(cls.run_nscf, cls.inspect_nscf).else_(cls.reuse_states),
                if_(cls.has_states)(cls.run_overlaps, cls.inspect_overlaps),
            ),
            cls.inspect_topology,
            cls.results,
        )

        for name, result, help in (
            ('structure', orm.StructureData, 'The cell that the mesh, the indices and the Hamiltonian refer to.'),
            ('selection', orm.Dict, 'The chosen bands, and their gaps.'),
            ('mesh_gap', orm.Dict, 'The gap above the occupied bands on the mesh, and where it is least.'),
            ('overlaps', OverlapsData, 'The overlaps and energies of the selected bands.'),
            ('projections', ProjectionsData, 'Their projections on the orbitals of one cell.'),
            ('topology', TopologyData, 'Chern numbers and Z₂, with their evidence.'),
            ('density_folder', orm.RemoteData, 'The folder from which further runs of pw.x can take the density.'),
            ('states_folder', orm.RemoteData, 'The folder of the run of pw.x whose states gave the overlaps.'),
            ('remarks', orm.Dict, 'What went wrong without ending the work chain, and why a metal is one.'),
        ):
            spec.output(name, valid_type=result, required=False, help=help)
        spec.output_namespace('for_model', dynamic=True, required=False, help='The arrays that `ModelWorkChain` takes.')

        spec.exit_code(201, 'ERROR_INVALID_INPUT', message='The input cannot be used: {reason}')
        spec.exit_code(400, 'ERROR_STEP_BROKE_OFF', message='A step was killed, or raised an exception: {reason}')
        spec.exit_code(401, 'ERROR_SCF_FAILED', message='The SCF failed: {reason}')
        spec.exit_code(402, 'ERROR_NSCF_FAILED', message='The NSCF failed: {reason}')
        inherit_failures(spec, Pw2wannier90WorkChain)
        spec.exit_code(408, 'ERROR_HAMILTONIAN_CHANGED', message='A step has another Hamiltonian: {reason}')
        spec.exit_code(409, 'ERROR_UNFOLDING_FAILED', message='The unfolding failed: {reason}')
        spec.exit_code(501, 'ERROR_NOT_ISOLATED', message='{reason}')
        spec.exit_code(502, 'ERROR_CHERN_OBSTRUCTED', message='{reason}')
        skipped = 'not wannierised, because only topological insulators were asked for'
        spec.exit_code(504, 'SKIPPED_NOT_TOPOLOGICAL', message=skipped)

    @classmethod
    def get_builder_from_protocol(
        cls,
        codes: Mapping[str, Any] | None = None,
        structure: orm.StructureData | None = None,
        protocol: str | None = None,
        overrides: Mapping[str, Any] | None = None,
        **choices: Any,
    ) -> ProcessBuilder:
        """Return a builder with every choice made. The arguments are those of the same method of `OpfmWorkChain`."""
        return Recipe(cls, codes, protocol, overrides, **choices).builder(structure)

    def setup(self) -> ExitCode | None:
        """Choose the cell and the mesh, and make the tests that need no calculation."""
        try:
            return self._adopt_parent() if 'parent_folder' in self.inputs else self._prepare_structure()
        except InputError as error:
            return self._stop('ERROR_INVALID_INPUT', error)

    def should_run_scf(self) -> bool:
        """Return whether there is no density yet."""
        return 'scf_job' not in self.ctx

    def run_scf(self) -> ToContext:
        """Run the SCF, in a cell with shorter vectors if that saves time and changes no mesh."""
        inputs, structure = dict(self.exposed_inputs(pw.work_chain(), 'scf')), self.ctx.structure
        transform = pw.cheaper_cell(inputs, structure, self.ctx.plan.mesh)
        cell = structure if transform is None else change_cell(structure, transform.tolist())
        if terms := hubbard.by_kind(dict(self.inputs.get('hubbard', {})), cell):
            projectors = self.inputs.get('hubbard_projectors', orm.Str(hubbard.PROJECTORS[0]))
            cell = add_hubbard(cell, orm.Dict(terms), projectors)
        inputs, plan = pw.scf_inputs(inputs, cell, pw.mesh_of(inputs, structure)), self.ctx.plan
        job, ratio = inputs['pw'], self.inputs.get('scalar_cutoff_ratio')
        if plan.coupled:  # The SCF of a magnet stays without the coupling, so that it serves any axis.
            job = coupling.as_scalar(job, ratio and ratio.value) | ({} if plan.axis else self._for_coupling())
        if is_magnet(to_crystal(structure)):
            job = magnetism.with_starting_moments(job)
        if 'scalar_folder' in self.inputs:
            rough = pw.allows_rough_empty_states(self.inputs.nscf.pw.parameters.get_dict())
            as_nscf = rough and plan.mesh == pw.mesh_of(inputs, structure)
            job = coupling.from_scalar_density(job, self.inputs.scalar_folder, as_nscf)
        if Caveat.WIDER_SMEARING.name in plan.failures:
            job = magnetism.with_wider_smearing(job)
        return self.start_pw('scf', inputs | {'pw': coupling.with_scalar_parts(job)})

    def inspect_scf(self) -> ExitCode | None:
        """Choose the bands, and end if they already touch the next ones."""
        if not self.ctx.scf.is_finished_ok:
            if cause := magnetism.why_widen_smearing(self.ctx.scf):
                return self._follow(self.ctx.plan.with_wider_smearing(cause))
            return self._stop('ERROR_SCF_FAILED', explain(self.ctx.scf))
        self.ctx.scf_job = last_job(self.ctx.scf)
        self.ctx.density_folder = self.ctx.scf_job.outputs.remote_folder
        self._take_moments(self.ctx.scf_job)
        return self._select(self.ctx.scf_job)

    def needs_overlaps(self) -> bool:
        """Return whether no round has ended with the overlaps yet."""
        return 'overlaps' not in self.ctx

    def should_run_nscf(self) -> bool:
        """Return whether the SCF, or the parent run, lacks points or bands that the plan needs."""
        job, plan = self.ctx.scf_job, self.ctx.plan
        if plan.axis or pw.count_computed(job) < max(self._selection.bands.stop + 1, self._last_band()):
            return True
        if plan.unfold:
            return not pw.can_be_unfolded(job, self.inputs.nscf.pw.parameters.get_dict(), self.ctx.structure, plan.mesh)
        return not pw.has_whole_mesh(job, plan.mesh)

    def reuse_states(self) -> None:
        """Take the states of the SCF, or of the parent run."""
        self.report(f'PwCalculation<{self.ctx.scf_job.pk}> has the states that are needed: no NSCF')
        self.ctx.states_job = self.ctx.scf_job

    def run_nscf(self) -> ToContext:
        """Compute the states on the mesh: at its irreducible points if they are to be unfolded, or else at all."""
        selection, scf, plan = self._selection, self.ctx.scf_job, self.ctx.plan
        self.report('mesh {}×{}×{}, bands {}-{}'.format(*plan.mesh, *selection.first_and_last))
        kpoints = plan.mesh if plan.unfold else pw.all_points(scf, plan.mesh, self.ctx.structure)
        given, bands = self.exposed_inputs(pw.work_chain(), 'nscf'), max(pw.count_bands(selection), self._last_band())
        inputs = pw.fixed_density_inputs(given, scf, self.ctx.density_folder, 'nscf', bands, kpoints)
        return self.start_pw('nscf', inputs | {'pw': inputs['pw'] | self._for_coupling()})

    def inspect_nscf(self) -> ExitCode | None:
        """End if the energies are not those of the SCF, or if the bands touch the next ones on this mesh."""
        nscf, scf = self.ctx.nscf, self.ctx.scf_job
        self.ctx.states_job = last_job(nscf) if nscf.is_finished_ok else None
        if not nscf.is_finished_ok:
            return self._fall_back(self.failure('ERROR_NSCF_FAILED', nscf))
        if changes := hamiltonian.deliberate_changes(scf, self.inputs.nscf.pw.parameters.get_dict()):
            self.report(f"the NSCF was given another {', '.join(changes)}: its energies need not be the SCF's")
        elif reason := hamiltonian.energy_mismatch(scf, self.ctx.states_job, self._selection.num_occupied):
            return self._stop('ERROR_HAMILTONIAN_CHANGED', reason)
        return self._select(self.ctx.states_job)

    def has_states(self) -> bool:
        """Return whether this round has its states. If not, the next one tries for less."""
        return self.ctx.states_job is not None

    def run_overlaps(self) -> ToContext:
        """Get the overlaps and projections: by symmetry from the irreducible points, or from the whole mesh."""
        if self.ctx.plan.unfold:
            inputs = {**self.inputs.unfolding, **self._from_states(), 'kpoints': kpoints_mesh(self.ctx.plan.mesh)}
            inputs |= {'add_coupling': orm.Bool(True)} if self.ctx.plan.coupled else {}
            inputs |= {'axis': orm.List(self.ctx.plan.axis)} if self.ctx.plan.axis else {}
            return self.start('matrices', UnfoldCalculation, inputs, label='unfold')
        inputs = self.exposed_inputs(Pw2wannier90WorkChain) | self._from_states()
        return self.start('matrices', Pw2wannier90WorkChain, inputs, label='whole_mesh')

    def inspect_overlaps(self) -> ExitCode | None:
        """Keep the overlaps and their topology, unless the step has failed or a finer mesh is to give the verdict."""
        step, plan = self.ctx.matrices, self.ctx.plan
        if plan.coupled and not step.is_finished_ok:  # The whole mesh is no way out, as it would lack the coupling.
            return self._stop('ERROR_UNFOLDING_FAILED', explain(step))
        if plan.unfold and step.exit_status == UnfoldCalculation.exit_codes.ERROR_SYMMETRY_BROKEN.status:
            return self._follow(plan.without_unfolding(step.exit_message))
        if plan.unfold and step.exit_status == UnfoldCalculation.exit_codes.ERROR_INSTALLATION.status:
            return self._follow(plan.without_unfolding(step.exit_message, Caveat.NO_UNFOLDING))
        if not step.is_finished_ok:
            code = self.failure('ERROR_UNFOLDING_FAILED', step) if plan.unfold else self.inherited_code(step)
            return self._fall_back(code)
        found = {'states_folder': self.ctx.states_job.outputs.remote_folder}
        arrays = {name: step.outputs[name] for name in ('overlaps', 'projections')}
        if plan.model:
            found['for_model'] = arrays_for_model(step)
            if plan.not_isolated:
                self.ctx.update(found)
                return self._stop('ERROR_NOT_ISOLATED', plan.not_isolated)
            arrays = take_bands(selection=self.ctx.selection, **arrays)
        node = compute_topology(arrays['overlaps'])
        topology = node.get_topology()
        if topology.too_coarse and plan.refinements > 0:
            mesh = pw.finer_mesh_for(self.ctx.scf_job, plan.mesh, self.ctx.structure)
            try:
                finer = plan.refined(mesh, len(self._selection.bands))
            except InputError as error:
                self.report(f'no finer mesh is tried: {error}')
            else:
                self.report(f'topology: {topology.reason}')
                return self._follow(finer.within_memory(self._count_model_bands()))
        self.ctx.update(found | arrays, topology=node)
        return None

    def inspect_topology(self) -> ExitCode | None:
        """End if no localised functions exist, or if none are wanted for these bands."""
        topology = self.ctx.topology.get_topology()
        self.report_topology(topology)
        if verdict := obstruction(Results(topology=topology)):
            isolated = verdict.status is not Status.NOT_ISOLATED
            return self._stop('ERROR_CHERN_OBSTRUCTED' if isolated else 'ERROR_NOT_ISOLATED', verdict.message)
        selection, metal = self._selection, self.ctx.plan.metal
        # Weyl nodes are the rule in a magnetic metal, and the search would spend its whole budget on them.
        if topology.too_coarse and metal and selection.magnetic and selection.is_occupied:
            return self._stop('ERROR_NOT_ISOLATED', f'{metal}, and {topology.reason}')
        undecided = topology.too_coarse and selection.spinors
        if self.inputs.only_topological and not (undecided or any(topology.z2 or ())):
            return self._stop('SKIPPED_NOT_TOPOLOGICAL')
        return None

    def results(self) -> None:
        """Attach every output that there is by now."""
        plan = self.ctx.get('plan')
        if plan and (plan.failures or plan.metal):
            failures = {Caveat[name]: cause for name, cause in plan.failures.items()}
            self.ctx.remarks = remarks_node(failures=failures, metal=plan.metal).store()
        self.out_many({name: self.ctx[name] for name in self.spec().outputs if name in self.ctx})

    def _stop(self, label: str, reason: object = None) -> ExitCode:
        """End early."""
        self.results()
        return self.exit_codes[label].format(reason=reason)

    def _follow(self, plan: Plan) -> ExitCode | None:
        """Go on with a revised plan, or end if nothing is left of it."""
        for name in plan.failures.keys() - self.ctx.plan.failures.keys():
            self.report(_FALLBACKS[name].format(plan.failures[name]))
        self.ctx.plan = plan
        return self._stop('ERROR_NOT_ISOLATED', plan.not_isolated) if plan.is_empty else None

    def _fall_back(self, code: ExitCode) -> ExitCode | None:
        """End with the code of a failed step, unless there is another plan to try."""
        if plan := self.ctx.plan.after_failure(code.message):
            return self._follow(plan)
        self.results()
        return code

    @property
    def _selection(self) -> BandSelection:
        return selected(self.ctx.selection)

    def _for_coupling(self) -> dict[str, orm.Node]:
        """Return the inputs with which a run of pw.x adds the coupling, if that is the plan."""
        plan = self.ctx.plan
        axis = {'axis': orm.List(plan.axis)} if plan.axis else {}
        return {'coupling_code': self.inputs.unfolding.code, **axis} if plan.coupled else {}

    def _take_moments(self, scf: orm.CalcJobNode) -> None:
        """Give the structure the moments that a magnetic SCF has found, and so their symmetry."""
        if pw.calculation_type(scf) != 'scf' or not hamiltonian.is_magnetic(system := hamiltonian.system_of(scf)):
            return
        found = read_moments(self.ctx.structure, scf.outputs.retrieved, magnetism.start_of(scf, self.ctx.structure))
        self.ctx.structure, plan = found['structure'], self.ctx.plan
        if 'departure' in found:
            kinds = zip(self.ctx.structure.get_site_kindnames(), scf.inputs.structure.get_site_kindnames(), strict=True)
            pseudos = {kind: scf.inputs.pseudos[species] for kind, species in kinds}
            metal = pw.why_half_filled(self.ctx.structure, pseudos, system)
            self._follow(plan.in_other_state(found['departure'].value, metal))

    def _last_band(self) -> int:
        """Return the last band, counted from 1, that the model or the added coupling needs, or 0."""
        return model.last_band(self.ctx.scf_job, self._selection) if self.ctx.plan.model or self.ctx.plan.coupled else 0

    def _count_model_bands(self) -> int:
        return self._last_band() - self._selection.num_semicore

    def _prepare_structure(self) -> ExitCode | None:
        structure, job = self.inputs.structure, self.inputs.scf.pw
        pw.check_structure(structure)
        pw.check_scf(job, structure)
        self._check_unfolding(job.pseudos)
        self.ctx.structure = cell_to_run(self.inputs, recorded=True)
        if is_magnet(crystal := to_crystal(self.ctx.structure)):
            with_magnetic_kinds(crystal)  # It refuses too many.
        if self.ctx.structure.uuid != structure.uuid:
            self.report(f'working in the symmetric or primitive cell: structure {self.ctx.structure.pk}')
        plan = self.ctx.plan = self._first_plan(job)
        if plan.metal and 'bands' not in self.inputs:
            return self._follow(plan.without_functions(plan.metal, None, self.inputs.model_metals.value))
        check_size(math.prod(plan.mesh), 1)
        return None

    def _adopt_parent(self) -> ExitCode | None:
        jobs = pw.parent_jobs(self.inputs.parent_folder)
        job, folders = jobs[0], [one.outputs.remote_folder for one in reversed(jobs)]
        if hamiltonian.is_coupled(job):
            raise InputError(f'PwCalculation<{job.pk}> has scalar states with the coupling added: launch its structure')
        self.ctx.scf_job, self.ctx.structure = job, job.inputs.structure
        self.ctx.density_folder = next(folder for folder in folders if not folder.is_cleaned)
        self._check_unfolding(job.inputs.pseudos)
        self.ctx.plan = self._first_plan(job.inputs)
        if 'kpoints' not in self.inputs and pw.calculation_type(job) != 'scf' and (found := pw.whole_mesh(job)):
            self.ctx.plan = replace(self.ctx.plan, mesh=found[0])
        self._take_moments(jobs[-1])
        ending = self._select(job)
        if pw.calculation_type(job) != 'scf' and self.should_run_nscf():
            self.report('the parent run lacks points of the mesh, or bands above the selected ones: using its density')
        return ending

    def _check_unfolding(self, pseudos: Mapping[str, Any]) -> None:
        if self.inputs.unfold:
            unfolding.check_applies(self.inputs.get('unfolding', {}).get('code'), self.inputs.nscf.pw.code, pseudos)

    def _first_plan(self, job: Any) -> Plan:
        """Return the plan that the inputs ask for, given those of the first run of ``pw.x``."""
        system = job.parameters.get('SYSTEM', {})
        coupled = bool(system.get('lspinorb')) and self.inputs.get('soc_from') == coupling.STATES
        if coupled and (reason := coupling.obstacle(self.inputs)):
            raise InputError(f'the coupling cannot be added to scalar states, as {reason}: leave out `soc_from`')
        moments = to_crystal(self.ctx.structure).moments
        axis = collinear_axis(moments) if coupled and moments is not None else None
        return Plan(
            coupled=coupled,
            axis=None if axis is None else axis.tolist(),
            fitted_elsewhere=bool(self.inputs.get('steps_as_jobs')),
            mesh=pw.overlaps_mesh(self.inputs, self.ctx.structure),
            unfold=self.inputs.unfold.value,
            model=model.is_wanted(self.inputs, system),
            metal_indices=bool(self.inputs.get('metal_indices')),
            refinements=self.inputs.max_refinements.value,
            metal=pw.why_half_filled(self.ctx.structure, job.pseudos, system),
        )

    def _select(self, job: orm.CalcJobNode) -> ExitCode | None:
        """Choose the bands from the energies of a job, and revise the plan if they are not isolated or too many."""
        energies = pw.bands_of(job)
        self.ctx.selection = select_bands(energies, job.outputs.output_parameters, self.inputs.get('bands'))
        self.ctx.mesh_gap = measure_gap(energies, self.ctx.selection, self.ctx.structure)
        selection, gap = self._selection, measured(self.ctx.mesh_gap)
        limit = self.inputs.max_band_overlap.value if 'max_band_overlap' in self.inputs else math.inf
        few = job.pk == self.ctx.scf_job.pk and pw.count_computed(job) < self._last_band()
        rough = self.ctx.plan.coupled and (few or selection.collinear)
        plan = self.ctx.plan.after_energies(selection, gap, limit, self.inputs.model_metals.value, rough)
        if ending := self._follow(plan):
            return ending
        try:
            check_size(math.prod(plan.mesh), len(selection.bands))
            if not self._has_atomic_orbitals(job):
                interface.check_hydrogenic_orbitals(job, selection)
        except InputError as error:
            return self._stop('ERROR_INVALID_INPUT', error)
        return self._follow(plan.within_memory(self._count_model_bands()))

    def _has_atomic_orbitals(self, job: orm.CalcJobNode) -> bool:
        """Return whether pseudo-atomic orbitals are wanted, can be projected on, and are enough for the bands."""
        possible = self.ctx.plan.unfold or 'projwfc' in self.inputs
        wanted = self.inputs.get('projection_type') != 'hydrogenic'
        return wanted and possible and interface.has_atomic_orbitals(job, self._selection)

    def _from_states(self) -> dict[str, orm.Data]:
        """Return the inputs that both routes to the overlaps take."""
        job = self.ctx.states_job
        atomic = self._has_atomic_orbitals(job)
        if not atomic and self.inputs.get('projection_type') != 'hydrogenic':
            self.report('there are too few pseudo-atomic orbitals: projecting on hydrogenic ones')
        inputs = {name: self.ctx[name] for name in ('structure', 'selection')}
        if self.ctx.plan.model:
            last = min(self._last_band(), pw.count_computed(job))
            wide = widen_selection(self.ctx.selection, orm.Int(last), orm.Bool(self.ctx.plan.whole_gap))
            inputs.update(selection=wide, plain_spin=orm.Bool(True))
            if atomic and (shells := model.lacking_shells(job.inputs.structure, job.inputs.pseudos)):
                inputs['added_shells'] = orm.List(shells)
        return inputs | {'parent_folder': job.outputs.remote_folder, 'hydrogenic': orm.Bool(not atomic)}
