"""The steps of `OpfmWorkChain` that run ``pw.x``."""

import math
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import ExitCode, ToContext
from aiida_quantumespresso.workflows.pw.base import PwBaseWorkChain

from ..calculations.crystal import change_cell, compare_bands, find_primitive, select_bands
from ..core.errors import InputError
from ..core.lattice.cells import change_basis, cheaper_basis
from ..core.lattice.mesh import Shape, even_mesh, regular_kpoints
from ..core.lattice.path import band_path
from ..core.lattice.symmetry import irreducible_count, primitive
from ..core.numerics.limits import check_size
from ..core.numerics.linalg import Array
from ..core.verdict import describe_atoms, obstruction
from ..data.structures import kpoints_list, kpoints_mesh, to_crystal
from ..parsers.failures import explain
from .functions import MethodWorkChain
from .protocols import pw
from .protocols.pseudos import count_electrons
from .wannier90 import last_job

#: The spacing of the high-symmetry path, in 1/Å.
_PATH_SPACING = 0.06
#: Bands computed above the selected ones: one Kramers pair, to measure the gap.
_EXTRA_BANDS = 2


def mesh_of(inputs: Any, structure: orm.StructureData) -> Shape:
    """Return the shape of the mesh that ``kpoints`` or ``kpoints_distance`` stands for."""
    if 'kpoints' not in inputs:
        return even_mesh(to_crystal(structure), inputs['kpoints_distance'].value)
    return tuple(inputs['kpoints'].base.attributes.get('mesh', (1, 1, 1)))


