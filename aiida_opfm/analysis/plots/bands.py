"""Bands, coloured by orbital character, and thick for spin up."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.lines import Line2D

from ...core.bands import multiplet_means
from ...core.bloch import Overlaps, Projections
from ...core.errors import InputError
from ...core.lattice.path import Corners, dense_path, path_distances
from ...core.model.band_structure import BandStructure, band_structure
from ...core.model.interpolation import real_space_operator, shortest_hoppings
from ...core.model.tight_binding import TightBindingModel
from ...core.model.time_reversal import spin_order
from ...core.numerics.linalg import Array, dagger
from ...core.wannier.functions import WannierFunctions
from .figure import Figure

#: The bands of a crystal's model are shown this far, in eV, below the Fermi energy and above the gap.
_WINDOW = 3.0
#: Bands come in degenerate pairs, which have no spin to draw, if they are nowhere further apart than this, in eV.
_PAIRED = 2e-3
_GREY = np.array([0.62, 0.62, 0.62])
_SPIN_COLOURS = LinearSegmentedColormap.from_list('spin', ['#1565c0', '0.7', '#c62828'])


def plot_model_bands(
    model: TightBindingModel,
    reference: tuple[Array, Array] | None = None,
    fermi_energy: float | None = None,
    *,
    path: Corners | None = None,
    spin: str | None = None,
) -> Figure:
    """Draw the bands of a model, coloured by their leading orbital, and thick for spin up.

    :param reference: reduced k-points and their energies. Those on the path are drawn as dots.
    :param fermi_energy: the zero of energy, by default the model's. With one, only the bands within a few eV are
        shown. With none, the zero is the middle of the gap.
    :param path: its corners, as for `band_structure`.
    :param spin: ``'x'``, ``'y'`` or ``'z'``, to colour the bands by that component of the spin instead.
    """
    if spin not in (None, 'x', 'y', 'z'):
        raise InputError(f"the spin has no component `{spin}`: choose 'x', 'y' or 'z'")
    if isinstance(reference, str):
        raise InputError(f'the second argument is for computed bands: give the corners as path={reference!r}')
    bands = band_structure(model, path)
    zero = fermi_energy = model.fermi_energy if fermi_energy is None else fermi_energy
    if zero is None:
        zero = (bands.energies[:, model.occupied - 1].max() + bands.energies[:, model.occupied].min()) / 2
    energies, (figure, axes) = bands.energies - zero, _frame(bands.distances, bands.corners)
    if spin is None:
        character = {label: bands.weights @ np.equal(model.labels, label) for label in dict.fromkeys(model.labels)}
        along_z = None if bands.spins is None or _in_pairs(energies[:, : model.occupied + 2]) else bands.spins[..., 2]
        _draw_orbitals(axes, bands.distances, energies, character, along_z)
    elif bands.spins is None:
        raise InputError(f'there is no spin to draw, as {spin_order(model)[1]}: leave out `spin`')
    else:
        colours = ScalarMappable(Normalize(-1, 1), _SPIN_COLOURS)
        values = colours.to_rgba(bands.spins[..., 'xyz'.index(spin)])
        _draw_lines(axes, bands.distances, energies, np.asarray(values), np.full(energies.shape, 2.0))
        figure.colorbar(colours, ax=axes, label=f'$\\langle\\sigma_{spin}\\rangle$', pad=0.02)
    if reference is not None:
        points, distances = _locate(bands, reference[0])
        axes.plot(distances, reference[1][points] - zero, '.', color='black', markersize=2.5, zorder=3)
        axes.set_title('lines: model; dots: DFT', fontsize='medium')
    if fermi_energy is not None:
        axes.set_ylim(-_WINDOW, max(energies[:, model.occupied].min(), 0) + _WINDOW)
    return figure


def plot_bands(
    overlaps: Overlaps,
    projections: Projections,
    functions: WannierFunctions,
    reference: tuple[Array, Sequence[tuple[int, str]], Array] | None = None,
    fermi_energy: float | None = None,
) -> Figure:
    """Draw the Wannier-interpolated bands.

    :param reference: reduced k-points on the high-symmetry path, its corners, and energies to draw there as dots.
    :param fermi_energy: the zero of energy, by default the top of the bands.
    """
    mesh = overlaps.mesh
    points, names = dense_path(overlaps.crystal, mesh.periodic)
    energies, states = np.linalg.eigh(functions.interpolator().at(points))
    amplitudes = dagger(functions.gauge) @ projections.matrices

    def expectation(operator: Array) -> Array:
        smooth = real_space_operator(mesh, amplitudes @ operator @ dagger(amplitudes))
        matrices = shortest_hoppings(mesh, smooth, functions.spread.centres).at(points)
        return (states.conj() * (matrices @ states)).sum(axis=1).real

    labels = projections.labels
    character = {label: expectation(np.diag(np.equal(labels, label))) for label in dict.fromkeys(labels)}
    spin = None
    if projections.spin is not None and not _in_pairs(energies if overlaps.energies is None else overlaps.energies):
        spin = expectation(projections.spin) / sum(character.values())
    distances = path_distances(overlaps.crystal, points, names)
    zero = energies.max() if fermi_energy is None else fermi_energy
    figure, axes = _frame(distances, names, 'top' if fermi_energy is None else 'F')
    _draw_orbitals(axes, distances, energies - zero, character, spin)
    if reference is not None:
        kpoints, corners, computed = reference
        distances = path_distances(overlaps.crystal, kpoints, corners)
        axes.plot(distances, computed - zero, '.', color='black', markersize=2.5, zorder=3)
        axes.set_ylim(energies.min() - zero - 0.5, min(computed.max() - zero, 3) + 0.3)
        axes.set_title('lines: Wannier interpolation; dots: DFT', fontsize='medium')
    return figure


def _in_pairs(energies: Array) -> bool:
    return energies.shape[1] % 2 == 0 and bool((energies[:, 1::2] - energies[:, ::2]).max() < _PAIRED)


def _locate(bands: BandStructure, kpoints: Array) -> tuple[Array, Array]:
    """Return each place at which the path passes one of the ``kpoints``: its index, and the distance there."""
    steps, lengths = np.diff(bands.kpoints, axis=0), np.diff(bands.distances)
    starts, steps, distances = bands.kpoints[:-1][lengths > 0], steps[lengths > 0], bands.distances[:-1][lengths > 0]
    offsets = (kpoints[:, None] - starts + 0.5) % 1 - 0.5
    shares = (np.vecdot(offsets, steps) / np.vecdot(steps, steps)).clip(0, 1)
    points, pieces = np.nonzero(abs(offsets - shares[..., None] * steps).max(axis=-1) < 1e-6)
    return points, distances[pieces] + shares[points, pieces] * lengths[lengths > 0][pieces]


def _frame(distances: Array, corners: Sequence[tuple[int, str]], zero: str = 'F') -> tuple[Figure, Axes]:
    figure = Figure(figsize=(7, 5), layout='constrained')
    axes = figure.subplots()
    ticks: dict[float, list[str]] = {}
    for index, name in corners:
        ticks.setdefault(distances[index], []).append(name)
    axes.set_xticks(list(ticks), ['|'.join(names) for names in ticks.values()])
    axes.set(xlim=(0, distances[-1]), ylabel=f'$E - E_\\mathrm{{{zero}}}$ (eV)')
    axes.grid(axis='x', color='0.85')
    return figure, axes


def _draw_lines(axes: Axes, distances: Array, energies: Array, colours: Array, widths: Array) -> None:
    points = np.stack(np.broadcast_arrays(distances[:, None], energies), axis=-1)
    drawn = np.diff(distances) > 0
    segments = np.stack([points[:-1], points[1:]], axis=2)[drawn].reshape(-1, 2, 2)
    colours, widths = colours[:-1][drawn].reshape(-1, colours.shape[-1]), widths[:-1][drawn].ravel()
    axes.add_collection(LineCollection(list(segments), capstyle='round', colors=colours, linewidths=widths))
    axes.autoscale(axis='y')


def _draw_orbitals(
    axes: Axes, distances: Array, energies: Array, character: dict[str, Array], spin: Array | None
) -> None:
    shares = np.stack([multiplet_means(energies, one) for one in character.values()], axis=-1).clip(1e-12)
    shares /= shares.sum(axis=-1, keepdims=True)
    shown = np.sort(np.argsort(-shares.max(axis=(0, 1)))[:8])
    shown = shown[shares.max(axis=(0, 1))[shown] > 0.05]
    palette = np.array(colormaps['tab10'].colors)[[0, 3, 2, 9, 4, 1, 6, 8]][: len(shown)]  # type: ignore[attr-defined]
    # A state has the colour of its leading orbital, and fades to grey as the runner-up draws level.
    ranked = np.sort(shares, axis=-1)
    lead = np.sqrt(ranked[..., -1:] - (ranked[..., -2:-1] if len(character) > 1 else 0))
    colours = lead * palette[shares[..., shown].argmax(axis=-1)] + (1 - lead) * _GREY
    widths = np.full(energies.shape, 2.0) if spin is None else 2 + 1.4 * multiplet_means(energies, spin).clip(-1, 1)
    _draw_lines(axes, distances, energies, colours, widths)
    names = list(character)
    handles = [Line2D([], [], color=colour, lw=2, label=names[n]) for n, colour in zip(shown, palette, strict=True)]
    if spin is not None:
        handles += [
            Line2D([], [], color='0.4', lw=width, label=name) for name, width in (('spin ↑', 3.4), ('spin ↓', 0.6))
        ]
    axes.figure.legend(handles=handles, loc='outside right center', frameon=False)
