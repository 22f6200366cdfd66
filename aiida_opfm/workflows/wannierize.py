"""The main work chain: from a crystal to its maximally localised Wannier functions."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, ToContext, if_

from ..calculations.crystal import compare_bands, selected
from ..calculations.model import count_check_bands
from ..core.lattice.path import band_path
from ..core.phase.classification import Phase
from ..core.verdict import Status, Verdict
from ..data.structures import to_crystal
from ..espresso import hamiltonian, pw
from .base import BaseWorkChain, flag, inherit_failures, last_job, outputs_of
from .bloch_states import BlochStatesWorkChain, validate_inputs
from .functions import WannierFunctionsWorkChain
from .model import ModelWorkChain
from .phase import PhaseWorkChain
from .protocols.recipe import Recipe, read_protocols
from .runs import conclude, conclude_failed, phase_inputs, run_ports

#: The spacing of the high-symmetry path, in 1/Å.
_PATH_SPACING = 0.06
#: The phases for which `only_topological` goes on, although Z₂ is trivial on the mesh.
_WANTED = [phase.value for phase in (Phase.QSH, Phase.STRONG, Phase.WEAK, Phase.CRYSTALLINE, Phase.UNDECIDED)]


class OpfmWorkChain(BaseWorkChain):
    """The Bloch states of a crystal, a model and its phase, and the Wannier functions of an isolated group of bands.

    The context holds, as ``nodes``, every output of the work chain that makes the Bloch states.
    """

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the inputs, outputs and exit codes."""
        super().define(spec)
        spec.expose_inputs(BlochStatesWorkChain, exclude=('metadata', 'clean_workdir', 'wannier90'))
        spec.expose_inputs(WannierFunctionsWorkChain, include=('opfm', 'wannier90', 'polish'))
        flag(spec, 'check_bands', False, 'Compare interpolated and computed bands along the high-symmetry path.')
        flag(spec, 'clean_workdir', False, 'Delete the remote folders of the jobs at the end.')
        about = 'The UUID of a run that broke off. Its finished steps are taken over where their inputs are the same.'
        spec.input('continues', valid_type=orm.Str, required=False, help=about)
        spec.inputs.validator = validate_inputs

        spec.outline(
            cls.run_bloch_states,
            cls.inspect_bloch_states,
            if_(cls.should_run_model)(cls.run_model),
            if_(cls.should_run_phase)(cls.run_phase),
            cls.skip_if_unwanted,
            if_(cls.should_run_functions)(cls.run_functions, cls.keep_functions),
            if_(cls.should_check_bands)(cls.run_bands),
            cls.results,
        )

        run_ports(spec)
        for name, kind, help in (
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
        :param protocol: ``fast``, ``balanced`` (the default) or ``stringent``.
        :param overrides: inputs as nested plain values, such as ``{'kpoints': [6, 6, 1], 'bands': '3-10'}``.
        :param options: scheduler options for every step.
        :param soc: whether to include spin-orbit coupling. By default it is on for fully relativistic pseudopotentials.
        :param pseudo_family: the label of an aiida-pseudo family.
        :param parent_folder: the folder of a finished SCF or NSCF, instead of a ``structure``.
        """
        choices = {'options': options, 'soc': soc, 'pseudo_family': pseudo_family, 'parent_folder': parent_folder}
        return Recipe(cls, codes, protocol, overrides, **choices).builder(structure)  # type: ignore[arg-type]

    def run_bloch_states(self) -> ToContext:
        """Compute the overlaps, the topology and the projections."""
        inputs = self.exposed_inputs(BlochStatesWorkChain) | {'wannier90': self.inputs.wannier90}
        return self.start('bloch_states', BlochStatesWorkChain, inputs)

    def inspect_bloch_states(self) -> ExitCode | None:
        """End if a step has failed. Bands that have no functions can have a model."""
        inner, codes = self.ctx.bloch_states, BlochStatesWorkChain.exit_codes
        nodes = self.ctx.nodes = outputs_of(inner)
        verdicts = (codes.ERROR_NOT_ISOLATED, codes.ERROR_CHERN_OBSTRUCTED, codes.SKIPPED_NOT_TOPOLOGICAL)
        if inner.exit_status in (0, *(code.status for code in verdicts)):
            return None
        return conclude_failed(self, nodes, self.inherited_code(inner))

    def should_run_model(self) -> bool:
        """Return whether the bands for a model have been computed."""
        return 'for_model' in self.ctx.nodes

    def run_model(self) -> ToContext:
        """Make the model."""
        return self.start('model', ModelWorkChain, self.ctx.nodes['for_model'] | self._for_further_bands())

    def should_run_phase(self) -> bool:
        """Return whether there is a model whose phase is not known yet."""
        return phase_inputs(self.ctx.nodes, self.ctx) is not None

    def run_phase(self) -> ToContext:
        """Find its least gap, its nodes or its invariants, and θ."""
        inputs = phase_inputs(self.ctx.nodes, self.ctx) or {}
        return self.start('phase', PhaseWorkChain, inputs | self._for_further_bands())

    def skip_if_unwanted(self) -> ExitCode | None:
        """End if only topological insulators are wanted, and neither the mesh nor the model shows or suspects one."""
        states, skipped, phase = self.ctx.bloch_states, self.exit_codes.SKIPPED_NOT_TOPOLOGICAL, self.ctx.get('phase')
        wanted = phase is not None and phase.is_finished_ok and phase.outputs.phase['phase'] in _WANTED
        if states.exit_status != skipped.status or wanted:
            return None
        return conclude(self, self.ctx.nodes, skipped, ending=Verdict(Status.NOT_LOCALIZED, states.exit_message))

    def should_run_functions(self) -> bool:
        """Return whether the mesh allows localised functions."""
        return self.ctx.bloch_states.exit_status in (0, self.exit_codes.SKIPPED_NOT_TOPOLOGICAL.status)

    def run_functions(self) -> ToContext:
        """Search and localise."""
        nodes, inputs = self.ctx.nodes, self.exposed_inputs(WannierFunctionsWorkChain)
        inputs.update(overlaps=nodes['overlaps'], projections=nodes['projections'])
        return self.start('functions', WannierFunctionsWorkChain, inputs)

    def keep_functions(self) -> None:
        """Attach the functions now, so that they can be exported whatever becomes of the steps that are left."""
        nodes = self.ctx.nodes | outputs_of(self.ctx.functions)
        self.out_many({name: node for name, node in nodes.items() if name in self.spec().outputs})

    def should_check_bands(self) -> bool:
        """Return whether bands along the path are wanted, and there are functions or a model to compare with them."""
        has_functions = 'functions' in self.ctx and self.ctx.functions.is_finished_ok
        return bool(self.inputs.check_bands) and (has_functions or self.should_run_model())

    def run_bands(self) -> ToContext | None:
        """Compute the bands along the high-symmetry path."""
        with self._optional_check():
            return self.start('bands', pw.work_chain(), self._bands_inputs())
        return None

    def _bands_inputs(self) -> dict[str, Any]:
        nodes = self.ctx.nodes
        structure, nscf = nodes['structure'], nodes['states_folder'].creator
        periodic = nodes.get('for_model', nodes)['overlaps'].get_mesh().periodic
        kpoints, labels = band_path(to_crystal(structure), periodic, _PATH_SPACING)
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
            nodes['dft_bands'] = self.ctx.bands.outputs.output_band
            if functions is not None:
                with self._optional_check():
                    nodes |= compare_bands(nodes['wannier'], nodes['dft_bands'], nodes['selection'])
        if states.exit_status == self.exit_codes.ERROR_NOT_ISOLATED.status:
            spinors = pw.has_spinors(self.inputs.scf.pw.parameters.get('SYSTEM', {})) if 'scf' in self.inputs else None
            return conclude(self, nodes, ending=Verdict(Status.NOT_ISOLATED, states.exit_message), spinors=spinors)
        return conclude(self, nodes)

    @contextmanager
    def _optional_check(self) -> Iterator[None]:
        """Turn whatever the check of the bands raises into a warning: the functions are there by now."""
        try:
            yield
        except Exception as error:
            self.ctx.bands_error = f'{type(error).__name__}: {error}'

    def _for_further_bands(self) -> dict[str, Any]:
        """Return the inputs with which an inner work chain can have pw.x compute further k-points."""
        return {name: self.ctx.nodes[name] for name in ('states_folder', 'density_folder')} | {'nscf': self.inputs.nscf}
