"""A crystal as balls and sticks, from above and from the side."""

import itertools
from typing import Any

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.data.colors import jmol_colors
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.spatial import KDTree

from ...core.lattice.crystal import Crystal, reduction
from ...core.numerics.linalg import Array

#: Atoms are bonded up to this many times the sum of their covalent radii.
_BOND = 1.2
#: The picture spans at least this many of the shortest lattice vectors, and this many cells.
_SHORTEST_VECTORS, _CELLS = 2.8, 1.5
#: Of more atoms than this, those nearest to the middle are drawn.
_MAX_ATOMS = 1500
#: The largest moment is an arrow of so many Å, and those below this share of it have none.
_ARROW, _SHOWN_MOMENT = 2.4, 0.1
_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))
_EDGES = [pair for pair in itertools.combinations(range(8), 2) if (pair[0] ^ pair[1]).bit_count() == 1]


def plot_crystal(crystal: Crystal) -> Figure:
    """Draw a piece of a crystal with the outline of its cell. A layer is seen along its normal, and a bulk along z."""
    axes_of_view = _axes_of_view(crystal)
    cell = crystal.cell * np.array(crystal.extended)[:, None] @ axes_of_view.T
    positions, atoms, origin = _piece(crystal, axes_of_view)
    radii, colours = _radii_and_colours(crystal, positions)
    radii, outline = radii[atoms], (_CORNERS @ cell + origin)[_EDGES]
    bonds = bonds_among(positions, radii)

    figure = Figure(figsize=(8, 3.7), layout='constrained')
    above, side = figure.subplots(1, 2)
    for axes, order, title in ((above, [0, 1, 2], 'from above'), (side, [1, 2, 0], 'from the side')):
        _draw(axes, positions[:, order], radii, colours[atoms], bonds[..., order], outline[..., order])
        if crystal.moments is not None:
            _draw_moments(axes, positions[:, order], (crystal.moments[atoms] @ axes_of_view.T)[:, order])
        axes.set_title(title, fontsize='medium')
    style = {'marker': 'o', 'linestyle': '', 'markersize': 9, 'markeredgecolor': '0.2', 'markeredgewidth': 0.6}
    kinds = dict(zip(crystal.symbols, colours, strict=True))
    if kinds:
        handles = [Line2D([], [], color=colour, **style) for colour in kinds.values()]  # type: ignore[arg-type]
        legend = figure.legend(handles[:12], list(kinds)[:12], loc='outside right center', frameon=False)
        for text in legend.get_texts():
            text.set_parse_math(False)
    return figure


def bonds_among(positions: Array, radii: Array) -> Array:
    """Return both ends of each bond between atoms with these covalent radii, shape (bonds, 2, 3)."""
    pairs = KDTree(positions).query_pairs(2 * _BOND * radii.max(initial=0), output_type='ndarray')
    lengths = np.linalg.norm(positions[pairs[:, 0]] - positions[pairs[:, 1]], axis=1)
    return positions[pairs[lengths < _BOND * radii[pairs].sum(axis=1)]]


def _axes_of_view(crystal: Crystal) -> Array:
    """Return three orthonormal rows. The last points up, and the first along a row of atoms."""
    extended = np.array(crystal.extended)
    up = np.array([0.0, 0.0, 1.0]) if extended.all() else crystal.reciprocal[~extended][-1]
    up = up / np.linalg.norm(up)
    reduced = reduction(crystal.cell, crystal.extended) @ crystal.cell
    rows = np.array([row for row in itertools.product((1, 0, -1), repeat=3) if any(row)]) @ reduced
    slopes = abs(rows @ up) / np.linalg.norm(rows, axis=1)
    row = rows[np.lexsort((np.linalg.norm(rows, axis=1).round(4), slopes.round(4)))[0]]
    row = row - (row @ up) * up
    row /= np.linalg.norm(row)
    if extended.sum() == 1:  # A chain is not seen from its end.
        row = crystal.cell[extended][0] / np.linalg.norm(crystal.cell[extended])
        row = np.cross(row, up)
    return np.array([row, np.cross(up, row), up])


