"""The Wannier functions on the lattice, and the flow of their hybrid centres."""

from collections.abc import Sequence

import numpy as np

from ...core.bloch import Projections
from ...core.errors import InputError
from ...core.lattice.crystal import nearest_images
from ...core.model.interpolation import to_cells
from ...core.numerics.linalg import Array, dagger
from ...core.phase.classification import Classification
from ...core.topology.indices import Topology
from ...core.wannier.functions import WannierFunctions
from .figure import Figure

#: The picture reaches this many times the largest function's radius, √Ω_n, but at least two lattice constants.
_REACH = 3.0


def plot_amplitudes(projections: Projections, functions: WannierFunctions, numbers: Sequence[int] = (0, 1)) -> Figure:
    """Draw the real and imaginary parts of ⟨h|w_n⟩ as circles whose area is the magnitude: red if it is positive.

    Each site shows its largest orbital of each spin, and each function's phase makes its largest amplitude real.

    :param numbers: the functions to draw, counted from 0.
    """
    mesh, spread = functions.mesh, functions.spread
    numbers = [number for number in numbers if number < len(spread.centres)]
    cells = mesh.points
    amplitudes = to_cells(mesh, dagger(projections.matrices) @ functions.gauge[..., numbers], -cells)
    sites, site = np.unique(projections.centres.round(3), axis=0, return_inverse=True)
    spin = np.zeros(len(site)) if projections.spin is None else np.sign(projections.spin.diagonal().real)
    channels = [(value, name) for value, name in ((1, ' ↑'), (-1, ' ↓'), (0, '')) if (spin == value).any()]
    positions = (cells @ mesh.cell)[:, None] + sites
    supercell = mesh.cell * np.array(mesh.shape)[:, None]
    plane = _plane(mesh.cell, mesh.periodic)
    constant = min(np.linalg.norm(mesh.cell, axis=1)[list(mesh.periodic)], default=1.0)
    reach = max(_REACH * np.sqrt(spread.spreads[numbers].max()), 2 * constant)

    figure = Figure(figsize=(5 * len(channels) + 0.6, 2.6 * len(numbers) + 0.5), layout='constrained')
    grid = figure.subplots(len(numbers), 2 * len(channels), squeeze=False, sharex=True, sharey=True)
    for row, number, values in zip(grid, numbers, np.moveaxis(amplitudes, -1, 0), strict=True):
        values = values / values.flat[abs(values).argmax()]
        offsets = positions - spread.centres[number]
        offsets += nearest_images(offsets, supercell, mesh.spanned) @ supercell
        near = np.linalg.norm(offsets, axis=-1) < 1.45 * reach
        x, y = (offsets[near] @ plane.T).T
        panels = iter(row)
        for value, name in channels:
            masked = values[:, None] * ((site == np.arange(len(sites))[:, None]) & (spin == value))
            largest = np.take_along_axis(masked, abs(masked).argmax(axis=-1)[..., None], axis=-1)[..., 0][near]
            for title, part in (('Re', largest.real), ('Im', largest.imag)):
                axes, order = next(panels), np.argsort(-abs(part))
                colours = np.where(part > 0, 'tab:red', 'tab:blue')[order]
                axes.scatter(x[order], y[order], 450 * abs(part)[order], colours, alpha=0.75, linewidths=0)
                axes.plot(x, y, '.', color='0.3', markersize=1)
                axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect='equal')
                axes.set_title(f'function {number + 1}: {title}{name}', fontsize='medium')
    figure.supxlabel('distance from the centre of the function (Å)', fontsize='medium')
    return figure


def plot_flow(topology: Topology | Classification) -> Figure:
    """Draw the hybrid Wannier centres on each time-reversal-invariant plane, and a line to count their crossings.

    :param topology: the invariants, or the result of `classify`.
    """
    if isinstance(topology, Classification):
        if topology.topology is None:
            raise InputError(
                f'there is no flow of Wannier centres, as the phase is {topology.phase or "not defined"} '
                f'({topology.phase_reason or "it needs a layer or a crystal"}): draw the bands with plot_model_bands'
            )
        topology = topology.topology
    if not isinstance(topology, Topology):
        raise InputError(f'a {type(topology).__name__} has no flow of Wannier centres: give the result of classify')
    if not topology.flows:
        raise InputError(f'there is no flow of Wannier centres: {topology.reason}')
    columns = min(len(topology.flows), 3)
    rows = -(-len(topology.flows) // columns)
    figure = Figure(figsize=(2.6 * columns + 2, 2.6 * rows + 1), layout='constrained')
    grid = figure.subplots(rows, columns, squeeze=False, sharey=True)
    for axes, flow in zip(grid.T.flat, topology.flows, strict=False):
        centres = np.vstack([flow.centres, flow.centres[:1]])
        sweep = np.linspace(0, 1, len(centres)) if flow.steps is None else np.append(flow.steps, 1)
        for shift in (-1, 0, 1):
            axes.plot(sweep, centres + shift, 'o', color='tab:blue', markersize=3, alpha=0.6, markeredgewidth=0)
        axes.axvline(0.5, color='0.8', zorder=0)
        ends = centres[[0, int(abs(sweep - 0.5).argmin())]]
        axes.axhline(_clearest_level(ends), color='tab:red', linewidth=0.8, linestyle='--')
        axes.set(xlim=(-0.02, 1.02), ylim=(-0.03, 1.03), xlabel=f'k along {_vector(flow.along)}')
        axes.set_title(f'loops along {_vector(flow.loop)}\nthrough {_vector(flow.origin)}', fontsize='medium')
    for axes in grid.T.flat[len(topology.flows) :]:
        axes.remove()
    figure.supylabel('hybrid Wannier centre (lattice constants)', fontsize='medium')
    figure.suptitle(f'Z₂ = {topology.z2 or "none"}, Chern = {topology.chern or "none"}')
    return figure


def _clearest_level(centres: Array) -> float:
    """Return the middle of the widest interval of the unit circle that holds none of some centres."""
    levels = np.sort(centres % 1, axis=None)
    gaps = np.diff(levels, append=levels[0] + 1)
    inside = gaps * (abs((levels + gaps / 2) % 1 - 0.5) < 0.48)  # A line on the frame could not be seen.
    widest = (inside if inside.any() else gaps).argmax()
    return float(np.clip((levels[widest] + gaps[widest] / 2) % 1, 0.02, 0.98))


def _plane(cell: Array, periodic: tuple[bool, ...]) -> Array:
    """Return the two Cartesian axes that are most nearly in the periodic directions."""
    extent = np.diag(np.linalg.pinv(cell[list(periodic)]) @ cell[list(periodic)]).round(6)
    return np.eye(3)[np.sort(np.argsort(-extent, kind='stable')[:2])]


def _vector(values: Array) -> str:
    return '(' + ', '.join(f'{value + 0:g}' for value in values) + ')'
