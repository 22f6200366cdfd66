"""From the model of a crystal to its phase, with pw.x as the judge of a narrow gap."""

from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ToContext, if_, while_

from ..calculations.phase import classify_model, last_occupied_band, search_gap, settle_gap
from ..core.gap.settling import valleys_in_doubt
from ..data.nodes import ModelData, TopologyData
from ..espresso import pw
from ..formats.phase_records import unpack_gap_search
from ..parsers.failures import explain
from .base import BaseWorkChain, job_ports, last_job
from .model import pw_ports

#: Bands computed above the occupied ones: the gap's upper edge may be fourfold.
_EMPTY_BANDS = 4


def phase_ports(spec: Any) -> None:
    """Define the outputs that hold a verdict from a model."""
    spec.output('phase', valid_type=orm.Dict, required=False, help="The model's phase, gap, nodes, indices and θ.")
    spec.output('invariants', valid_type=TopologyData, required=False, help='Its Z₂ and Chern numbers, with the flows.')


def _validate_model(model: ModelData, _: Any) -> str | None:
    return None if 'first_band' in model.figures else 'must be the model of a crystal, whose error is known'


class PhaseWorkChain(BaseWorkChain):
    """The least gap, the nodes, the invariants and θ of a crystal's model, checked against pw.x and against the mesh.

    The context holds the ``search``, the bands of the ``rounds`` so far, and the last outputs of `settle_gap`.
    """

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the ports. A gap that pw.x fails to settle is no failure, but leaves the phase open."""
        super().define(spec)
        spec.input('model', valid_type=ModelData, validator=_validate_model, help='From `ModelWorkChain`.')
        for name, kind, help in (
            ('topology', TopologyData, 'The invariants of the occupied bands from their overlaps, as a cross-check.'),
            ('computed_gaps', orm.List, 'What pw.x has found in the narrow valleys, if an earlier run has asked it.'),
            ('theta', orm.Bool, 'False to compute θ only where the phase depends on it.'),
            ('metal_indices', orm.Bool, "False to leave a metal's direct gap unchecked, with no nodes or indices."),
            ('search', orm.Dict, 'The result of `search_gap`, if the caller has it.'),
        ):
            spec.input(name, valid_type=kind, required=False, help=help)
        pw_ports(spec, 'computed_gaps')
        job_ports(spec)
        spec.outline(
            if_(cls.should_run_search)(cls.run_search),
            cls.inspect_search,
            while_(cls.should_run_round)(cls.run_round, cls.inspect_round),
            cls.run_verdict,
            cls.results,
        )
        phase_ports(spec)
        spec.exit_code(413, 'ERROR_STEP_FAILED', message='A job on the model failed: {reason}')

    def should_run_search(self) -> bool:
        """Return whether the valleys of the gap are not known yet."""
        return 'search' not in self.inputs

    def run_search(self) -> ToContext | None:
        """Find them."""
        return self.compute('gap', search_gap, self.inputs.get('job'), model=self.inputs.model)

    def inspect_search(self) -> ExitCode | None:
        """Choose the first points for pw.x, if a valley is in doubt."""
        if 'gap' in self.ctx and not self.ctx.gap.is_finished_ok:
            return self.failure('ERROR_STEP_FAILED', self.ctx.gap)
        model, found = self.inputs.model, self.ctx.gap.outputs.result if 'gap' in self.ctx else self.inputs.search
        self.ctx.update(search=found, rounds={}, settling={})
        search = unpack_gap_search(self.ctx.search.get_dict())
        proven = '' if search.bound is None else f', and nowhere below {1000 * search.bound:.1f} meV'
        self.report(f'gap: {1000 * search.valleys[0].gap:.1f} meV in the model{proven}')
        can_compute = all(self.inputs.get(name) for name in ('states_folder', 'density_folder', 'nscf'))
        wanted = not search.shows_metal or self.inputs.get('metal_indices', True)
        if 'computed_gaps' in self.inputs:
            self.ctx.settling = {'computed_gaps': self.inputs.computed_gaps}
        elif wanted and can_compute and valleys_in_doubt(search, model.figures['model_error_max']):
            self.ctx.settling = settle_gap(model, self.ctx.search)
        return None

    def should_run_round(self) -> bool:
        """Return whether there are points to compute."""
        return 'kpoints' in self.ctx.settling

    def run_round(self) -> ToContext:
        """Compute the bands there."""
        earlier, points = self.inputs.states_folder.creator, self.ctx.settling['kpoints']
        kpoints, bands = pw.in_cell_of(earlier, points.get_kpoints(), points), last_occupied_band(self.inputs.model)
        given = pw.with_tight_threshold(self.inputs.nscf)
        density = self.inputs.density_folder
        inputs = pw.fixed_density_inputs(given, earlier, density, 'bands', bands + _EMPTY_BANDS, kpoints)
        return self.start_pw('round', inputs, label=f'gap_{len(self.ctx.rounds) + 1}')

    def inspect_round(self) -> None:
        """Take a step towards the bottom of each valley."""
        if not self.ctx.round.is_finished_ok:
            self.report(f'pw.x could not check the gap: {explain(self.ctx.round)}')
            self.ctx.settling = {}
            return
        self.ctx.rounds[f'round_{len(self.ctx.rounds) + 1}'] = pw.bands_of(last_job(self.ctx.round))
        self.ctx.settling = settle_gap(self.inputs.model, self.ctx.search, **self.ctx.rounds)

    def run_verdict(self) -> ToContext | None:
        """Weigh the evidence."""
        model = self.inputs.model
        checks = {'largest_error': orm.Float(model.figures['model_error_max']), 'topology': self.inputs.get('topology')}
        self.report('phase: computing the nodes, or the invariants and θ')
        inputs = {
            'model': model,
            'search': self.ctx.search,
            **{name: self.inputs.get(name) for name in ('theta', 'metal_indices')},
            **checks,
            **self.ctx.settling,
        }
        return self.compute('verdict', classify_model, self.inputs.get('job'), **inputs)

    def results(self) -> ExitCode | None:
        """Attach the verdict."""
        verdict = self.ctx.verdict
        if not verdict.is_finished_ok:
            return self.failure('ERROR_STEP_FAILED', verdict)
        self.report_phase(verdict.outputs.phase)
        self.out_many({name: verdict.outputs[name] for name in self.spec().outputs if name in verdict.outputs})
        return None


def computed_gaps_of(run: orm.WorkflowNode) -> orm.List | None:
    """Return what pw.x has found in the narrow valleys of a run's model, if it was asked."""
    inputs: Any = run.outputs.phase.creator.inputs if 'phase' in run.outputs else {}
    return inputs['computed_gaps'] if 'computed_gaps' in inputs else None  # noqa: SIM401
