"""The check of spin-orbit coupling that was added to scalar states, by spinor ``pw.x`` at a few points."""

from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ToContext

from ..calculations.coupling import check_soc, choose_soc_points, touches_on_mesh
from ..calculations.crystal import selected
from ..core.gap.confirmation import EMPTY_BANDS
from ..data.nodes import ModelData
from ..espresso import coupling, pw
from .base import BaseWorkChain


class SocCheckWorkChain(BaseWorkChain):
    """Spinors on the scalar density, where the gap is narrowest."""

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the inputs, outputs and exit codes."""
        super().define(spec)
        spec.input('mesh_gap', valid_type=orm.Dict, help='From `BlochStatesWorkChain`, as is `density_folder`.')
        spec.input('density_folder', valid_type=orm.RemoteData, help='The folder with the scalar density.')
        spec.input('model', valid_type=ModelData, required=False, help='Without it, only the mesh is checked.')
        spec.input('search', valid_type=orm.Dict, required=False, help="The valleys of the model's gap.")
        spec.input('metal_indices', valid_type=orm.Bool, required=False, help="Whether a metal's direct gap matters.")
        spec.expose_inputs(pw.work_chain(), namespace='nscf', include=pw.LATER_RUN_PORTS)
        spec.outline(cls.run_spinors, cls.inspect_spinors)
        spec.output('soc_check', valid_type=orm.Dict, help='The `error` in eV, and the `doubt` if spinors are needed.')
        spec.exit_code(412, 'ERROR_SPINORS_FAILED', message='pw.x failed with spinors: {reason}')

    @property
    def _on_mesh(self) -> Any:
        """The nodes from which the gap on the mesh was measured."""
        return self.inputs.mesh_gap.creator.inputs

    def run_spinors(self) -> ToContext:
        """Choose the points, and compute the spinors there."""
        mesh, density = self._on_mesh, self.inputs.density_folder
        given: dict[str, Any] = {name: self.inputs.get(name) for name in ('mesh_gap', 'model', 'search')}
        points = self.ctx.added = choose_soc_points(energies=mesh.energies, structure=mesh.structure, **given)
        earlier, bands = mesh.energies.creator, selected(mesh.selection).num_occupied + EMPTY_BANDS
        kpoints = pw.in_cell_of(earlier, points.get_kpoints(), points)
        nscf = pw.with_tight_threshold(self.inputs.nscf) if touches_on_mesh(self.inputs.mesh_gap) else self.inputs.nscf
        inputs = pw.fixed_density_inputs(nscf, earlier, density, 'bands', bands, kpoints)
        return self.start_pw('spinors', inputs | {'pw': coupling.as_spinors(inputs['pw'], bands)})

    def inspect_spinors(self) -> ExitCode | None:
        """Compare."""
        if not self.ctx.spinors.is_finished_ok:
            return self.failure('ERROR_SPINORS_FAILED', self.ctx.spinors)
        spinor, selection = self.ctx.spinors.outputs.output_band, self._on_mesh.selection
        given: dict[str, Any] = {name: self.inputs.get(name) for name in ('mesh_gap', 'search', 'metal_indices')}
        check = check_soc(self.ctx.added, spinor, selection, **given)
        self.report(f'coupling: within {1000 * check["error"]:.1f} meV of spinors')
        self.out('soc_check', check)
        return None
