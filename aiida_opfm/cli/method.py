"""``optimize`` and ``model``: the method with no DFT."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from . import models, options
from .command import Answer, Command, load_storage


@click.command(cls=Command)
@click.argument('seedname', type=click.Path(path_type=Path))
@click.option('--out', required=True, type=click.Path(path_type=Path), metavar='DIR', help='Where the new set goes.')
@options.BANDS
@options.POLISH
@options.SEARCH
@options.NO_STORE
def optimize(seedname: Path, out: Path, bands: str | None, polish: bool, no_store: bool, **given: Any) -> Answer:
    """Run OPFM on existing Wannier90 files.

    It reads SEEDNAME.win, .mmn and .amn, and .eig and .nnkp if they are there, plain or compressed. DIR gets a set
    with the same seedname, which wannier90.x runs as it is. No file is overwritten.

    A set with more bands than functions is first disentangled, within the windows and spheres of its .win. With
    --bands, an isolated group of its bands is taken instead.
    """
    from ..core.bands import parse_range
    from ..core.numerics.linalg import polar
    from ..formats.text import refuse_existing
    from ..formats.wannier90.seed import SUFFIXES, find_seed, is_entangled, is_gamma_only, seed_stem, write_seed

    settings, files = options.search_settings(given), find_seed(seedname)
    selection, stem = None if bands is None else parse_range(bands), seed_stem(files)
    refuse_existing(out, [stem + suffix for suffix in SUFFIXES])
    if is_entangled(files, selection):
        settings |= {'own_guess': True, 'real': is_gamma_only(files)}
    found = (_optimize_unrecorded if no_store else _optimize_recorded)(files, selection, settings)
    row, search, functions = found.row, found.search, found.functions
    if functions is None:
        return Answer.of_run(row)
    trial, centres = (functions.gauge, functions.spread.centres) if polish else (search.trial, search.spread.centres)
    if found.states is not None:
        trial = found.states @ polar(trial)
    removed = write_seed(files, out, found.overlaps, trial, centres, selection)
    footer = f'\nWrote {out / stem}.*: run `wannier90.x {stem}` in {out}.'
    if removed:
        footer += f'\nThese settings of your .win are now comments: {", ".join(removed)}.'
    return Answer.of_run(row, footer)


@dataclass(frozen=True)
class _Optimized:
    """The summary of `optimize`, and what the new set is written from.

    :param overlaps: those of the bands that were read.
    :param states: if these are entangled, the bands of the subspace in terms of them.
    """

    row: dict[str, Any]
    search: Any
    functions: Any
    overlaps: Any
    states: Any


def _optimize_unrecorded(files: dict[str, Path], bands: range | None, settings: dict[str, Any]) -> _Optimized:
    from ..core.entangled import smoothest_subspace
    from ..formats.wannier90.seed import is_entangled, read_entangled, read_seed

    if is_entangled(files, bands):
        entangled = read_entangled(files['.win'])
        subspace = smoothest_subspace(entangled)
        overlaps, states = entangled.overlaps, subspace.states
        row, search, functions = _unrecorded(settings, subspace.overlaps, subspace.projections, subspace.topology)
    else:
        (overlaps, projections), states = read_seed(files['.win'], bands), None
        row, search, functions = _unrecorded(settings, overlaps, projections)
    return _Optimized(row | {'overlaps_from': 'files'}, search, functions, overlaps, states)


def _optimize_recorded(files: dict[str, Path], bands: range | None, settings: dict[str, Any]) -> _Optimized:
    load_storage()
    from ..analysis.queries import run_summary
    from ..formats.wannier90.seed import seed_stem
    from ..launch.files import import_files

    run = _recorded(settings, seed_stem(files), **import_files(files, bands))
    search = run.outputs.opfm.get_result() if 'wannier' in run.outputs else None
    functions = run.outputs.wannier.get_functions() if 'wannier' in run.outputs else None
    overlaps, states, step = run.outputs.overlaps, None, run.outputs.overlaps.creator
    if 'subspace' in step.outputs:
        overlaps, states = step.inputs.overlaps, step.outputs.subspace.get_array('states')
    return _Optimized(run_summary(run), search, functions, overlaps.get_overlaps(), states)


@click.command(cls=Command)
@click.argument('name')
@models.SET
@click.option('--mesh', metavar='N [N [N]]', callback=options.parse_mesh, help='One size, or one for each direction.')
@models.OCCUPIED
@models.TIME_REVERSAL
@options.SEARCH
@options.NO_STORE
def model(
    name: str,
    parameters: dict[str, float],
    mesh: list[int] | None,
    occupied: int | None,
    time_reversal: bool | None,
    no_store: bool,
    **given: Any,
) -> Answer:
    """Find the Wannier functions of a tight-binding model.

    \b
    NAME is the path of an _hr.dat, a _tb.dat or a wt.in, a run that has a model, or one of these:
      kane-mele  lambda_so=0.6 lambda_r=0.5 lambda_v=1
      haldane    m=0.2 t2=0.15 phi=1.571
      qhz        m=-2
      clifford   n=3 m=-2
    """
    settings, named = options.search_settings(given), models.load_model(name, parameters, occupied, time_reversal)
    sizes = list(named.model.mesh_shape(mesh or [named.mesh_size]))
    if no_store:
        from ..core import SearchSettings, wannierize_model

        row = wannierize_model(named.model, sizes, SearchSettings(**settings)).summary
        return Answer.of_run(row | {'label': named.label, 'overlaps_from': 'model'})
    from ..analysis.queries import run_summary

    return Answer.of_run(run_summary(_recorded(settings, named.label, model=named.node(), mesh=sizes)))


def _unrecorded(
    settings: dict[str, Any], overlaps: Any, projections: Any, topology: Any = None
) -> tuple[Any, Any, Any]:
    from ..core import SearchSettings, wannierize

    outcome = wannierize(overlaps, projections, SearchSettings(**settings), topology)
    return outcome.summary, outcome.search, outcome.functions


def _recorded(settings: dict[str, Any], label: str, **inputs: Any) -> Any:
    """Run `LocalizeWorkChain`. A failure is bad input, as it would be without it, unless a step broke off."""
    from ..core.errors import InputError
    from ..launch.foreground import run_here
    from ..workflows.localize import LocalizeWorkChain
    from ..workflows.protocols.overrides import fill_builder

    inputs |= {'opfm': {'settings': settings}, 'metadata': {'label': label[:255]}}
    run = run_here(fill_builder(LocalizeWorkChain.get_builder(), inputs))
    if run.is_killed:
        raise click.Abort
    broke_off = run.exit_status == LocalizeWorkChain.exit_codes.ERROR_STEP_BROKE_OFF.status
    if run.outputs.summary['status'] == 'failed' and not broke_off:
        raise InputError(run.outputs.summary['message'])
    return run
