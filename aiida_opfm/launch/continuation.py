"""Going on with a run that was killed, or has failed."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import ProcessBuilder

from ..core.errors import InputError
from ..espresso.versions import with_hubbard
from ..formats.overrides import merged
from ..workflows.base import broke_off
from ..workflows.continuation import earlier_runs
from ..workflows.protocols.codes import can_run
from ..workflows.protocols.overrides import fill_builder
from ..workflows.protocols.recipe import changed_jobs, plain_overrides
from ..workflows.wannierize import OpfmWorkChain


def can_continue(run: orm.ProcessNode) -> bool:
    """Return whether a run of a crystal has broken off. With its files gone, its stored arrays serve better."""
    if run.process_label != OpfmWorkChain.__name__ or not broke_off(run):
        return False
    if 'projections' not in run.outputs or 'summary' not in run.outputs:  # type: ignore[attr-defined]
        return True
    return can_run(run.inputs.nscf.pw.code) and not any(folder.is_cleaned for folder in _folders(run))  # type: ignore[attr-defined]


def continuing_builder(
    run: orm.WorkChainNode,
    codes: Mapping[str, Any],
    overrides: Mapping[str, Any],
    options: Mapping[str, Any],
    **fixed: Any,
) -> ProcessBuilder:
    """Return a builder with the inputs of a run, under any changes. A step that those touch is run again."""
    if any(value is not None for value in fixed.values()) or 'pseudo_family' in overrides:
        raise InputError(
            f'run {run.pk} goes on with its own protocol, pseudopotentials and spin-orbit coupling: '
            'to change those, launch its structure'
        )
    values = _editable(run.get_builder_restart()._inputs(prune=True))
    given = plain_overrides(_apply_removals(overrides, values), OpfmWorkChain)
    if 'kpoints_distance' in given:
        values.pop('kpoints', None)
    values = merged(values, changed_jobs(values, codes, options), given)
    if 'scf' in values:
        values = with_hubbard(values)
    for folder in _folders(run):
        if not folder.is_cleaned and folder.is_empty:  # A cluster purges its scratch space.
            folder._clean()
    return fill_builder(OpfmWorkChain.get_builder(), values | {'continues': run.uuid})


def _folders(run: orm.ProcessNode) -> list[orm.RemoteData]:
    """Return the folders that pw.x has left in a run, and in those before it."""
    steps = (step for one in (run, *earlier_runs(run)) for step in one.called_descendants)
    jobs: list[Any] = [step for step in steps if step.process_label == 'PwCalculation' and step.is_finished_ok]
    return [job.outputs.remote_folder for job in jobs if job.computer.is_configured]


def _apply_removals(overrides: Mapping[str, Any], values: dict[str, Any]) -> dict[str, Any]:
    """Remove from ``values`` what the overrides set to null, such as a misspelt keyword. Return the other overrides."""
    rest = {}
    for key, value in overrides.items():
        name = next((name for name in values if name.lower() == str(key).lower()), None)
        if value is None:
            values.pop(name, None)  # type: ignore[arg-type]
        elif isinstance(value, Mapping) and name and isinstance(values[name], dict):
            rest[key] = _apply_removals(value, values[name])
        else:
            rest[key] = value
    return rest


def _editable(value: Any) -> Any:
    """Return inputs in which overrides can change single keys."""
    if isinstance(value, Mapping):
        return {key: _editable(item) for key, item in value.items()}
    if isinstance(value, orm.Dict | orm.Str):
        return value.value
    return value
