"""From a crystal to the overlaps and projections of an isolated group of its bands."""

import math
from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, ToContext, if_, while_
from aiida_quantumespresso.workflows.pw.base import PwBaseWorkChain

from ..calculations.crystal import change_cell, find_primitive, select_bands, selected, symmetrize
from ..calculations.espresso import OverlapsCalculation, ProjectionsCalculation
from ..calculations.method import compute_topology
from ..calculations.wannier90 import Wannier90Calculation
from ..core.errors import InputError
from ..core.lattice.mesh import regular_kpoints
from ..core.numerics.limits import check_size
from ..core.verdict import Results, Status, obstruction
from ..data.nodes import OverlapsData, ProjectionsData, TopologyData
from ..parsers.failures import explain
from .base import BaseWorkChain, flag, last_job, optional
from .protocols import hamiltonian, interface, pw
from .protocols.pseudos import count_electrons
from .protocols.recipe import Recipe
from .wannier90 import Wannier90RestartWorkChain

_FROM_NSCF = ('parent_folder', 'structure', 'selection', 'nnkp_file')


def _positive(value: orm.Float | None, _: Any) -> str | None:
    return 'must be a number above zero' if value is not None and not value.value > 0 else None


def _validate_mesh(value: orm.KpointsData | None, _: Any) -> str | None:
    if value is not None and ('mesh' not in value.base.attributes.all or any(value.get_kpoints_mesh()[1])):
        return 'must be a mesh with no offset'
    return None


def _validate_bands(value: orm.List | None, _: Any) -> str | None:
    if value is None or (len(value) == 2 and all(type(n) is int for n in value) and 1 <= value[0] <= value[1]):
        return None
    return 'must be the first and the last band, counted from 1'


def _validate_projection_type(value: orm.Str | None, _: Any) -> str | None:
    return None if value is None or value.value in ('atomic', 'hydrogenic') else 'must be atomic or hydrogenic'


def validate_inputs(inputs: Any, _: Any) -> str | None:
    """Return what the inputs lack as a whole."""
    if ('structure' in inputs and 'scf' in inputs) == ('parent_folder' in inputs):
        return 'give either `structure` and `scf`, or the `parent_folder` of a finished SCF or NSCF'
    if 'kpoints' not in inputs and 'kpoints_distance' not in inputs:
        return 'give `kpoints` or `kpoints_distance`'
    if 'scf' in inputs and 'kpoints' not in inputs['scf'] and 'kpoints_distance' not in inputs['scf']:
        return 'give `scf.kpoints` or `scf.kpoints_distance`'
    if 'code' not in inputs.get('wannier90', {}):
        return 'give `wannier90.code`'
    return None


