"""From overlaps and projections to maximally localised Wannier functions."""

from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ToContext, if_

from ..calculations.method import minimize_spread, optimize_projections
from ..calculations.search import OpfmCalculation
from ..calculations.steps import StepCalculation, validate_job
from ..calculations.wannier90 import Wannier90Calculation
from ..data.nodes import OpfmResultData, OverlapsData, ProjectionsData, WannierData
from .base import BaseWorkChain, flag, job_ports, optional, outputs_of
from .real_space import on_states
from .wannier90 import Wannier90RestartWorkChain


class WannierFunctionsWorkChain(BaseWorkChain):
    """The search for the optimised projections, and the minimisation of the spread. The caller judges the result."""

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the inputs, outputs and exit codes."""
        super().define(spec)
        spec.input('overlaps', valid_type=OverlapsData, help='The overlaps of an isolated group of bands.')
        spec.input('projections', valid_type=ProjectionsData, help='Their projections on the orbitals of one cell.')
        spec.expose_inputs(
            OpfmCalculation,
            namespace='opfm',
            exclude=('overlaps', 'projections'),
            namespace_options=optional('The `settings` of the search and, to run it as a job, a `code`.'),
        )
        spec.inputs['opfm'].validator = validate_job
        spec.inputs['opfm']['metadata']['options']['resources'].required = False
        spec.expose_inputs(
            Wannier90Calculation,
            namespace='wannier90',
            include=('code', 'parameters', 'metadata'),
            namespace_options=optional('The code, extra keywords and options for wannier90.x.'),
        )
        job_ports(spec)
        spec.inputs['job'].help = 'For `wannier_plot`: a code for aiida-opfm-unfold, which writes the UNK files.'
        flag(spec, 'polish', False, 'Run our own minimiser first, so that Wannier90 needs only a few iterations.')

        spec.outline(
            cls.run_search,
            cls.inspect_search,
            if_(cls.should_run_own_minimiser)(cls.run_own_minimiser, cls.inspect_own_minimiser),
            if_(cls.should_write_states)(cls.write_states),
            if_(cls.has_wannier90)(cls.run_wannier90, cls.inspect_wannier90),
        )

        spec.output('opfm', valid_type=OpfmResultData, help='W, the orbital set, A·W and every attempt of the search.')
        spec.output('wannier', valid_type=WannierData, help='The final gauge, centres, spreads and Hamiltonian.')
        spec.output(
            'output_parameters', valid_type=orm.Dict, required=False, help="Wannier90's own account of its last run."
        )
        spec.expose_outputs(Wannier90RestartWorkChain, include=('late_failure',))

        spec.exit_code(406, 'ERROR_OPFM_FAILED', message='The search failed: {reason}')
        spec.exit_code(407, 'ERROR_WANNIER90_FAILED', message='Wannier90 failed: {reason}')

    def run_search(self) -> ToContext | None:
        """Search for the optimised projections: in this process, or as a job if there is a code for it."""
        inputs = self.exposed_inputs(OpfmCalculation, 'opfm') if 'opfm' in self.inputs else {}
        arrays = {'overlaps': self.inputs.overlaps, 'projections': self.inputs.projections}
        if 'code' in inputs:
            return self.start('search', OpfmCalculation, inputs | arrays)
        return self.compute('search', optimize_projections, None, settings=inputs.get('settings'), **arrays)

    def inspect_search(self) -> ExitCode | None:
        """Attach the result of the search."""
        if not self.ctx.search.is_finished_ok:
            return self.failure('ERROR_OPFM_FAILED', self.ctx.search)
        self.out('opfm', self.ctx.search.outputs.result)
        return None

    def should_run_own_minimiser(self) -> bool:
        """Return whether our minimiser gives the functions, or Wannier90's start."""
        return bool(self.inputs.polish) or not self.has_wannier90()

    def run_own_minimiser(self) -> ToContext | None:
        """Minimise the spread, as a job if the search was one."""
        job = {name: value for name, value in self.inputs.get('opfm', {}).items() if name in ('code', 'metadata')}
        arrays = {'overlaps': self.inputs.overlaps, 'start': self.ctx.search.outputs.result}
        return self.compute('minimum', minimize_spread, job, **arrays)

    def inspect_own_minimiser(self) -> ExitCode | None:
        """Attach the functions, unless Wannier90 goes on from them."""
        if not self.ctx.minimum.is_finished_ok:
            return self.failure('ERROR_OPFM_FAILED', self.ctx.minimum)
        if not self.has_wannier90():
            self.out('wannier', self.ctx.minimum.outputs.result)
        return None

    def should_write_states(self) -> bool:
        """Return whether Wannier90 is to plot the functions."""
        return 'job' in self.inputs and self.has_wannier90()

    def write_states(self) -> ToContext:
        """Write the UNK files that it needs for that."""
        return self.start(
            'states', StepCalculation, on_states('write_periodic_parts', self.inputs.overlaps, self.inputs.job)
        )

    def has_wannier90(self) -> bool:
        """Return whether there is a code for Wannier90."""
        return 'wannier90' in self.inputs

    def run_wannier90(self) -> ToContext:
        """Minimise the spread with Wannier90."""
        start = self.ctx.get('minimum', self.ctx.search).outputs.result
        inputs = self.exposed_inputs(Wannier90Calculation, 'wannier90')
        inputs |= {'overlaps': self.inputs.overlaps, 'start': start}
        if 'states' in self.ctx and self.ctx.states.is_finished_ok:  # Without them it is run again with no plots.
            inputs['states_folder'] = self.ctx.states.outputs.remote_folder
        return self.start('wannier90', Wannier90RestartWorkChain, {'wannier90': inputs})

    def inspect_wannier90(self) -> ExitCode | None:
        """Attach Wannier90's functions."""
        if not self.ctx.wannier90.is_finished_ok:
            return self.failure('ERROR_WANNIER90_FAILED', self.ctx.wannier90)
        self.out_many(outputs_of(self.ctx.wannier90))
        return None
