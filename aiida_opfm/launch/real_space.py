"""The grids of a finished run: those that are stored, or new ones."""

from typing import Any

from aiida import orm

from ..core.errors import InputError
from ..data.real_space import RealSpaceData, stored_grids
from ..parsers.failures import explain
from ..workflows.protocols import unfolding
from ..workflows.protocols.overrides import fill_builder
from ..workflows.protocols.recipe import job_options
from ..workflows.real_space import RealSpaceWorkChain, runs_to_repeat, states_behind
from .foreground import run_here


def grids_of(functions: Any) -> RealSpaceData:
    """Return the stored grids, or else compute them in this process."""
    if (found := stored_grids(functions)) is not None:
        return found
    if 'gauge' not in functions.get_arraynames():
        raise InputError('this model was stored without its gauge: make it again with `aiida-opfm launch PK`')
    overlaps = _overlaps_behind(functions)
    folder = states_behind(overlaps)
    maker: Any = folder.creator
    code = unfolding.code_beside(maker.inputs.code)
    if reason := unfolding.obstacle(code, maker.inputs.code, dict(maker.inputs.pseudos)):
        raise InputError(f'the functions cannot be put on a grid, as {reason}')
    assert code is not None
    runs_to_repeat(folder)  # It refuses what cannot be repeated.
    scheduler = {key: maker.get_option(key) for key in ('queue_name', 'account') if maker.get_option(key)}
    job = {'code': code, 'metadata': {'options': job_options(code, scheduler, serial=True)}}
    values = {'overlaps': overlaps, 'functions': functions, 'job': job, 'clean_workdir': True}
    node: Any = run_here(fill_builder(RealSpaceWorkChain.get_builder(), values))
    if not node.is_finished_ok:
        raise InputError(node.exit_message or explain(node))
    return node.outputs.real_space


def _overlaps_behind(functions: Any) -> orm.Data:
    if functions.creator is None or 'overlaps' not in functions.creator.inputs:
        raise InputError('no run of pw.x is behind these functions, so there are no wavefunctions to put on a grid')
    return functions.creator.inputs.overlaps
