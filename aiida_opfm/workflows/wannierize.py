"""The main work chain: from a crystal to its maximally localised Wannier functions."""

from collections.abc import Mapping, Sequence
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, ToContext, if_, while_

from ..calculations.espresso import OverlapsCalculation, ProjectionsCalculation
from ..calculations.method import compute_topology
from ..calculations.wannier90 import Wannier90Calculation
from ..core.errors import InputError
from ..data.structures import kpoints_list
from . import ports
from .bloch_states import GroundStateSteps
from .protocols import pw
from .protocols.overrides import merged
from .protocols.pseudos import count_orbitals, hydrogenic_shells
from .protocols.recipe import Recipe, read_protocols
from .wannier90 import Wannier90RestartWorkChain, last_job, neighbour_settings


class OpfmWorkChain(GroundStateSteps):
    """SCF, NSCF, overlaps, topology, projections, OPFM and Wannier90 for an isolated group of bands."""

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the inputs, outputs and exit codes."""
        super().define(spec)
        ports.define_inputs(spec)
        ports.define_results(spec)
        spec.outline(
            cls.setup,
            if_(cls.should_run_scf)(cls.run_scf, cls.inspect_scf),
            while_(cls.needs_overlaps)(
                if_(cls.should_run_nscf)(cls.run_nscf, cls.inspect_nscf),
                cls.run_neighbours,
                cls.inspect_neighbours,
                cls.run_pw2wannier90,
                cls.inspect_pw2wannier90,
            ),
            cls.inspect_topology,
            if_(cls.should_run_projwfc)(cls.run_projwfc, cls.inspect_projwfc),
            cls.run_opfm,
            cls.inspect_opfm,
            cls.run_localization,
            cls.inspect_localization,
            if_(cls.should_check_bands)(cls.run_bands, cls.inspect_bands),
            cls.results,
        )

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

        :param codes: codes or their labels by step: ``pw``, ``pw2wannier90``, ``projwfc``, ``wannier90`` and, to run
            the search as a job, ``opfm``. One that is left out is the only such code on the computer of the others.
        :param protocol: ``fast``, ``balanced`` (the default) or ``stringent``.
        :param overrides: inputs as nested plain values, such as ``{'kpoints': [6, 6, 1], 'bands': '3-10'}``.
        :param options: scheduler options for every step.
        :param soc: whether to include spin-orbit coupling. By default it is on for fully relativistic pseudopotentials.
        :param pseudo_family: the label of an aiida-pseudo family.
        :param parent_folder: the folder of a finished SCF or NSCF, instead of a ``structure``.
        """
        choices = {'options': options, 'soc': soc, 'pseudo_family': pseudo_family, 'parent_folder': parent_folder}
        return Recipe(cls, codes, protocol, overrides, **choices).builder(structure)  # type: ignore[arg-type]

    def needs_overlaps(self) -> bool:
        """Return whether there are no overlaps yet, or none on the present mesh."""
        return 'overlaps' not in self.ctx

    def run_neighbours(self) -> ToContext | ExitCode:
        """Have Wannier90 list the neighbours of each k-point, and any hydrogenic orbitals."""
        job, selection = self.ctx.nscf_job, self.ctx.selection
        first, last = selection['bands']
        inputs = self.exposed_inputs(Wannier90Calculation, 'wannier90')
        try:
            orbitals, count = self._hydrogenic_orbitals()
        except InputError as error:
            return self.refuse(str(error))
        parameters = neighbour_settings(inputs) | {
            'num_wann': count,
            'num_bands': count,
            'spinors': selection['spinors'],
            'exclude_bands': [band for band in range(1, selection['num_computed'] + 1) if not first <= band <= last],
        }
        self.ctx.hydrogenic = bool(orbitals)
        inputs['parameters'] = orm.Dict(parameters | ({'projections': orbitals} if orbitals else {}))
        inputs['structure'] = job.inputs.structure
        inputs['kpoints'] = kpoints_list(pw.whole_mesh(job)[1], job.inputs.structure.cell)  # type: ignore[index]
        return self.start('neighbours', Wannier90RestartWorkChain, {'wannier90': inputs})

    def inspect_neighbours(self) -> ExitCode | None:
        """Keep the keywords that gave these neighbours."""
        if not self.ctx.neighbours.is_finished_ok:
            return self.fail_step('ERROR_NEIGHBOURS_FAILED', self.ctx.neighbours)
        self.ctx.neighbour_settings = neighbour_settings(last_job(self.ctx.neighbours).inputs)
        return None

    def run_pw2wannier90(self) -> ToContext:
        """Compute the overlaps."""
        inputs = self.exposed_inputs(OverlapsCalculation, 'pw2wannier90') | self._from_nscf()
        given = inputs['parameters'].get_dict() if 'parameters' in inputs else {}
        inputs['parameters'] = orm.Dict(merged(given, {'INPUTPP': {'write_amn': self.ctx.hydrogenic}}))
        inputs['nnkp_file'] = self.ctx.neighbours.outputs.nnkp_file
        return self.start('pw2wannier90', OverlapsCalculation, inputs)

    def inspect_pw2wannier90(self) -> ExitCode | None:
        """Find the topology. If the mesh is too coarse for a verdict, move to a finer one."""
        job = self.ctx.pw2wannier90
        if not job.is_finished_ok:
            return self.fail_step('ERROR_PW2WANNIER90_FAILED', job)
        topology = compute_topology(job.outputs.overlaps)
        if topology.figures['too_coarse'] and self.refine_mesh():
            self.report(f'topology: {topology.figures["reason"]}')
            return None
        self.ctx.topology = topology
        self.ctx.update({name: job.outputs[name] for name in ('overlaps', 'projections') if name in job.outputs})
        return None

    def inspect_topology(self) -> ExitCode | None:
        """End if no localised functions exist, or if none are wanted for these bands."""
        ending, topology = super().inspect_topology(), self.ctx.topology.figures
        undecided = topology['too_coarse'] and self.ctx.selection['spinors']
        if ending is None and self.inputs.only_topological and not (undecided or any(topology['z2'] or ())):
            message = 'not wannierised, because only topological insulators were asked for'
            return self.finish(self.exit_codes.SKIPPED_NOT_TOPOLOGICAL, status='not_localized', message=message)
        return ending

    def should_run_projwfc(self) -> bool:
        """Return whether the projections are pseudo-atomic."""
        return 'projections' not in self.ctx

    def run_projwfc(self) -> ToContext:
        """Compute the pseudo-atomic projections."""
        inputs = self.exposed_inputs(ProjectionsCalculation, 'projwfc') | self._from_nscf()
        nscf = self.ctx.nscf_job.inputs
        pools = nscf.parallelization.get('npool', 1) if 'parallelization' in nscf else 1
        if 'settings' not in inputs and pools > 1 and pw.count_processes(inputs) % pools == 0:
            inputs['settings'] = orm.Dict({'CMDLINE': ['-npool', str(pools)]})
        return self.start('projwfc', ProjectionsCalculation, inputs)

    def inspect_projwfc(self) -> ExitCode | None:
        """Keep the projections."""
        if not self.ctx.projwfc.is_finished_ok:
            return self.fail_step('ERROR_PROJWFC_FAILED', self.ctx.projwfc)
        self.ctx.projections = self.ctx.projwfc.outputs.projections
        return None

    def _from_nscf(self) -> dict[str, orm.Data]:
        folder = self.ctx.nscf_job.outputs.remote_folder
        return {'parent_folder': folder, 'structure': self.ctx.structure, 'selection': self.ctx.selection}

    def _hydrogenic_orbitals(self) -> tuple[Sequence[str], int]:
        """Return the lines of a projections block and their number of orbitals, or none and the number of bands."""
        job, selection = self.ctx.nscf_job, self.ctx.selection
        structure, pseudos, spins = job.inputs.structure, dict(job.inputs.pseudos), 1 + selection['spinors']
        if 'projwfc' in self.inputs and self.inputs.get('projection_type') != 'hydrogenic':
            if spins * count_orbitals(structure, pseudos) >= selection['num_wann']:
                return [], selection['num_wann']
            self.report('the pseudopotentials have too few orbitals: projecting on hydrogenic ones')
        shells = [hydrogenic_shells(pseudos[site.kind_name]) for site in structure.sites]
        count = spins * sum(len(names) ** 2 for names in shells)
        if count < selection['num_wann']:
            raise InputError(f'{count} valence orbitals cannot span {selection["num_wann"]} bands: choose fewer bands')
        places = ('c={:.8f},{:.8f},{:.8f}'.format(*site.position) for site in structure.sites)
        return [f'{place}:{";".join(names)}' for place, names in zip(places, shells, strict=True)], count
