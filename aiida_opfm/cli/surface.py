"""``surface``: the states of a surface or an edge."""

import json
import re
from pathlib import Path
from typing import Any

import click

from . import models, options
from .command import Answer, Command


@click.command(cls=Command)
@click.argument('source')
@click.option('--miller', type=int, nargs=3, metavar='H K L', help='The plane. By default the one that cleaves best.')
@click.option(
    '--cell',
    type=click.Choice(['conventional', 'model']),
    help="The cell that --miller refers to. A layer has only the model's.  [default: conventional]",
)
@click.option('--termination', metavar='NAME', help='Its number or top atoms. By default the weakest bonds are cut.')
@click.option('--path', metavar='CORNERS', help="Names or reduced coordinates, as in 'K G M' or '0,0 0.5,0'.")
@click.option(
    '--through',
    'hints',
    type=float,
    nargs=3,
    multiple=True,
    metavar='K1 K2 K3',
    help="A bulk k-point, in the model's reduced coordinates, for the default plane and path. By default the nodes.",
)
@click.option('--window', type=float, nargs=2, metavar='LOW HIGH', help='The energies in eV, from the Fermi energy.')
@click.option('--points', type=int, nargs=2, metavar='NK NE', help='k-points and energies.  [default: 200 200]')
@click.option('--broadening', type=float, help='η in eV. By default 1.5 steps between two energies.')
@click.option('--cut', 'cuts', type=float, multiple=True, metavar='E', help='A constant-energy cut.  [default: 0]')
@click.option('--no-cut', is_flag=True, help='Leave out the constant-energy cut.')
@click.option('--slab', type=int, metavar='LAYERS', help='The bands of a slab, in place of the half-infinite crystal.')
@click.option('--fermi-energy', type=float, help="The zero of energy in eV. By default the file's, or mid-gap.")
@models.SET
@models.OCCUPIED
@models.TIME_REVERSAL
@click.option('--out', type=click.Path(path_type=Path), default='.', metavar='DIR', help='For the files.  [default: .]')
@click.option('--format', 'suffix', type=click.Choice(['png', 'pdf', 'svg']), default='png', show_default=True)
@options.NO_STORE
def surface(
    source: str,
    parameters: dict[str, float],
    occupied: int | None,
    time_reversal: bool | None,
    out: Path,
    suffix: str,
    no_cut: bool,
    no_store: bool,
    **given: Any,
) -> Answer:
    """Draw the surface states of a crystal, or the edge states of a layer.

    SOURCE is a run that has a model, or anything else that `model` takes. The pictures and their arrays go into files
    named opfm-PK-surface.*, with the PK of the stored spectrum.
    """
    from ..core.errors import InputError
    from ..core.surfaces.settings import SurfaceSettings
    from ..core.surfaces.spectrum import surface_spectrum
    from ..data.surface import pack_surface

    if no_cut and given['cuts']:
        raise InputError('--cut and --no-cut contradict each other: leave one out')
    settings = {key: value for key, value in given.items() if value not in (None, ())}
    if no_cut:
        settings['cuts'] = []
    SurfaceSettings.from_dict(settings)
    named = models.load_model(source, parameters, occupied, time_reversal)
    _prepare_folder(out)
    if no_store:
        node, spectrum = None, surface_spectrum(named.model, verdict=_verdict(named), **settings)
        miller = '_'.join(map(str, spectrum.surface.conventional_miller))
        stem = re.sub(r'[^\w.=+-]+', '-', named.label)[:100] + f'-{miller}'
    else:
        node = _recorded(named, settings)
        spectrum, stem = node.get_spectrum(), str(node.pk)
    record = pack_surface(spectrum)
    files = _write(spectrum, record, _title(named), out / f'opfm-{stem}', suffix)
    row = {'pk': node and node.pk, 'uuid': node and node.uuid, 'label': named.label, **record.attributes}
    row |= {'conventional_cell': spectrum.surface.conventional_cell.tolist(), 'files': list(map(str, files))}
    return Answer(row, _report(spectrum, row))


def _verdict(named: models.NamedModel) -> Any:
    if named.stored is None:
        return None
    from ..calculations.phase import stored_phase
    from ..formats.phase_records import unpack_classification

    phase = stored_phase(named.stored)
    return None if phase is None else unpack_classification(phase.get_dict())