class GroundStateSteps(MethodWorkChain):
    """The SCF, the NSCF and the bands along a path.

    The context holds the ``structure`` of the results, the ``mesh`` in its cell, the ``selection`` of bands, and the
    jobs ``scf_job`` and ``nscf_job``, which may be in a cell that is cheaper for ``pw.x``.
    """

    def setup(self) -> ExitCode | None:
        """Choose the cell and the mesh, and make the tests that need no calculation."""
        self.ctx.refinements = 0
        try:
            if 'parent_folder' in self.inputs:
                return self._adopt_parent()
            return self._prepare_structure()
        except InputError as error:
            return self.refuse(str(error))

    def should_run_scf(self) -> bool:
        """Return whether there is no density yet."""
        return 'scf_job' not in self.ctx

    def run_scf(self) -> ToContext:
        """Run the SCF, in a cell with shorter vectors if that saves time and changes no mesh."""
        inputs, structure = self.exposed_inputs(PwBaseWorkChain, 'scf'), self.ctx.structure
        crystal, shape = to_crystal(structure, kinds=True), mesh_of(inputs, structure)
        inputs.pop('kpoints_distance', None)
        through_gamma = inputs.setdefault('kpoints', kpoints_mesh(shape)).base.attributes.get('offset', None) == [0] * 3
        parameters = inputs['pw']['parameters'].get_dict()
        system = parameters.setdefault('SYSTEM', {})
        if type(structure) is orm.StructureData and through_gamma and not {'ibrav', 'nr1', 'edir'} & system.keys():
            transform = cheaper_basis(crystal, [shape, self.ctx.mesh])
            structure = structure if transform is None else change_cell(structure, transform.tolist())
        system.setdefault('nbnd', pw.scf_bands(count_electrons(structure, inputs['pw']['pseudos'], system), system))
        job = inputs['pw'] | {'structure': structure, 'parameters': orm.Dict(parameters)}
        inputs['pw'] = pw.with_pools(job, irreducible_count(crystal, shape))
        return self.start('scf', PwBaseWorkChain, inputs)

    def inspect_scf(self) -> ExitCode | None:
        """Choose the bands, and end if they already touch the next ones."""
        if not self.ctx.scf.is_finished_ok:
            return self.fail_step('ERROR_SCF_FAILED', self.ctx.scf)
        self.ctx.scf_job = last_job(self.ctx.scf)
        self.ctx.density = self.ctx.scf_job.outputs.remote_folder
        return self._select(self.ctx.scf_job)

    def should_run_nscf(self) -> bool:
        """Return whether there are no states on the present mesh yet."""
        return 'nscf_job' not in self.ctx

    def run_nscf(self) -> ToContext:
        """Compute the states on every point of the mesh."""
        self.report(
            f'mesh {"×".join(map(str, self.ctx.mesh))}, bands {"-".join(map(str, self.ctx.selection["bands"]))}'
        )
        return self._run_on_density('nscf', self._in_pw_cell(regular_kpoints(self.ctx.mesh)) % 1)

    def inspect_nscf(self) -> ExitCode | None:
        """End if the bands touch the next ones on this mesh."""
        if not self.ctx.nscf.is_finished_ok:
            return self.fail_step('ERROR_NSCF_FAILED', self.ctx.nscf)
        self.ctx.nscf_job = last_job(self.ctx.nscf)
        return self._select(self.ctx.nscf_job)

    def refine_mesh(self) -> bool:
        """Move to an even mesh about 1.5 times finer, and return whether the limits allow that."""
        extended = to_crystal(self.ctx.structure).extended
        sizes = zip(self.ctx.mesh, extended, strict=True)
        # The corners of a hexagonal zone, where a layer's gap is often least, stay on a mesh that holds them.
        unit = 6 if sum(extended) == 2 and max(self.ctx.mesh) % 6 == 0 else 2
        mesh = [max(unit * math.ceil(1.5 * size / unit), 4) if flag else size for size, flag in sizes]
        if self.ctx.refinements >= self.inputs.max_refinements.value:
            return False
        try:
            check_size(math.prod(mesh), self.ctx.selection['num_wann'])
        except InputError as error:
            self.report(f'no finer mesh is tried: {error}')
            return False
        self.ctx.refinements += 1
        self.ctx.mesh = mesh
        del self.ctx['nscf_job']
        return True

    def should_check_bands(self) -> bool:
        """Return whether to compare the bands along the path."""
        return bool(self.inputs.check_bands)

    def run_bands(self) -> ToContext:
        """Compute the bands along the high-symmetry path."""
        periodic = tuple(size > 1 for size in self.ctx.mesh)
        kpoints, labels = band_path(to_crystal(self.ctx.structure), periodic, _PATH_SPACING)
        return self._run_on_density('bands', self._in_pw_cell(kpoints), labels)

    def inspect_bands(self) -> None:
        """Compare them with the interpolated ones. If they could not be computed, the functions are still good."""
        if not self.ctx.bands.is_finished_ok:
            self.ctx.facts['warnings'] = [f'the bands could not be checked: {explain(self.ctx.bands)}']
            return
        self.ctx.dft_bands = self.ctx.bands.outputs.output_band
        self.ctx.update(compare_bands(self.ctx.wannier, self.ctx.dft_bands, self.ctx.selection))

    def _prepare_structure(self) -> ExitCode | None:
        structure, job = self.inputs.structure, self.inputs.scf.pw
        system = job.parameters.get('SYSTEM', {})
        pw.check_structure(structure)
        pw.check_system(system, structure)
        if self.inputs.primitive and type(structure) is orm.StructureData and not system.get('tot_charge'):
            structure = find_primitive(structure) if primitive(to_crystal(structure, kinds=True)) else structure
        self._describe(structure, mesh_of(self.inputs, structure))
        electrons = count_electrons(structure, job.pseudos, system)
        if 'bands' not in self.inputs and abs(math.remainder(electrons, 1 if pw.is_magnetic(system) else 2)) > 1e-4:
            message = f'{electrons:g} electrons in the cell leave a band partly filled, so this is a metal'
            return self.finish(status='not_isolated', message=message, spinors=pw.has_spinors(system))
        check_size(math.prod(self.ctx.mesh), 1)
        return None

    def _adopt_parent(self) -> ExitCode | None:
        jobs = pw.parent_jobs(self.inputs.parent_folder)
        job, structure = jobs[0], jobs[0].inputs.structure
        self.ctx.scf_job = job
        self.ctx.density = next(
            one.outputs.remote_folder for one in jobs[::-1] if not one.outputs.remote_folder.is_cleaned
        )
        found = pw.whole_mesh(job) if pw.calculation_type(job) != 'scf' else None
        wanted = mesh_of(self.inputs, structure)
        usable = found is not None and ('kpoints' not in self.inputs or found[0] == wanted)
        self._describe(structure, found[0] if found and usable else wanted)
        ending = self._select(job)
        if usable and self.ctx.selection['bands'][1] < self.ctx.selection['num_computed']:
            self.ctx.nscf_job = job
        elif pw.calculation_type(job) != 'scf':
            self.report('the parent run lacks points of the mesh, or a band above the selected ones: using its density')
        return ending

    def _describe(self, structure: orm.StructureData, mesh: Shape) -> None:
        self.ctx.structure, self.ctx.mesh = structure, list(mesh)
        self.ctx.facts = describe_atoms(to_crystal(structure).symbols)

    def _select(self, job: orm.CalcJobNode) -> ExitCode | None:
        selection = select_bands(job.outputs.output_band, job.outputs.output_parameters, self.inputs.get('bands'))
        self.ctx.selection = selection
        if obstruction(selection.get_dict()):
            return self.finish()
        overlap = -(selection['indirect_gap'] or 0)
        if 'max_band_overlap' in self.inputs and overlap > self.inputs.max_band_overlap.value:
            message = f'the bands reach {overlap:.2f} eV into the next ones, so this is a metal'
            return self.finish(status='not_isolated', message=message)
        try:
            check_size(math.prod(self.ctx.mesh), selection['num_wann'])
        except InputError as error:
            return self.refuse(str(error))
        return None

    def _in_pw_cell(self, kpoints: Array) -> Array:
        return change_basis(
            kpoints, np.array(self.ctx.structure.cell), np.array(self.ctx.scf_job.inputs.structure.cell)
        )

    def _run_on_density(self, name: str, kpoints: Array, labels: list[tuple[int, str]] | None = None) -> ToContext:
        inputs, scf, selection = self.exposed_inputs(PwBaseWorkChain, 'nscf'), self.ctx.scf_job, self.ctx.selection
        num_bands = max(selection['bands'][1], selection['num_occupied']) + _EXTRA_BANDS
        job = inputs['pw'] | {
            'structure': scf.inputs.structure,
            'pseudos': dict(scf.inputs.pseudos),
            'parent_folder': self.ctx.density,
            'parameters': orm.Dict(pw.fixed_density(scf, inputs['pw']['parameters'].get_dict(), name, num_bands)),
        }
        inputs['pw'] = pw.with_pools(job, len(kpoints))
        inputs['kpoints'] = kpoints_list(kpoints, scf.inputs.structure.cell)
        if labels:
            inputs['kpoints'].labels = labels
        # That handler would run everything again when the top band of a semimetal is occupied.
        inputs['handler_overrides'] = orm.Dict({'sanity_check_insufficient_bands': {'enabled': False}})
        return self.start(name, PwBaseWorkChain, inputs)
