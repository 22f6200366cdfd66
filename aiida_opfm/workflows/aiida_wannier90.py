"""Running a code that was set up for aiida-wannier90 through that plugin. No other module knows how it runs."""

from typing import Any

from aiida import orm
from aiida.engine import ExitCode, Process, ToContext, WorkChain, calcfunction, if_
from aiida.plugins import CalculationFactory

from ..calculations.method import refusal
from ..calculations.wannier90 import SEEDNAME, Wannier90Calculation, imposed_mesh, keywords, lists_neighbours
from ..core.errors import InputError
from ..data.nodes import OpfmResultData, OverlapsData, WannierData
from ..data.structures import kpoints_list, to_structure
from ..formats.wannier90.kshell import neighbours_of
from ..parsers.base import retrieved_text
from ..parsers.wannier90 import read_functions, read_log
from .base import inherit_failures
from .protocols.codes import PLUGIN


def route(inputs: dict[str, Any]) -> tuple[type[Process], dict[str, Any]]:
    """Return the process that runs these inputs of `Wannier90Calculation`, and its own inputs."""
    if inputs['code'].default_calc_job_plugin == PLUGIN:
        return PluginWorkChain, {'wannier90': inputs}
    return Wannier90Calculation, inputs


@calcfunction
def parse_plugin_run(
    retrieved: orm.FolderData, overlaps: OverlapsData | None = None, start: OpfmResultData | WannierData | None = None
) -> Any:
    """Return our own outputs from the files that the plugin retrieved."""
    log = read_log(retrieved)
    outputs: dict[str, orm.Data] = {'output_parameters': orm.Dict(log)}
    if log['finished'] and overlaps is not None and start is not None:
        try:
            text = retrieved_text(retrieved, f'{SEEDNAME}_u.mat')
            outputs['wannier'] = read_functions(text, overlaps, start, log['converged'])
        except InputError as error:
            return refusal(error)
    return outputs


class PluginWorkChain(WorkChain):
    """aiida-wannier90's calculation with the inputs, outputs and exit codes of `Wannier90Calculation`.

    The plugin takes its matrices from a folder. So that their text stays out of the repository, our own calculation
    first writes them to a remote one.
    """

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the inputs, outputs and exit codes."""
        super().define(spec)
        spec.expose_inputs(Wannier90Calculation, namespace='wannier90')
        spec.expose_outputs(Wannier90Calculation, include=('output_parameters', 'nnkp_file', 'wannier'))
        spec.outline(if_(cls.should_stage)(cls.run_staging), cls.run_plugin, cls.results)
        inherit_failures(spec, Wannier90Calculation)

    def should_stage(self) -> bool:
        """Return whether the run reads matrices."""
        return not lists_neighbours(self.inputs.wannier90)

    def run_staging(self) -> ToContext:
        """Write the matrices to a remote folder."""
        inputs = self.exposed_inputs(Wannier90Calculation, 'wannier90')
        return ToContext(staging=self.submit(Wannier90Calculation, inputs | {'settings': {'postproc_setup': True}}))

    def run_plugin(self) -> ToContext | ExitCode:
        """Run the plugin's calculation."""
        given = self.exposed_inputs(Wannier90Calculation, 'wannier90')
        parameters = keywords(given)
        options = {key: value for key, value in given['metadata']['options'].items() if key != 'parser_name'}
        options.setdefault('withmpi', bool(given['code'].with_mpi))
        mesh = imposed_mesh(given)
        if mesh is not None and (kshell := neighbours_of(mesh).kshell):  # The plugin has no input for this file.
            command = f"cat > {SEEDNAME}.kshell << 'EOF'\n{kshell}EOF"
            options['prepend_text'] = f'{options.get("prepend_text", "")}\n{command}'
        inputs = {'code': given['code'], 'metadata': {'options': options, 'call_link_label': 'plugin'}}
        if 'projections' in parameters:
            inputs['projections'] = orm.List(parameters.pop('projections'))
        inputs['parameters'] = orm.Dict(parameters)
        if not self.should_stage():
            inputs |= {name: given[name] for name in ('structure', 'kpoints')}
            inputs['settings'] = orm.Dict({'postproc_setup': True})
            if mesh is not None:
                inputs['kpoints'] = kpoints_list(mesh.kpoints, mesh.cell)
        elif 'remote_folder' in self.ctx.staging.outputs:
            overlaps = given['overlaps'].get_overlaps()
            inputs['structure'] = to_structure(overlaps.crystal)
            inputs['kpoints'] = kpoints_list(overlaps.mesh.kpoints, overlaps.crystal.cell)
            inputs['remote_input_folder'] = self.ctx.staging.outputs.remote_folder
        else:
            return self.exit_codes.ERROR_INTERRUPTED
        return ToContext(plugin=self.submit(CalculationFactory(PLUGIN), inputs))  # type: ignore[arg-type]

    def results(self) -> ExitCode | None:
        """Attach the outputs, and end as our own calculation would."""
        plugin, given = self.ctx.plugin, self.inputs.wannier90
        if 'retrieved' not in plugin.outputs:
            return self.exit_codes.ERROR_INTERRUPTED
        matrices = {name: given[name] for name in ('overlaps', 'start') if name in given}
        outputs, node = parse_plugin_run.run_get_node(plugin.outputs.retrieved, **matrices)
        if not outputs:
            return self.exit_codes.ERROR_DAMAGED_OUTPUT.format(reason=node.exit_message)
        self.out_many(outputs)
        log = outputs['output_parameters']
        if log['error']:
            label = 'ERROR_BVECTORS' if log['bvector_error'] else 'ERROR_CODE_STOPPED'
            return self.exit_codes[label].format(reason=log['error'])
        if 'nnkp_file' in plugin.outputs:
            self.out('nnkp_file', plugin.outputs.nnkp_file)
            return None
        if not (log['finished'] and matrices):
            return self.exit_codes.ERROR_INTERRUPTED
        return None if log['converged'] else self.exit_codes.ERROR_NOT_CONVERGED
