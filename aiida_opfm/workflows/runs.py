"""What a run returns. A run is a work chain that users list: it calls the others, and it alone returns a summary."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import ExitCode

from ..calculations.crystal import selected
from ..calculations.method import failures_in, remarks_node, summarize_run
from ..core.verdict import Caveat, Status, Verdict
from ..data import nodes as data
from ..espresso import coupling
from ..espresso.hamiltonian import is_coupled, system_of
from ..espresso.pseudos import family_label
from ..parsers.failures import explain
from .base import BaseWorkChain, outputs_of
from .model import has_whole_gap
from .phase import phase_ports

#: The inputs of the summary.
_JUDGED = (
    *('structure', 'selection', 'mesh_gap', 'overlaps', 'topology', 'opfm', 'wannier', 'band_errors'),
    *('model', 'phase', 'invariants', 'soc_check'),
)
#: The exit code of each verdict on the bands or their functions.
_EXIT_LABELS = {
    Status.NOT_ISOLATED: 'ERROR_NOT_ISOLATED',
    Status.CHERN_OBSTRUCTED: 'ERROR_CHERN_OBSTRUCTED',
    Status.NOT_LOCALIZED: 'ERROR_NOT_LOCALIZED',
}
#: The value of ``overlaps_from`` for each process that makes overlaps.
_ROUTES = {
    'OverlapsCalculation': 'pw2wannier90',
    'join_spins': 'pw2wannier90',
    'UnfoldCalculation': 'symmetry',
    'import_seed': 'files',
    'solve_model': 'model',
}


def run_ports(spec: Any) -> None:
    """Define the ports that every run has, and the exit codes of its verdicts."""
    spec.input(
        'notes', valid_type=orm.List, required=False, help='Warnings about the input, which the summary repeats.'
    )
    spec.output('summary', valid_type=data.SummaryData, help='The status and the headline figures.')
    for name, kind, help in (
        ('structure', orm.StructureData, 'The cell that the mesh, the indices and the Hamiltonian refer to.'),
        ('overlaps', data.OverlapsData, 'The overlaps and energies of the selected bands.'),
        ('projections', data.ProjectionsData, 'Their projections on the orbitals of one cell.'),
        ('topology', data.TopologyData, 'Chern numbers and Z₂, with their evidence.'),
        ('opfm', data.OpfmResultData, 'W, the orbital set, A·W and every attempt of the search.'),
        ('wannier', data.WannierData, 'The final gauge, centres, spreads and Hamiltonian.'),
        ('model', data.ModelData, 'A tight-binding model of the valence and conduction bands, if the run made one.'),
        ('output_parameters', orm.Dict, "Wannier90's own account of its last run."),
    ):
        spec.output(name, valid_type=kind, required=False, help=help)
    phase_ports(spec)
    spec.exit_code(501, 'ERROR_NOT_ISOLATED', message='Not isolated: {reason}')
    spec.exit_code(502, 'ERROR_CHERN_OBSTRUCTED', message='Obstructed: {reason}')
    spec.exit_code(503, 'ERROR_NOT_LOCALIZED', message='Not localised: {reason}')


def conclude(run: BaseWorkChain, nodes: Mapping[str, Any], code: ExitCode | None = None, **remarks: Any) -> ExitCode:
    """Attach the summary and those ``nodes`` that are outputs, and return ``code`` or else that of the status.

    The outputs of the steps ``model``, ``phase`` and ``real_space`` join the ``nodes``. A failure of those, or of
    ``bands``, warns.

    :param remarks: the arguments of `remarks_node`.
    """
    nodes, failures = dict(nodes), {}
    if 'remarks' in nodes:
        failures, remarks['metal'] = failures_in(nodes['remarks']), nodes['remarks'].get('metal')
    for name, caveat in (('model', Caveat.NO_MODEL), ('phase', Caveat.NO_PHASE), ('real_space', Caveat.NO_GRIDS)):
        if name in run.ctx and run.ctx[name].is_finished_ok:
            nodes |= outputs_of(run.ctx[name])
        elif name in run.ctx:
            failures[caveat] = run.ctx[name].exit_message or explain(run.ctx[name])
    if 'bands' in run.ctx and not run.ctx.bands.is_finished_ok:
        failures[Caveat.BANDS_UNCHECKED] = explain(run.ctx.bands)
    if 'bands_error' in run.ctx:
        failures[Caveat.BANDS_UNCHECKED] = run.ctx.bands_error
    if 'soc_doubt' in run.ctx:
        failures[Caveat.SPINORS_NEEDED] = run.ctx.soc_doubt
    if 'late_failure' in nodes:
        failures[Caveat.LATE_FAILURE] = nodes['late_failure'].value
    overlaps = nodes.get('for_model', nodes).get('overlaps')
    job = None if 'scf' in run.inputs else _pw_job_behind(run, nodes)
    remarks.update(pseudo_family=_pseudo_family(run, job), overlaps_from=_overlaps_from(overlaps))
    if nodes.keys() & {'selection', 'overlaps'}:
        remarks.update(soc_from=soc_source(run) if job is None else _soc_source_of(job))
    known = remarks_node(failures=failures, notes=run.inputs.get('notes', ()), **remarks)
    if check := _earlier_soc_check(run, nodes):
        nodes['soc_check'] = check
    summary = summarize_run(known, **{name: nodes[name] for name in _JUDGED if name in nodes})
    run.out('summary', summary)
    run.out_many({name: node for name, node in nodes.items() if name in run.spec().outputs})
    status = Status(summary['status'])
    if code is not None:
        return code
    if status is Status.LOCALIZED:
        return ExitCode(0)
    return run.exit_codes[_EXIT_LABELS[status]].format(reason=summary['message'])


def conclude_failed(run: BaseWorkChain, nodes: Mapping[str, Any], code: ExitCode) -> ExitCode:
    """End with the status ``failed``, and the message of the exit code."""
    return conclude(run, nodes, code, ending=Verdict(Status.FAILED, code.message))


def phase_inputs(nodes: Mapping[str, Any], steps: Mapping[str, Any]) -> dict[str, orm.Data] | None:
    """Return the ``model`` and ``topology`` for `PhaseWorkChain`, or ``None`` with no model, and for a plain metal."""
    if 'model' not in steps or not steps['model'].is_finished_ok:
        return None
    if 'remarks' in nodes and nodes['remarks'].get('metal') and not has_whole_gap(steps['model'].outputs.model):
        return None
    inputs = {'model': steps['model'].outputs.model}
    if 'topology' in nodes and 'selection' in nodes and selected(nodes['selection']).is_occupied:
        inputs['topology'] = nodes['topology']
    return inputs


def soc_source(run: BaseWorkChain) -> str | None:
    """Return the ``soc_from`` of a run as it stands, or ``None`` if it has no SCF with spin-orbit coupling."""
    if 'scf' not in run.inputs or not run.inputs.scf.pw.parameters.get('SYSTEM', {}).get('lspinorb'):
        return None
    coupled = run.inputs.get('soc_from') == coupling.STATES and 'soc_doubt' not in run.ctx
    return coupling.STATES if coupled else coupling.SCF


def _soc_source_of(job: orm.CalcJobNode) -> str | None:
    """Return the ``soc_from`` of a finished run of pw.x."""
    if is_coupled(job):
        return coupling.STATES
    return coupling.SCF if system_of(job).get('lspinorb') else None


def _earlier_soc_check(run: BaseWorkChain, nodes: Mapping[str, Any]) -> orm.Dict | None:
    """Return the check of the added coupling in stored overlaps, from the summary of the run that made them."""
    if 'scf' in run.inputs or 'overlaps' not in nodes or not nodes['overlaps'].is_stored:
        return None
    query = orm.QueryBuilder().append(orm.Data, filters={'id': nodes['overlaps'].pk}, tag='overlaps')
    query.append(orm.CalcFunctionNode, with_incoming='overlaps', tag='summary')
    return query.append(orm.Dict, with_outgoing='summary', edge_filters={'label': 'soc_check'}).first(flat=True)


def _overlaps_from(overlaps: orm.Data | None) -> str | None:
    """Return the route by which a run's overlaps were made, if it is one of ours."""
    creator = None if overlaps is None else overlaps.creator
    if creator is not None and creator.process_label in ('take_bands', 'disentangle_bands'):
        creator = creator.inputs.overlaps.creator
    return None if creator is None else _ROUTES.get(creator.process_label or '')


def _pseudo_family(run: BaseWorkChain, job: orm.CalcJobNode | None) -> str | None:
    """Return the family of the pseudopotentials that a run is given, or else of the ``job`` of pw.x behind it."""
    if 'scf' in run.inputs:
        stated = run.inputs.get('pseudo_family')
        return family_label(run.inputs.scf.pw.pseudos, None if stated is None else stated.value)
    return None if job is None else family_label(job.inputs.pseudos)


def _pw_job_behind(run: BaseWorkChain, nodes: Mapping[str, Any]) -> Any:
    """Return the last run of pw.x behind the overlaps or the parent folder, if there is one."""
    start = nodes.get('overlaps', run.inputs.get('parent_folder'))
    if start is None:
        return None
    query = orm.QueryBuilder().append(orm.Data, filters={'id': start.pk}, tag='start')
    query.append(orm.CalcJobNode, with_descendants='start', filters={'attributes.process_label': 'PwCalculation'})
    return max(query.all(flat=True), key=lambda job: job.ctime, default=None)
