"""``list``, ``show``, ``plot`` and ``export``: reading results."""

import re
from pathlib import Path
from typing import Any

import click

from .command import Answer, Command, load_node, load_storage

_STATUSES = ['localized', 'not_localized', 'chern_obstructed', 'not_isolated', 'failed']
_PHASES = ['trivial', 'qsh', 'strong', 'weak', 'crystalline', 'chern', 'gapless', 'metal', 'undecided']
_PLOTS = ['bands', 'model', 'overlap', 'amplitudes', 'flow', 'convergence', 'weights']
_QUANTITIES = ['function', 'modulus', 'real', 'imaginary', 'spin-x', 'spin-y', 'spin-z']
_FOLDER = click.Path(path_type=Path)


def _indices(_context: click.Context, _option: click.Parameter, text: str | None) -> list[int] | None:
    digits = re.sub(r'[\s;,()\[\]]', '', text or '')
    if text is not None and not re.fullmatch('[01]{1,4}', digits):
        raise click.BadParameter("give the first index, as in 1, or all four, as in '1;000'")
    return [int(digit) for digit in digits] or None


def _elements(_context: click.Context, _option: click.Parameter, texts: tuple[str, ...]) -> list[str]:
    return [symbol.capitalize() for text in texts for symbol in re.split(r'[\s,-]+', text) if symbol]


@click.command('list', cls=Command)
@click.option('--group', metavar='LABEL', help='Only the runs in this group.')
@click.option('--elements', multiple=True, metavar='Bi,Se', callback=_elements, help='All must be in the crystal.')
@click.option('--phase', multiple=True, type=click.Choice(_PHASES), help='It may be given more than once.')
@click.option('--magnetic/--non-magnetic', default=None, help='The crystal has moments, or none.')
@click.option('--magnetic-group', metavar='BNS', help='The number of its magnetic group, such as 167.108.')
@click.option('--axion', is_flag=True, default=None, help="A symmetry fixes a magnet's θ at π.")
@click.option('--status', type=click.Choice(_STATUSES))
@click.option('--topological/--trivial', default=None, help='Some Z₂ index is 1, or all are 0.')
@click.option('--z2', metavar='INDICES', callback=_indices, help="The leading Z₂ indices: 1, 0 or '1;000'.")
@click.option(
    '--min-band-gap', type=float, help='A lower bound on the band gap, in eV. Only a run with a model has one.'
)
@click.option('--min-gap', type=float, help='A lower bound on the least direct gap in the zone, in eV.')
@click.option('--max-gap', type=float, help='An upper bound on that gap, in eV.')
@click.option('--max-spread', type=float, help='The largest final spread, in Å².')
@click.option('--max-band-error', type=float, help='The largest mean error of the interpolated bands, in eV.')
@click.option('--max-model-error', type=float, help='The largest error of the model, in eV.')
@click.option('--sort', default='pk', metavar='KEY', help='Any JSON key, such as band_gap.  [default: pk]')
@click.option('--descending', is_flag=True, help='Largest first.')
@click.option('--csv', 'as_csv', is_flag=True, help='Print every key, as CSV.')
def list_runs(as_csv: bool, **filters: Any) -> Answer:
    """List runs and their figures."""
    from ..analysis.queries import ROW_KEYS, find_runs
    from .text import table, to_csv

    load_storage()
    rows = find_runs(**filters)
    if click.get_current_context().meta['as_json']:
        return Answer(rows, '')
    return Answer(rows, to_csv(rows, ROW_KEYS).rstrip('\n') if as_csv else table(rows))


@click.command(cls=Command)
@click.argument('pk')
@click.option('--provenance', is_flag=True, help='Add the structure, pseudopotentials and code versions behind it.')
def show(pk: str, provenance: bool) -> Answer:
    """Print the summary of a run.

    PK is the PK, UUID or label of the run, or of one of its steps or results.
    """
    from ..analysis.provenance import origin_of
    from ..analysis.queries import run_summary
    from .text import origin_report

    load_storage()
    node = load_node(pk)
    row = run_summary(node)
    if not provenance:
        return Answer.of_run(row)
    origin = origin_of(node)
    origin['structure'] = origin['structure'] and origin['structure'].pk
    origin['pseudos'] = {kind: {'pk': one.pk, 'md5': one.md5} for kind, one in origin['pseudos'].items()}
    return Answer.of_run(row | {'provenance': origin}, '\n' + origin_report(origin))


@click.command(cls=Command)
@click.argument('pk')
@click.option('--out', type=_FOLDER, default='.', metavar='DIR', help='Where the pictures go.  [default: .]')
@click.option('--kind', 'kinds', multiple=True, type=click.Choice(_PLOTS), help='By default, all that the run has.')
@click.option('--format', 'suffix', type=click.Choice(['png', 'pdf', 'svg']), default='png', show_default=True)
def plot(pk: str, out: Path, kinds: tuple[str, ...], suffix: str) -> Answer:
    """Draw a run, into files named opfm-PK-KIND.png."""
    from ..analysis.plots import plot_run

    load_storage()
    return _files(plot_run(load_node(pk), out, kinds or None, suffix))


@click.command(cls=Command)
@click.argument('pk')
@click.option('--out', type=_FOLDER, default='.', metavar='DIR', help='Where the files go.  [default: .]')
@click.option('--seedname', default='wannier90', show_default=True, help='The start of their names.')
@click.option('--model', is_flag=True, help="The tight-binding model's files in place of the functions', with a wt.in.")
@click.option('--symmetrized', is_flag=True, help='With --model: its mean over the symmetry that the verdict used.')
@click.option('--real-space', is_flag=True, help='Also each function on a grid, as SEED_00001.xsf and so on.')
@click.option('--quantity', type=click.Choice(_QUANTITIES), default='function', help='What the grids hold.')
@click.option('--format', 'grid_format', type=click.Choice(['xsf', 'cube']), default='xsf', help='That of the grids.')
def export(pk: str, out: Path, **choices: Any) -> Answer:
    """Write a run as Wannier90 files.

    They are _hr.dat, _tb.dat, _wsvec.dat, _centres.xyz and _u.mat, and a set of .win, .amn, .mmn and .eig. They come
    from the stored nodes, so the remote folders may be gone. Grids that a run has not kept are computed now. No file is
    overwritten.
    """
    from ..analysis.export import export_run

    load_storage()
    return _files(export_run(load_node(pk), out, **choices))


def _files(paths: list[Path]) -> Answer:
    names = [str(path) for path in paths]
    return Answer({'files': names}, '\n'.join(names))
