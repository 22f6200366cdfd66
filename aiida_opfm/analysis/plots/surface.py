"""The states of a surface: along a path, at constant energy, and in a slab."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize
from matplotlib.image import AxesImage
from scipy import ndimage

from ...core.errors import InputError
from ...core.model.tight_binding import TightBindingModel
from ...core.numerics.linalg import Array
from ...core.surfaces.cuts import Cut
from ...core.surfaces.dispersion import PathSpectrum, SlabBands
from ...core.surfaces.spectrum import SurfaceSpectrum, surface_spectrum
from ...core.surfaces.zone import named_points, zone_boundary
from .figure import Figure

_ENERGY, _WEIGHT = '$E - E_\\mathrm{F}$ (eV)', '$A$ (states/eV)'
#: The colours span at most so many factors of ten.
_DECADES = 3.5
#: The two surfaces are drawn once if their spectra differ by less than this share on the whole.
_ALIKE = 0.02
#: There is a close-up if the states near the gap lie within this share of the path.
_CLOSE_UP = 0.3
#: Arrows of the spin are drawn on lines that are at least so polarised, in at most so many rows.
_POLARISED, _ARROWS = 0.15, 22
#: A spin that is nowhere above this share of the highest weight is not drawn.
_UNPOLARISED = 1e-3
_COLUMNS = 800
_SLAB_COLOURS = LinearSegmentedColormap.from_list('surface', ['#4a6785', '#c2185b', '#ff6f00'])


def plot_surface(source: TightBindingModel | SurfaceSpectrum, cut: int | None = None, title: str = '') -> Figure:
    """Draw the states of a surface along its path, or one of its constant-energy cuts.

    :param source: a spectrum, from `surface_spectrum` or a node; or a model, whose default one is then computed.
    :param cut: the index of the cut to draw. A model has one, at the Fermi energy, unless it is a layer.
    :param title: the crystal's name, which goes before that of the plane.
    """
    if not isinstance(source, SurfaceSpectrum):
        source = surface_spectrum(source, cuts=[] if cut is None else [0.0])
    details = ''
    if cut is not None:
        if cut not in range(len(source.cuts)):
            raise InputError(f'there is no cut {cut}: this spectrum has {len(source.cuts)}, counted from 0')
        figure = _draw_cut(source, source.cuts[cut])
        details = f'\n$E - E_\\mathrm{{F}}$ = {source.cuts[cut].energy:g} eV'
    elif source.slab is not None:
        figure = _draw_slab(source, source.slab)
    else:
        assert source.half_infinite is not None
        figure = _draw_spectrum(source, source.half_infinite)
    name = ': '.join(filter(None, [title.replace('$', r'\$'), source.surface.name]))
    figure.suptitle(name + details)
    return figure


def _faces(spectrum: SurfaceSpectrum, weights: Array) -> list[str]:
    """Return a title for the top surface and one for the bottom, or one for both if they look the same."""
    top, bottom = (_terminated(atoms) for atoms in spectrum.surface.atoms)
    if top == bottom and abs(weights[0] - weights[1]).sum() < _ALIKE * weights[0].sum():
        return [f'top{top} (the bottom has the same $A$)']
    return [f'top{top}', f'bottom{bottom}']


def _terminated(atoms: str) -> str:
    return '' if atoms == 'X' else f', {atoms}-terminated'


def _barred(name: str) -> str:
    if name.startswith('('):
        return name
    letter = name.strip('-′″').replace('Γ', r'\Gamma')
    primes = "'" * (name.count('′') + 2 * name.count('″'))
    return f'${"-" * name.count("-")}\\overline{{\\mathrm{{{letter}}}}}{primes}$'


def _logarithmic(weights: Array) -> LogNorm:
    """Return a scale on which the tails of far bands stay dark, also where there is nothing else."""
    highest = max(float(np.quantile(weights, 0.9999)), 1.0)
    return LogNorm(max(highest / 10**_DECADES, min(float(np.quantile(weights, 0.05)), highest / 100)), highest)


def _paint(
    axes: Axes, x: Array, y: Array, values: Array, limits: tuple[float, float], norm: Normalize, colours: str
) -> AxesImage:
    """Draw ``values`` of shape (x, y) between the ``limits`` of x, whose steps may be uneven."""
    even = np.linspace(*limits, _COLUMNS)
    rows = np.array([np.interp(even, x, row) for row in values.T])
    half = (y[1] - y[0]) / 2
    extent = *limits, y[0] - half, y[-1] + half
    return axes.imshow(rows, colours, norm, aspect='auto', interpolation='bilinear', origin='lower', extent=extent)


def _label_path(axes: Axes, spectrum: SurfaceSpectrum, limits: tuple[float, float], colour: str) -> None:
    path = spectrum.path
    axes.set_xticks(path.ticks, [_barred(name) for name in path.names])
    axes.set(xlim=limits, ylim=spectrum.window)
    axes.grid(axis='x', color=colour, linewidth=0.5, alpha=0.5)
    axes.axhline(0, color=colour, linewidth=0.5, alpha=0.5, linestyle='--')
    if limits == (0, path.ticks[-1]):
        return
    before = max(int(np.searchsorted(path.ticks, limits[0], side='right')) - 1, 0)
    after = min(int(np.searchsorted(path.ticks, limits[1])), len(path.ticks) - 1)
    ends = _barred(path.names[before]), _barred(path.names[after])
    axes.set_xlabel(f'{ends[0]} ←    {limits[1] - limits[0]:.2g} Å$^{{-1}}$    → {ends[1]}')


def _close_up(spectrum: SurfaceSpectrum, states: PathSpectrum) -> tuple[float, float] | None:
    """Return the stretch of the path in which states come near the Fermi energy, if it is short."""
    near = abs(states.energies) < 0.15 * np.ptp(states.energies)
    brightest = states.weights[..., near].max(axis=(0, 2), initial=0)
    places = spectrum.distances[brightest > 0.1 * states.weights.max()]
    length = spectrum.distances[-1]
    if len(places) < 2 or np.ptp(places) > _CLOSE_UP * length / 1.6:
        return None
    margin = max(0.3 * np.ptp(places), 0.03 * length)
    return max(places[0] - margin, 0), min(places[-1] + margin, length)


def _spin_on_path(spectrum: SurfaceSpectrum, spins: Array) -> tuple[Array, str]:
    """Return the component of the spin that is largest on the whole, and its name."""
    plane = spectrum.surface.plane
    steps = np.diff(spectrum.path.at(spectrum.distances), axis=0) @ plane.reciprocal
    along = np.vstack([steps, steps[-1:]])
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    across = np.cross(plane.normal, along)
    names = 'in the plane, across the path', 'along the path', 'along the normal'
    if spectrum.surface.is_edge:
        names = 'normal to the layer', 'along the edge', 'in the layer, across the edge'
        across = np.broadcast_to(plane.axes[1] * (np.sign(plane.axes[1] @ (0.1, 0.013, 1)) or 1), along.shape)
    directions = dict(zip(names, (across, along, np.broadcast_to(plane.normal, along.shape)), strict=True))
    components = {name: np.einsum('fkea,ka->fke', spins, vectors) for name, vectors in directions.items()}
    name = max(components, key=lambda name: (components[name] ** 2).sum())
    return components[name], name


def _draw_spectrum(spectrum: SurfaceSpectrum, states: PathSpectrum) -> Figure:
    faces, whole = _faces(spectrum, states.weights), (0, spectrum.path.ticks[-1])
    close_up = _close_up(spectrum, states)
    views = [whole] if close_up is None else [whole, close_up]
    widths = [4.4, 2.8][: len(views)]
    spins = states.spins
    if spins is not None and abs(spins).max() < _UNPOLARISED * states.weights.max():
        spins = None
    if spins is not None:
        widths.append(widths[-1])
    figure = Figure(figsize=(sum(widths) + 1.9, 0.6 + 3.7 * len(faces)), layout='constrained')
    grid = figure.subplots(len(faces), len(widths), squeeze=False, sharey=True, width_ratios=widths)
    norm = _logarithmic(states.weights)
    for face, (row, name) in enumerate(zip(grid, faces, strict=True)):
        for axes, limits in zip(row, views, strict=False):
            image = _paint(axes, spectrum.distances, states.energies, states.weights[face], limits, norm, 'inferno')
            _label_path(axes, spectrum, limits, 'white')
        row[0].set_ylabel(_ENERGY)
        row[0].set_title(name, fontsize='medium')
        if close_up is not None:
            row[1].set_title('close-up', fontsize='medium')
        figure.colorbar(image, ax=row[len(views) - 1], label=_WEIGHT, pad=0.02)
        if spins is not None:
            component, direction = _spin_on_path(spectrum, spins)
            limit = max(float(np.quantile(abs(component), 0.998)), 0.02 * float(norm.vmax or 1))
            scale = Normalize(-limit, limit)
            image = _paint(row[-1], spectrum.distances, states.energies, component[face], views[-1], scale, 'RdBu_r')
            _label_path(row[-1], spectrum, views[-1], 'black')
            row[-1].set_title(f'spin {direction}', fontsize='medium')
            figure.colorbar(image, ax=row[-1], label='$A_\\uparrow - A_\\downarrow$ (states/eV)', pad=0.02)
    return figure


def _draw_cut(spectrum: SurfaceSpectrum, cut: Cut) -> Figure:
    faces, plane = _faces(spectrum, cut.weights), spectrum.surface.plane
    figure = Figure(figsize=(1.6 + 4.6 * len(faces), 5.6), layout='constrained')
    row = figure.subplots(1, len(faces), squeeze=False, sharey=True)[0]
    reciprocal, reach = plane.reciprocal @ plane.axes[:2].T, cut.axis[-1]
    boundary, norm = zone_boundary(reciprocal), _logarithmic(cut.weights)
    images = np.indices((5, 5)).reshape(2, -1).T - 2
    for face, (axes, name) in enumerate(zip(row, faces, strict=True)):
        image = _paint(axes, cut.axis, cut.axis, cut.weights[face], (-reach, reach), norm, 'inferno')
        axes.fill(*boundary.T, fill=False, edgecolor='white', linewidth=0.6, alpha=0.6)
        for label, point in named_points(reciprocal).items():
            place = point @ reciprocal
            if abs(place).max() <= 1.001 * reach and label[-1] not in '′″':
                axes.plot(*place, '.', color='white', markersize=3)
                offset = np.where(place > 0.8 * reach, -13, 4)
                axes.annotate(_barred(label), place, tuple(offset), textcoords='offset points', color='white')
        for sign, marker, label in ((1, 'P', 'node, χ > 0'), (-1, 'o', 'node, χ < 0'), (0, 'D', 'node')):
            if len(nodes := spectrum.nodes[np.sign(np.nan_to_num(spectrum.nodes[:, 2])) == sign, :2]):
                places = (nodes[:, None] % 1 + images).reshape(-1, 2) @ reciprocal
                axes.plot(*places.T, marker, color='lime', markeredgecolor='black', markersize=7, label=label)
        if cut.spins is not None and _draw_arrows(axes, cut.axis, cut.weights[face], cut.spins[face] @ plane.axes.T):
            name += '\narrows: spin in the plane'
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect='equal', xlabel='$k_x$ (Å$^{-1}$)')
        axes.set_title(name, fontsize='medium')
    if len(spectrum.nodes):
        row[0].legend(loc='lower left', fontsize='small')
    row[0].set_ylabel('$k_y$ (Å$^{-1}$)')
    figure.colorbar(image, ax=row, label=_WEIGHT, pad=0.02, shrink=0.85)
    return figure


def _draw_arrows(axes: Axes, axis: Array, weights: Array, spins: Array) -> bool:
    """Draw the polarisation on the bright lines, with arrows that keep their distance. Return whether there are any."""
    polarisation, apart = spins[..., :2] / weights[..., None], len(axis) / _ARROWS
    ridge = (weights > 0.7 * ndimage.maximum_filter(weights, 5)) & (weights > 0.15 * weights.max())
    candidates = np.argwhere(ridge & (weights > 5 * np.median(weights)))
    candidates = candidates[np.linalg.norm(polarisation[tuple(candidates.T)], axis=1) > _POLARISED]
    candidates, chosen = candidates[np.argsort(-weights[tuple(candidates.T)])], []
    while len(candidates):
        chosen.append(candidates[0])
        candidates = candidates[np.linalg.norm(candidates - candidates[0], axis=1) > 1.5 * apart]
    if chosen:
        x, y = np.transpose(chosen)
        style: dict[str, Any] = {'color': 'cyan', 'edgecolor': 'black', 'linewidth': 0.4, 'width': 0.007}
        axes.quiver(axis[x], axis[y], *polarisation[x, y].T, pivot='middle', scale=12, scale_units='width', **style)
    return bool(chosen)


def _draw_slab(spectrum: SurfaceSpectrum, slab: SlabBands) -> Figure:
    figure = Figure(figsize=(7, 4.8), layout='constrained')
    axes, distances = figure.subplots(), spectrum.distances
    for band in spectrum.bulk.swapaxes(0, 1):
        axes.fill_between(distances, *band.T, color='0.88', linewidth=0)
    shown = (slab.energies.max(axis=0) > spectrum.window[0]) & (slab.energies.min(axis=0) < spectrum.window[1])
    points = np.stack(np.broadcast_arrays(distances[:, None], slab.energies[:, shown]), axis=-1)
    shares = slab.weights.sum(axis=0)[:, shown].clip(0, 1)
    segments = np.stack([points[:-1], points[1:]], axis=2).reshape(-1, 2, 2)
    lines = LineCollection(list(segments), cmap=_SLAB_COLOURS, norm=Normalize(0, 1), linewidths=1.2, capstyle='round')
    lines.set_array((shares[:-1] + shares[1:]).ravel() / 2)
    axes.add_collection(lines)
    _label_path(axes, spectrum, (0, distances[-1]), 'black')
    layers, (top, bottom) = slab.energies.shape[1] // spectrum.bulk.shape[1], spectrum.surface.atoms
    ends = '' if top == bottom == 'X' else f', {top} on top and {bottom} below'
    size = f'{layers} layer{"s" * (layers > 1)} ({layers * spectrum.surface.plane.spacing:.3g} Å)'
    axes.set_title(f'{size}{ends}; grey: the bulk bands', fontsize='medium')
    axes.set_ylabel(_ENERGY)
    figure.colorbar(lines, ax=axes, label='weight in the outermost layers', pad=0.02)
    return figure
