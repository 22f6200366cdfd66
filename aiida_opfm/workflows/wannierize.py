"""The main work chain: from a crystal to its maximally localised Wannier functions."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, ToContext, if_, while_

from ..calculations.crystal import compare_bands, measured, selected
from ..calculations.model import count_check_bands
from ..calculations.phase import search_gap
from ..core.gap.confirmation import is_plain_metal
from ..core.lattice.path import band_path
from ..core.phase.classification import Phase
from ..core.verdict import Status, Verdict
from ..data.real_space import RealSpaceData
from ..data.structures import to_crystal
from ..espresso import coupling, hamiltonian, pw
from ..espresso.interface import wants_plots
from ..formats.phase_records import unpack_classification
from ..parsers.failures import explain
from .base import BaseWorkChain, flag, inherit_failures, last_job, outputs_of
from .bloch_states import BlochStatesWorkChain, validate_inputs
from .functions import WannierFunctionsWorkChain
from .model import ModelWorkChain
from .phase import PhaseWorkChain
from .protocols.recipe import Recipe, read_protocols
from .real_space import RealSpaceWorkChain
from .runs import conclude, conclude_failed, phase_inputs, run_ports, soc_source
from .soc_check import SocCheckWorkChain

#: The phases for which `only_topological` goes on, although Z₂ is trivial on the mesh.
_WANTED = [phase.value for phase in (Phase.QSH, Phase.STRONG, Phase.WEAK, Phase.CRYSTALLINE, Phase.UNDECIDED)]


def _validate_inputs(inputs: Any, ports: Any) -> str | None:
    if inputs.get('steps_as_jobs') and 'code' not in inputs.get('opfm', {}):
        return '`steps_as_jobs` needs `opfm.code`'
    if (inputs.get('real_space') or wants_plots(inputs.get('wannier90', {}))) and 'code' not in inputs.get(
        'unfolding', {}
    ):
        return '`real_space` and `wannier_plot` need `unfolding.code`'
    return validate_inputs(inputs, ports)


class OpfmWorkChain(BaseWorkChain):
    """The Bloch states of a crystal, a model and its phase, and the Wannier functions of an isolated group of bands.

    The context holds, as ``nodes``, every output of the work chain that makes the Bloch states. If the spin-orbit
    coupling was added to scalar states and leaves a ``soc_doubt``, a second round has spinors. Their SCF starts from
    the density in the ``scalar_folder``.
    """

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the inputs, outputs and exit codes."""
        super().define(spec)
        spec.expose_inputs(BlochStatesWorkChain, exclude=('metadata', 'clean_workdir', 'wannier90', 'scalar_folder'))
        spec.expose_inputs(WannierFunctionsWorkChain, include=('opfm', 'wannier90', 'polish'))
        spec.expose_inputs(ModelWorkChain, include=('num_check_points', 'model_refinements'))
        spec.expose_inputs(PhaseWorkChain, include=('theta',))
        about = 'Make no functions of bands that the model has found to touch the next ones.'
        spec.input('skip_touching', valid_type=orm.Bool, required=False, help=about)
        about = 'Keep the functions on real-space grids. The code of `unfolding` computes them.'
        spec.input('real_space', valid_type=orm.Bool, required=False, help=about)
        flag(spec, 'check_bands', False, 'Compare interpolated and computed bands along the high-symmetry path.')
        flag(spec, 'clean_workdir', False, 'Delete the remote folders of the jobs at the end.')
        about = 'The UUID of a run that broke off. Its finished steps are taken over where their inputs are the same.'
        spec.input('continues', valid_type=orm.Str, required=False, help=about)
        spec.inputs.validator = _validate_inputs

        spec.outline(
            while_(cls.needs_states)(
                cls.run_bloch_states,
                cls.inspect_bloch_states,
                if_(cls.should_run_model)(cls.run_model),
                if_(cls.should_check_soc)(cls.run_gap_search, cls.run_soc_check, cls.inspect_soc_check),
            ),
            if_(cls.should_run_phase)(cls.run_phase),
            cls.skip_if_unwanted,
            if_(cls.should_run_functions)(cls.run_functions, cls.keep_functions),
            if_(cls.should_run_real_space)(cls.run_real_space),
            if_(cls.should_check_bands)(cls.run_bands),
            cls.results,
        )

        run_ports(spec)
        for name, kind, help in (
            ('real_space', RealSpaceData, 'The functions on grids.'),
            ('dft_bands', orm.BandsData, 'The computed bands along the high-symmetry path.'),
            ('interpolated_bands', orm.BandsData, 'The Wannier-interpolated bands at the same points.'),
            ('band_errors', orm.Dict, 'Their mean and largest difference, and the gap along the path.'),
        ):
            spec.output(name, valid_type=kind, required=False, help=help)

        inherit_failures(spec, BlochStatesWorkChain)
        inherit_failures(spec, WannierFunctionsWorkChain)
        spec.exit_code(504, 'SKIPPED_NOT_TOPOLOGICAL', message='Skipped: only topological insulators were asked for.')

    @classmethod
    def get_available_protocols(cls) -> dict[str, dict[str, str]]:
        """Return the description of each protocol."""
        return {name: {'description': values['description']} for name, values in read_protocols()['protocols'].items()}

    @classmethod
    def get_builder_from_protocol(
        cls,
        codes: Mapping[str, Any] | None = None,
        structure: orm.StructureData | None = None,
        protocol: str | None = None,
        overrides: Mapping[str, Any] | None = None,
        *,
        options: Mapping[str, Any] | None = None,
        soc: bool | None = None,
        pseudo_family: str | None = None,
        parent_folder: orm.RemoteData | None = None,
    ) -> ProcessBuilder:
        """Return a builder with every choice made. Input that cannot be used raises `InputError`.

        :param codes: codes or their labels by step: ``pw``, ``pw2wannier90``, ``projwfc``, ``wannier90``, ``unfold``
            and, to run the search as a job, ``opfm``. One that is left out is the only such code on the computer of the
            others.
        :param protocol: ``survey``, ``fast``, ``balanced`` (the default) or ``stringent``.
        :param overrides: inputs as nested plain values, such as ``{'kpoints': [6, 6, 1], 'bands': '3-10'}``.
        :param options: scheduler options for every step.
        :param soc: whether to include spin-orbit coupling. By default it is on for fully relativistic pseudopotentials.
        :param pseudo_family: the label of an aiida-pseudo family.
        :param parent_folder: the folder of a finished SCF or NSCF, instead of a ``structure``.
        """
        choices = {'options': options, 'soc': soc, 'pseudo_family': pseudo_family, 'parent_folder': parent_folder}
        return Recipe(cls, codes, protocol, overrides, **choices).builder(structure)  # type: ignore[arg-type]

    def needs_states(self) -> bool:
        """Return whether there are no Bloch states yet, or none that can be relied on."""
        return 'bloch_states' not in self.ctx

    def run_bloch_states(self) -> ToContext:
        """Compute the overlaps, the topology and the projections."""
        inputs = self.exposed_inputs(BlochStatesWorkChain) | {'wannier90': self.inputs.wannier90}
        if 'soc_doubt' not in self.ctx:
            return self.start('bloch_states', BlochStatesWorkChain, inputs)
        del inputs['soc_from']
        if self.ctx.scalar_folder is not None:
            inputs['scalar_folder'] = self.ctx.scalar_folder
        return self.start('bloch_states', BlochStatesWorkChain, inputs, label='spinor_states')

    def inspect_bloch_states(self) -> ExitCode | None:
        """End if a step has failed, unless spinors may do better. Bands that have no functions can have a model."""
        inner, codes = self.ctx.bloch_states, BlochStatesWorkChain.exit_codes
        nodes = self.ctx.nodes = outputs_of(inner)
        verdicts = (codes.ERROR_NOT_ISOLATED, codes.ERROR_CHERN_OBSTRUCTED, codes.SKIPPED_NOT_TOPOLOGICAL)
        if inner.exit_status in (0, *(code.status for code in verdicts)):
            return None
        if self._is_coupled and inner.is_finished and inner.exit_status != codes.ERROR_INVALID_INPUT.status:
            self._go_on_with_spinors(inner.exit_message)
            return None
        return conclude_failed(self, nodes, self.inherited_code(inner))

    def should_run_model(self) -> bool:
        """Return whether the bands for a model have been computed."""
        return 'for_model' in self.ctx.nodes

    def run_model(self) -> ToContext:
        """Make the model."""
        inputs = self.exposed_inputs(ModelWorkChain) | self.ctx.nodes['for_model'] | self._for_further_steps()
        return self.start('model', ModelWorkChain, inputs)

    def should_check_soc(self) -> bool:
        """Return whether the coupling was added to scalar states, and its error could change the verdict."""
        gap = measured(self.ctx.nodes.get('mesh_gap'))
        if not self._is_coupled or gap is None or (is_plain_metal(gap.overlap) and not self.should_run_phase()):
            return False
        selection = selected(self.ctx.nodes['selection'])
        return selection.filling % (1 if selection.magnetic else 2) == 0  # A band that is half filled makes a metal.

    def run_gap_search(self) -> ToContext | None:
        """Find the valleys of the model's gap, if there is a model."""
        inputs = phase_inputs(self.ctx.nodes, self.ctx)
        return None if inputs is None else self.compute('gap', search_gap, self._job, model=inputs['model'])

    def run_soc_check(self) -> ToContext:
        """Compare with spinors where the gap is narrowest."""
        inputs = {name: self.ctx.nodes[name] for name in ('mesh_gap', 'density_folder')} | {'nscf': self.inputs.nscf}
        if search := self._gap_search():
            inputs |= search | {'model': self.ctx.model.outputs.model}
            inputs |= {'metal_indices': self.inputs.metal_indices} if 'metal_indices' in self.inputs else {}
        return self.start('soc_check', SocCheckWorkChain, inputs)

    def inspect_soc_check(self) -> None:
        """Keep the states, or start again with spinors."""
        check = self.ctx.soc_check
        if doubt := check.outputs.soc_check['doubt'] if check.is_finished_ok else check.exit_message or explain(check):
            self._go_on_with_spinors(doubt)
        else:
            self.ctx.nodes['soc_check'] = check.outputs.soc_check

    def should_run_phase(self) -> bool:
        """Return whether there is a model whose phase is not known yet."""
        return phase_inputs(self.ctx.nodes, self.ctx) is not None

    def run_phase(self) -> ToContext:
        """Find its least gap, its nodes or its invariants, and θ."""
        inputs = self.exposed_inputs(PhaseWorkChain) | (phase_inputs(self.ctx.nodes, self.ctx) or {})
        if self.inputs.get('soc_from') == coupling.STATES:  # Spinors vouch for a metal's gap only on request.
            inputs['metal_indices'] = self.inputs.get('metal_indices', orm.Bool(False))
        return self.start('phase', PhaseWorkChain, inputs | self._gap_search() | self._for_further_steps())

    def skip_if_unwanted(self) -> ExitCode | None:
        """End if only topological insulators are wanted, and neither the mesh nor the model shows or suspects one."""
        states, skipped, phase = self.ctx.bloch_states, self.exit_codes.SKIPPED_NOT_TOPOLOGICAL, self.ctx.get('phase')
        wanted = phase is not None and phase.is_finished_ok and phase.outputs.phase['phase'] in _WANTED
        if states.exit_status != skipped.status or wanted:
            return None
        return conclude(self, self.ctx.nodes, skipped, ending=Verdict(Status.NOT_LOCALIZED, states.exit_message))

    def should_run_functions(self) -> bool:
        """Return whether the mesh allows localised functions, and the model if it is asked."""
        phase = self.ctx.get('phase')
        if self.inputs.get('skip_touching') and phase is not None and phase.is_finished_ok:
            touches = unpack_classification(phase.outputs.phase.get_dict()).touches
            if touches and selected(self.ctx.nodes['selection']).is_occupied:
                return False
        return self.ctx.bloch_states.exit_status in (0, self.exit_codes.SKIPPED_NOT_TOPOLOGICAL.status)

    def run_functions(self) -> ToContext:
        """Search and localise."""
        nodes, inputs = self.ctx.nodes, self.exposed_inputs(WannierFunctionsWorkChain)
        inputs.update(overlaps=nodes['overlaps'], projections=nodes['projections'])
        if wants_plots(self.inputs.wannier90):
            inputs['job'] = self.inputs.unfolding
        return self.start('functions', WannierFunctionsWorkChain, inputs)

    def keep_functions(self) -> None:
        """Attach the functions now, so that they can be exported whatever becomes of the steps that are left."""
        nodes = self.ctx.nodes | outputs_of(self.ctx.functions)
        self.out_many({name: node for name, node in nodes.items() if name in self.spec().outputs})

    def should_run_real_space(self) -> bool:
        """Return whether there are functions, and they are wanted on grids."""
        return bool(self.inputs.get('real_space')) and 'functions' in self.ctx and self.ctx.functions.is_finished_ok

    def run_real_space(self) -> ToContext:
        """Put them there."""
        inputs = {'overlaps': self.ctx.nodes['overlaps'], 'functions': self.ctx.functions.outputs.wannier}
        return self.start('real_space', RealSpaceWorkChain, inputs | {'job': self.inputs.unfolding})

    def should_check_bands(self) -> bool:
        """Return whether bands along the path are wanted, and there are functions or a model to compare with them."""
        has_functions = 'functions' in self.ctx and self.ctx.functions.is_finished_ok
        return bool(self.inputs.check_bands) and (has_functions or self.should_run_model())

    def run_bands(self) -> ToContext | None:
        """Compute the bands along the high-symmetry path."""
        with self._optional_check():
            return self.start_pw('bands', self._bands_inputs())
        return None

    def _bands_inputs(self) -> dict[str, Any]:
        nodes = self.ctx.nodes
        structure, nscf = nodes['structure'], nodes['states_folder'].creator
        periodic = nodes.get('for_model', nodes)['overlaps'].get_mesh().periodic
        kpoints, labels = band_path(to_crystal(structure), periodic, pw.PATH_SPACING)
        kpoints, bands = pw.in_cell_of(nscf, kpoints, structure), pw.count_bands(selected(nodes['selection']))
        if 'for_model' in nodes:
            bands = max(bands, count_check_bands(nodes['for_model']['overlaps'], nodes['for_model']['selection']))
        inputs = pw.fixed_density_inputs(self.inputs.nscf, nscf, nodes['density_folder'], 'bands', bands, kpoints)
        inputs['kpoints'].labels = labels
        return inputs

    def results(self) -> ExitCode:
        """Judge the functions. They are still good if the model, or the bands along the path, have failed."""
        nodes, states, functions = dict(self.ctx.nodes), self.ctx.bloch_states, self.ctx.get('functions')
        if functions is not None:
            nodes |= outputs_of(functions)
            if not functions.is_finished_ok:
                return conclude_failed(self, nodes, self.inherited_code(functions))
        if 'bands' in self.ctx and self.ctx.bands.is_finished_ok:
            jobs = nodes['states_folder'].creator, last_job(self.ctx.bands)
            if reason := hamiltonian.energy_mismatch(*jobs, selected(nodes['selection']).num_occupied):
                return conclude_failed(self, nodes, self.exit_codes.ERROR_HAMILTONIAN_CHANGED.format(reason=reason))
            nodes['dft_bands'] = pw.bands_of(jobs[1])
            if functions is not None:
                with self._optional_check():
                    nodes |= compare_bands(nodes['wannier'], nodes['dft_bands'], nodes['selection'])
        if states.exit_status == self.exit_codes.ERROR_NOT_ISOLATED.status:
            spinors = (
                hamiltonian.has_spinors(self.inputs.scf.pw.parameters.get('SYSTEM', {}))
                if 'scf' in self.inputs
                else None
            )
            return conclude(self, nodes, ending=Verdict(Status.NOT_ISOLATED, states.exit_message), spinors=spinors)
        return conclude(self, nodes)

    @contextmanager
    def _optional_check(self) -> Iterator[None]:
        """Turn whatever the check of the bands raises into a warning: the functions are there by now."""
        try:
            yield
        except Exception as error:
            self.ctx.bands_error = f'{type(error).__name__}: {error}'

    @property
    def _is_coupled(self) -> bool:
        """Whether this round adds the spin-orbit coupling to scalar states."""
        return soc_source(self) == coupling.STATES

    def _go_on_with_spinors(self, doubt: str) -> None:
        """Forget the steps of this round, so that the next one starts."""
        self.report(f'going on with spinors: {doubt}')
        for name in ('bloch_states', 'model', 'gap'):
            self.ctx.pop(name, None)
        self.ctx.update(scalar_folder=self.ctx.nodes.get('states_folder'), nodes={}, soc_doubt=doubt)

    def _gap_search(self) -> dict[str, orm.Dict]:
        """Return the input ``search``, if the check of the coupling has led to one."""
        return {'search': self.ctx.gap.outputs.result} if 'gap' in self.ctx and self.ctx.gap.is_finished_ok else {}

    @property
    def _job(self) -> dict[str, Any] | None:
        """The code and the options with which the heavy steps run, unless they run in this process."""
        return (
            {name: self.inputs.opfm[name] for name in ('code', 'metadata')}
            if self.inputs.get('steps_as_jobs')
            else None
        )

    def _for_further_steps(self) -> dict[str, Any]:
        """Return the inputs with which an inner work chain has pw.x compute further k-points, and runs its jobs."""
        inputs = {name: self.ctx.nodes[name] for name in ('states_folder', 'density_folder')}
        return inputs | {'nscf': self.inputs.nscf} | ({'job': self._job} if self._job else {})