def _piece(crystal: Crystal, axes_of_view: Array) -> tuple[Array, Array, Array]:
    """Return the positions in a box around the cell, the atom that each is an image of, and the corner of the cell."""
    extended, fractional = np.array(crystal.extended), crystal.fractional
    if not len(fractional):
        return np.zeros((0, 3)), np.zeros(0, dtype=int), np.zeros(3)
    # A layer may lie across the boundary of its cell.
    fractional = np.where(crystal.pbc & ~extended, (fractional - fractional[0] + 0.5) % 1 - 0.5, fractional)
    corner = np.where(extended, 0, fractional.mean(axis=0))
    cell = crystal.cell @ axes_of_view.T
    middle = (corner + extended / 2) @ cell
    reduced = reduction(cell, crystal.extended) @ cell
    shortest = min(np.linalg.norm(reduced[extended], axis=1), default=0)
    half = np.maximum(_CELLS * abs(cell[extended]).sum(axis=0), _SHORTEST_VECTORS * shortest) / 2
    half = np.maximum(half, abs((fractional - corner) * ~extended @ cell).max(axis=0)) + 1e-3

    offsets = (fractional @ cell - middle) @ np.linalg.inv(reduced)
    offsets -= np.rint(offsets) * extended
    reach = np.minimum(np.ceil(half @ abs(np.linalg.inv(reduced))), 8).astype(int) * extended
    shifts = np.array(list(itertools.product(*(range(-count, count + 1) for count in reach))))
    images = ((shifts[:, None] + offsets) @ reduced).reshape(-1, 3)
    inside = np.flatnonzero((abs(images) <= half).all(axis=1))
    inside = inside[np.argsort(np.linalg.norm(images[inside], axis=1))[:_MAX_ATOMS]]
    return images[inside] + middle, inside % len(offsets), corner @ cell


def _radii_and_colours(crystal: Crystal, positions: Array) -> tuple[Array, Array]:
    """Return those of each atom. The sites of a model are so large that nearest neighbours are bonded."""
    if all(atomic_numbers.get(symbol) for symbol in crystal.symbols):
        numbers = [atomic_numbers[symbol] for symbol in crystal.symbols]
        return covalent_radii[numbers], jmol_colors[numbers]
    kinds, distinct = list(dict.fromkeys(crystal.symbols)), np.unique(positions.round(3), axis=0)
    nearest = KDTree(distinct).query(distinct, 2)[0][:, 1].min() if len(distinct) > 1 else 1.0
    colours = colormaps['tab10']([kinds.index(symbol) % 10 for symbol in crystal.symbols])[:, :3]
    return np.full(len(colours), nearest / 2.2), colours


def _draw(axes: Axes, positions: Array, radii: Array, colours: Array, bonds: Array, outline: Array) -> None:
    """Draw along the third coordinate, with the far atoms paler."""
    order = np.argsort(positions[:, 2])
    positions, sizes = positions[order], 0.8 * radii[order]
    depths = positions[:, 2].max(initial=-np.inf) - positions[:, 2:]
    haze = 0.5 * depths / max(depths.max(initial=0), 4 * sizes.max(initial=1e-9))
    axes.add_collection(LineCollection(list(bonds[..., :2]), colors='0.7', linewidths=1.6, zorder=1))
    style = {'facecolors': (1 - haze) * colours[order] + haze, 'edgecolors': '0.2', 'linewidths': 0.5, 'zorder': 2}
    axes.add_collection(
        EllipseCollection(
            sizes, sizes, 0, units='xy', offsets=positions[:, :2], offset_transform=axes.transData, **style
        )
    )
    axes.add_collection(LineCollection(list(outline[..., :2]), colors='black', linewidths=0.7, zorder=3))
    points = np.vstack([positions, outline.reshape(-1, 3)])[:, :2]
    middle, half = (points.max(axis=0) + points.min(axis=0)) / 2, np.ptp(points, axis=0).max() / 2
    half += sizes.max(initial=0.1)
    axes.set(xlim=(middle[0] - half, middle[0] + half), ylim=(middle[1] - half, middle[1] + half), aspect='equal')
    axes.set_axis_off()


def _draw_moments(axes: Axes, positions: Array, moments: Array) -> None:
    """Draw an arrow through each magnetic atom: a dot if it points at the viewer, and a cross if away."""
    sizes = np.linalg.norm(moments, axis=1)
    shown = sizes > _SHOWN_MOMENT * sizes.max(initial=0)
    end_on = shown & (np.linalg.norm(moments[:, :2], axis=1) < 0.2 * sizes)
    if (arrows := shown & ~end_on).any():
        style: dict[str, Any] = {'angles': 'xy', 'scale_units': 'xy', 'pivot': 'middle', 'width': 0.006, 'zorder': 4}
        axes.quiver(
            *positions[arrows, :2].T, *moments[arrows, :2].T, scale=sizes.max() / _ARROW, color='crimson', **style
        )
    for marker, sign in (('.', 1), ('x', -1)):
        x, y, _ = positions[end_on & (sign * moments[:, 2] > 0)].T
        axes.scatter(x, y, s=30, c='crimson', marker=marker, zorder=4)