class BlochStatesWorkChain(BaseWorkChain):
    """SCF, NSCF, overlaps, topology and projections, on a mesh that is refined if the topology needs that.

    The context holds the outputs so far by the names of their ports, the ``mesh`` in the cell of the output
    ``structure``, and the jobs ``scf_job`` and ``nscf_job``, which may be in a cell that is cheaper for ``pw.x``.
    """

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the inputs, outputs and exit codes."""
        super().define(spec)
        for name, kind, validator, help in (
            ('structure', orm.StructureData, None, 'The crystal.'),
            ('parent_folder', orm.RemoteData, None, 'A finished SCF or NSCF, instead of `structure` and `scf`.'),
            ('kpoints', orm.KpointsData, _validate_mesh, 'The mesh of the overlaps. Z₂ needs an even one.'),
            ('kpoints_distance', orm.Float, _positive, 'Without `kpoints`: the spacing of an even mesh, in 1/Å.'),
            ('bands', orm.List, _validate_bands, 'The first and last band. By default the occupied, less semicore.'),
            ('projection_type', orm.Str, _validate_projection_type, '`atomic`, where they exist, or `hydrogenic`.'),
            ('pseudo_family', orm.Str, None, 'The family to report, if several hold the pseudopotentials of `scf`.'),
            ('max_band_overlap', orm.Float, None, 'Leave as a metal if the bands reach this many eV into the next.'),
        ):
            spec.input(name, valid_type=kind, required=False, validator=validator, help=help)
        spec.input(
            'max_refinements',
            valid_type=orm.Int,
            default=lambda: orm.Int(1),
            help='How often to try a mesh 1.5 times finer when it is too coarse for a topological verdict.',
        )
        flag(
            spec, 'symmetrize', True, 'Move coordinates that were rounded, as 0.333, to their symmetric places.'
        )
        flag(spec, 'primitive', True, 'Work in the primitive cell of a bulk crystal.')
        flag(spec, 'only_topological', False, 'Stop after the topology if Z₂ is trivial or does not apply.')
        flag(spec, 'clean_workdir', False, 'Delete the remote folders of the jobs at the end.')
        spec.expose_inputs(
            PwBaseWorkChain,
            namespace='scf',
            exclude=('clean_workdir', 'kpoints_force_parity', 'pw.structure', 'pw.parent_folder'),
            namespace_options=optional('The SCF run.'),
        )
        spec.inputs['scf']['kpoints_distance'].validator = _positive
        spec.expose_inputs(
            PwBaseWorkChain,
            namespace='nscf',
            include=('max_iterations', 'pw.code', 'pw.parameters', 'pw.parallelization', 'pw.metadata'),
            namespace_options={'help': "The later runs of pw.x. They inherit the SCF's Hamiltonian."},
        )
        spec.expose_inputs(
            Wannier90Calculation,
            namespace='wannier90',
            include=('code', 'parameters', 'metadata'),
            namespace_options=optional('wannier90.x, which lists the neighbours of the k-points.'),
        )
        spec.expose_inputs(
            OverlapsCalculation, 'pw2wannier90', exclude=_FROM_NSCF, namespace_options={'help': 'The overlaps.'}
        )
        spec.expose_inputs(
            ProjectionsCalculation,
            'projwfc',
            exclude=_FROM_NSCF,
            namespace_options=optional('The pseudo-atomic projections. Without it they are hydrogenic.'),
        )
        spec.inputs.validator = validate_inputs

        spec.outline(
            cls.setup,
            if_(cls.should_run_scf)(cls.run_scf, cls.inspect_scf),
            while_(cls.needs_overlaps)(
                if_(cls.should_run_nscf)(cls.run_nscf, cls.inspect_nscf),
                cls.run_neighbours,
                cls.run_pw2wannier90,
                cls.inspect_pw2wannier90,
            ),
            cls.inspect_topology,
            if_(cls.should_run_projwfc)(cls.run_projwfc, cls.inspect_projwfc),
            cls.results,
        )

        for name, result, help in (
            ('structure', orm.StructureData, 'The cell that the mesh, the indices and the Hamiltonian refer to.'),
            ('selection', orm.Dict, 'The chosen bands, and their gaps.'),
            ('overlaps', OverlapsData, 'The overlaps and energies of the selected bands.'),
            ('projections', ProjectionsData, 'Their projections on the orbitals of one cell.'),
            ('topology', TopologyData, 'Chern numbers and Z₂, with their evidence.'),
            ('density_folder', orm.RemoteData, 'The folder from which further runs of pw.x can take the density.'),
            ('states_folder', orm.RemoteData, 'The folder of the run of pw.x whose states gave the overlaps.'),
            ('neighbour_parameters', orm.Dict, 'The keywords with which Wannier90 found the neighbours.'),
        ):
            spec.output(name, valid_type=result, required=False, help=help)

        spec.exit_code(201, 'ERROR_INVALID_INPUT', message='The input cannot be used: {reason}')
        spec.exit_code(401, 'ERROR_SCF_FAILED', message='The SCF failed: {reason}')
        spec.exit_code(402, 'ERROR_NSCF_FAILED', message='The NSCF failed: {reason}')
        spec.exit_code(403, 'ERROR_NEIGHBOURS_FAILED', message='wannier90.x -pp failed: {reason}')
        spec.exit_code(404, 'ERROR_PW2WANNIER90_FAILED', message='pw2wannier90.x failed: {reason}')
        spec.exit_code(405, 'ERROR_PROJWFC_FAILED', message='projwfc.x failed: {reason}')
        spec.exit_code(408, 'ERROR_HAMILTONIAN_CHANGED', message='A step has another Hamiltonian: {reason}')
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
        self.ctx.refinements = 0
        try:
            return self._adopt_parent() if 'parent_folder' in self.inputs else self._prepare_structure()
        except InputError as error:
            return self._stop('ERROR_INVALID_INPUT', error)

    def should_run_scf(self) -> bool:
        """Return whether there is no density yet."""
        return 'scf_job' not in self.ctx

    def run_scf(self) -> ToContext:
        """Run the SCF, in a cell with shorter vectors if that saves time and changes no mesh."""
        inputs, structure = self.exposed_inputs(PwBaseWorkChain, 'scf'), self.ctx.structure
        transform = pw.cheaper_cell(inputs, structure, self.ctx.mesh)
        cell = structure if transform is None else change_cell(structure, transform.tolist())
        return self.start('scf', PwBaseWorkChain, pw.scf_inputs(inputs, cell, pw.mesh_of(inputs, structure)))

    def inspect_scf(self) -> ExitCode | None:
        """Choose the bands, and end if they already touch the next ones."""
        if not self.ctx.scf.is_finished_ok:
            return self._stop('ERROR_SCF_FAILED', explain(self.ctx.scf))
        self.ctx.scf_job = last_job(self.ctx.scf)
        self.ctx.density_folder = self.ctx.scf_job.outputs.remote_folder
        return self._select(self.ctx.scf_job)

    def needs_overlaps(self) -> bool:
        """Return whether there are no overlaps yet, or none on the present mesh."""
        return 'overlaps' not in self.ctx

    def should_run_nscf(self) -> bool:
        """Return whether there are no states on the present mesh yet."""
        return 'nscf_job' not in self.ctx

    def run_nscf(self) -> ToContext:
        """Compute the states on every point of the mesh."""
        selection, scf = selected(self.ctx.selection), self.ctx.scf_job
        self.report('mesh {}×{}×{}, bands {}-{}'.format(*self.ctx.mesh, *selection.first_and_last))
        kpoints = pw.in_cell_of(scf, regular_kpoints(self.ctx.mesh), self.ctx.structure) % 1
        given = self.exposed_inputs(PwBaseWorkChain, 'nscf')
        inputs = pw.fixed_density_inputs(given, scf, self.ctx.density_folder, 'nscf', selection, kpoints)
        return self.start('nscf', PwBaseWorkChain, inputs)

    def inspect_nscf(self) -> ExitCode | None:
        """End if the energies are not those of the SCF, or if the bands touch the next ones on this mesh."""
        if not self.ctx.nscf.is_finished_ok:
            return self._stop('ERROR_NSCF_FAILED', explain(self.ctx.nscf))
        self.ctx.nscf_job = last_job(self.ctx.nscf)
        earlier, occupied = self.ctx.scf_job, selected(self.ctx.selection).num_occupied
        if changes := hamiltonian.deliberate_changes(earlier, self.inputs.nscf.pw.parameters.get_dict()):
            self.report(f"the NSCF was given another {', '.join(changes)}: its energies need not be the SCF's")
        elif reason := hamiltonian.energy_mismatch(earlier, self.ctx.nscf_job, occupied):
            return self._stop('ERROR_HAMILTONIAN_CHANGED', reason)
        return self._select(self.ctx.nscf_job)

    def run_neighbours(self) -> ToContext | ExitCode:
        """Have Wannier90 list the neighbours of each k-point, and any hydrogenic orbitals."""
        job, selection = self.ctx.nscf_job, selected(self.ctx.selection)
        atomic = 'projwfc' in self.inputs and self.inputs.get('projection_type') != 'hydrogenic'
        self.ctx.hydrogenic = not (atomic and interface.has_atomic_orbitals(job, selection))
        if atomic and self.ctx.hydrogenic:
            self.report('the pseudopotentials have too few orbitals: projecting on hydrogenic ones')
        given = self.exposed_inputs(Wannier90Calculation, 'wannier90')
        try:
            inputs = interface.neighbours_inputs(given, job, selection, self.ctx.hydrogenic)
        except InputError as error:
            return self._stop('ERROR_INVALID_INPUT', error)
        return self.start('neighbours', Wannier90RestartWorkChain, {'wannier90': inputs})

    def run_pw2wannier90(self) -> ToContext | ExitCode:
        """Compute the overlaps between those neighbours."""
        if not self.ctx.neighbours.is_finished_ok:
            return self._stop('ERROR_NEIGHBOURS_FAILED', explain(self.ctx.neighbours))
        self.ctx.neighbour_parameters = last_job(self.ctx.neighbours).inputs.parameters
        given = self.exposed_inputs(OverlapsCalculation, 'pw2wannier90') | self._from_nscf()
        nnkp = self.ctx.neighbours.outputs.nnkp_file
        inputs = interface.pw2wannier90_inputs(given, self.ctx.nscf_job, nnkp, self.ctx.hydrogenic)
        return self.start('pw2wannier90', OverlapsCalculation, inputs)

    def inspect_pw2wannier90(self) -> ExitCode | None:
        """Find the topology. If the mesh is too coarse for a verdict, move to a finer one."""
        job = self.ctx.pw2wannier90
        if not job.is_finished_ok:
            return self._stop('ERROR_PW2WANNIER90_FAILED', explain(job))
        node = compute_topology(job.outputs.overlaps)
        topology = node.get_topology()
        if topology.too_coarse and self._refine_mesh():
            self.report(f'topology: {topology.reason}')
            return None
        self.ctx.topology, self.ctx.states_folder = node, self.ctx.nscf_job.outputs.remote_folder
        self.ctx.update({name: job.outputs[name] for name in ('overlaps', 'projections') if name in job.outputs})
        return None

    def inspect_topology(self) -> ExitCode | None:
        """End if no localised functions exist, or if none are wanted for these bands."""
        topology = self.ctx.topology.get_topology()
        self.report_topology(topology)
        if ending := self._obstructed(Results(topology=topology)):
            return ending
        undecided = topology.too_coarse and selected(self.ctx.selection).spinors
        if self.inputs.only_topological and not (undecided or any(topology.z2 or ())):
            return self._stop('SKIPPED_NOT_TOPOLOGICAL')
        return None

    def should_run_projwfc(self) -> bool:
        """Return whether there are no projections yet."""
        return 'projections' not in self.ctx

    def run_projwfc(self) -> ToContext:
        """Compute the pseudo-atomic projections."""
        given = self.exposed_inputs(ProjectionsCalculation, 'projwfc') | self._from_nscf()
        return self.start('projwfc', ProjectionsCalculation, interface.projwfc_inputs(given, self.ctx.nscf_job))

    def inspect_projwfc(self) -> ExitCode | None:
        """Keep the projections."""
        if not self.ctx.projwfc.is_finished_ok:
            return self._stop('ERROR_PROJWFC_FAILED', explain(self.ctx.projwfc))
        self.ctx.projections = self.ctx.projwfc.outputs.projections
        return None

    def results(self) -> None:
        """Attach every output that there is by now."""
        self.out_many({name: self.ctx[name] for name in self.spec().outputs if name in self.ctx})

    def _stop(self, label: str, reason: object = None) -> ExitCode:
        """End early."""
        self.results()
        return self.exit_codes[label].format(reason=reason)

    def _obstructed(self, results: Results) -> ExitCode | None:
        if (verdict := obstruction(results)) is None:
            return None
        label = 'ERROR_NOT_ISOLATED' if verdict.status is Status.NOT_ISOLATED else 'ERROR_CHERN_OBSTRUCTED'
        return self._stop(label, verdict.message)

    def _prepare_structure(self) -> ExitCode | None:
        structure, job = self.inputs.structure, self.inputs.scf.pw
        system = job.parameters.get('SYSTEM', {})
        pw.check_structure(structure)
        pw.check_scf(job, structure)
        if self.inputs.symmetrize and pw.has_hidden_symmetry(structure):
            structure = symmetrize(structure)
            self.report(f'moved rounded coordinates to their symmetric places: structure {structure.pk}')
        if self.inputs.primitive and pw.has_smaller_cell(structure, job):
            structure = find_primitive(structure)
        self.ctx.structure, self.ctx.mesh = structure, list(pw.mesh_of(self.inputs, structure))
        electrons = count_electrons(structure, job.pseudos, system)
        if 'bands' not in self.inputs and abs(math.remainder(electrons, 1 if pw.is_magnetic(system) else 2)) > 1e-4:
            reason = f'{electrons:g} electrons in the cell leave a band partly filled, so this is a metal'
            return self._stop('ERROR_NOT_ISOLATED', reason)
        check_size(math.prod(self.ctx.mesh), 1)
        return None

    def _adopt_parent(self) -> ExitCode | None:
        jobs = pw.parent_jobs(self.inputs.parent_folder)
        job, folders = jobs[0], [one.outputs.remote_folder for one in reversed(jobs)]
        self.ctx.scf_job, self.ctx.structure = job, job.inputs.structure
        self.ctx.density_folder = next(folder for folder in folders if not folder.is_cleaned)
        found = pw.whole_mesh(job) if pw.calculation_type(job) != 'scf' else None
        wanted = pw.mesh_of(self.inputs, self.ctx.structure)
        usable = found is not None and ('kpoints' not in self.inputs or found[0] == wanted)
        self.ctx.mesh = list(found[0] if found and usable else wanted)
        ending = self._select(job)
        selection = selected(self.ctx.selection)
        if usable and selection.bands.stop < selection.num_computed:
            self.ctx.nscf_job = job
        elif pw.calculation_type(job) != 'scf':
            self.report('the parent run lacks points of the mesh, or a band above the selected ones: using its density')
        return ending

    def _select(self, job: orm.CalcJobNode) -> ExitCode | None:
        """Choose the bands from the energies of a job, and end if they are not isolated there."""
        outputs = job.outputs
        self.ctx.selection = select_bands(outputs.output_band, outputs.output_parameters, self.inputs.get('bands'))
        selection = selected(self.ctx.selection)
        if ending := self._obstructed(Results(selection=selection)):
            return ending
        overlap = -(selection.indirect_gap or 0)
        if 'max_band_overlap' in self.inputs and overlap > self.inputs.max_band_overlap.value:
            reason = f'the bands reach {overlap:.2f} eV into the next ones, so this is a metal'
            return self._stop('ERROR_NOT_ISOLATED', reason)
        try:
            check_size(math.prod(self.ctx.mesh), len(selection.bands))
        except InputError as error:
            return self._stop('ERROR_INVALID_INPUT', error)
        return None

    def _refine_mesh(self) -> bool:
        """Move to a finer mesh, and return whether the limits allow that."""
        if self.ctx.refinements >= self.inputs.max_refinements.value:
            return False
        mesh = pw.finer_mesh_for(self.ctx.scf_job, self.ctx.mesh, self.ctx.structure)
        try:
            check_size(math.prod(mesh), len(selected(self.ctx.selection).bands))
        except InputError as error:
            self.report(f'no finer mesh is tried: {error}')
            return False
        self.ctx.refinements += 1
        self.ctx.mesh = list(mesh)
        del self.ctx['nscf_job']
        return True

    def _from_nscf(self) -> dict[str, orm.Data]:
        folder = self.ctx.nscf_job.outputs.remote_folder
        return {'parent_folder': folder, 'structure': self.ctx.structure, 'selection': self.ctx.selection}