def _recorded(named: models.NamedModel, settings: dict[str, Any]) -> Any:
    model = named.node()
    from aiida import orm

    from ..calculations.phase import stored_phase
    from ..calculations.surface import compute_surface
    from ..core.errors import InputError

    label = f'surface of {named.label}'[:255]  # With the run's own label, that would no longer name one node.
    inputs = {'model': model, 'settings': orm.Dict(settings), 'metadata': {'label': label}}
    step = compute_surface.run_get_node(**inputs, phase=stored_phase(model))[1]
    if not step.is_finished_ok:
        raise InputError(step.exit_message)
    return step.outputs.result


def _title(named: models.NamedModel) -> str:
    """Return the formula of a real crystal, and otherwise the model's name."""
    from ase.data import chemical_symbols
    from ase.formula import Formula

    symbols = named.model.crystal.symbols
    if not symbols or not set(symbols) <= set(chemical_symbols[1:]):
        return named.label
    formula = Formula.from_dict({symbol: symbols.count(symbol) for symbol in symbols}).reduce()[0]
    return str(formula).translate(str.maketrans('0123456789', '₀₁₂₃₄₅₆₇₈₉'))


def _prepare_folder(out: Path) -> None:
    """Make the folder, and see before the long work that it takes a file."""
    import tempfile

    from ..core.errors import InputError

    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise InputError(f'cannot write to {out}: {error.strerror or error}. Give another --out') from error


def _write(spectrum: Any, record: Any, title: str, stem: Path, suffix: str) -> list[Path]:
    import numpy as np

    from ..analysis.plots.surface import plot_surface
    from ..core.errors import InputError

    kind = 'surface' if spectrum.slab is None else f'slab{record.attributes["slab"]}'
    pictures: dict[Path, int | None] = {Path(f'{stem}-{kind}.{suffix}'): None}
    pictures |= {Path(f'{stem}-cut{cut.energy:+g}.{suffix}'): index for index, cut in enumerate(spectrum.cuts)}
    arrays = Path(f'{stem}-{kind}.npz')
    try:
        np.savez(arrays, attributes=json.dumps(record.attributes), **record.arrays)
        for path, cut in pictures.items():
            plot_surface(spectrum, cut, title).savefig(path, dpi=150)
    except OSError as error:
        raise InputError(f'cannot write to {stem.parent}: {error.strerror or error}') from error
    return [*pictures, arrays]


def _report(spectrum: Any, row: dict[str, Any]) -> str:
    from ase.geometry import cell_to_cellpar

    from ..core.surfaces.planes import format_miller

    surface, own = spectrum.surface, f"{format_miller(row['model_miller'])} in the model's cell"
    if surface.is_edge:
        along = ', '.join(f'{value:.3g}' for value in surface.plane.vectors[0].round(6) + 0.0)
        lines = [('edge', f'{own}, with the period ({along}) Å')]
    else:
        sizes = ', '.join(f'{value:.4g}' for value in cell_to_cellpar(surface.conventional_cell)[:3])
        conventional = f'{format_miller(row["miller"])} in the conventional {row["lattice"]} cell (a, b, c = {sizes} Å)'
        lines = [('plane', conventional), ('', own)]
    lines.append(('layers', f'{row["spacing"]:.4g} Å each; the outermost {row["depth"]} count as the surface'))
    unit = 'eV²/Å' if surface.is_edge else 'eV²/Å²'
    for number, one in enumerate(row['terminations'], 1):
        cut = f'{one["top"]} on top, {one["bottom"]} at the bottom; {one["gap"]:.2f} Å, {one["bonds"]:.3g} {unit} cut'
        mark = '*' if number == row['termination'] else ' '
        lines.append(('terminations' if number == 1 else '', f'{mark} {number}: {cut}'))
    lines += [
        ('path', f'{" ".join(row["path"])}, {len(spectrum.distances)} k-points'),
        ('window', f'{row["window"][0]:g} to {row["window"][1]:g} eV around E_F = {row["fermi_energy"]:.4f} eV'),
    ]
    if row['slab'] is not None:
        lines.append(('slab', f'{row["slab"]} layers'))
    else:
        lines.append(('broadening', f'{1e3 * row["broadening"]:.3g} meV'))
    lines += [
        ('cut', f'at {cut["energy"]:g} eV, broadened by {1e3 * cut["broadening"]:.3g} meV') for cut in row['cuts']
    ]
    if row['truncation'] > 1e-6:
        lines.append(('hoppings left out', f'at most {1e3 * row["truncation"]:.2g} meV in all'))
    lines += [('warning', note) for note in row['warnings']]
    if row['pk'] is not None:
        lines.append(('stored as', f'SurfaceData<{row["pk"]}>'))
    return '\n'.join([*(f'{name:<19}{text}' for name, text in lines), '', *row['files']])
