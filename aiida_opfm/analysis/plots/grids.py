"""Wannier functions in real space: their decay, their imaginary share, and their isosurfaces."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps

from ...core.numerics.linalg import Array
from ...core.states.grids import SHELL, Grid
from .figure import Figure

#: Functions are alike if their decay differs by less than the first share of itself, or the second of its top.
_ALIKE, _TAIL = 0.03, 0.02
#: An isosurface holds this share of the norm.
HELD = 0.8


def families(decays: Sequence[Array], shares: Sequence[float]) -> list[list[int]]:
    """Return the functions in sets that decay alike and are as imaginary, as those are that a symmetry relates."""

    def alike(first: int, second: int) -> bool:
        size = min(len(decays[first]), len(decays[second]))
        one, other = decays[first][1:size], decays[second][1:size]  # The first shell has too few points.
        near = abs(one - other) <= np.maximum(_ALIKE * one, _TAIL * one.max(initial=0))
        return bool(near.all()) and abs(shares[first] - shares[second]) < 0.001

    sets: list[list[int]] = []
    for number in range(len(decays)):
        if own := next((members for members in sets if alike(members[0], number)), None):
            own.append(number)
        else:
            sets.append([number])
    return sets


def name_of(members: Sequence[int]) -> str:
    """Return the first of a set of functions, counted from 1, and how many it stands for."""
    return f'{members[0] + 1}' + (f' (and {len(members) - 1} more)' if members[1:] else '')


def plot_decay(decays: Sequence[Array], shares: Sequence[float], sets: Sequence[Sequence[int]]) -> Figure:
    """Draw how one function of each set decays, and the share of it that is imaginary."""
    figure = Figure(figsize=(8, 3.6), layout='constrained')
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    colours = colormaps['tab10'](np.arange(len(sets)) % 10)
    for members, colour in zip(sets, colours, strict=True):
        decay = decays[members[0]]
        left.semilogy(SHELL * (np.arange(len(decay)) + 0.5), decay, color=colour)
    left.set(xlabel='distance from the centre (Å)', ylabel='root mean square of $w$ (Å$^{-3/2}$)', xlim=(0, None))
    right.barh([name_of(members) for members in sets], [100 * shares[members[0]] for members in sets], color=colours)
    right.set(xlabel='imaginary share of the norm (%)', ylabel='function', xlim=(0, max(1, 110 * max(shares))))
    right.invert_yaxis()
    return figure


def isosurface(grid: Grid) -> tuple[Array, Array, Array]:
    """Return the corners and the triangles of a surface of |w|, and the phase of the larger spin at each corner."""
    from skimage.measure import marching_cubes  # It is slow to load.

    density = grid.density
    ranked = np.sort(density, axis=None)[::-1]
    level = ranked[np.searchsorted(np.cumsum(ranked, dtype=float), HELD * ranked.sum(dtype=float))]
    places, triangles = marching_cubes(np.sqrt(density), np.sqrt(level))[:2]
    phases = np.angle(grid.most_real()[0][tuple(np.rint(places).astype(int).T)])
    return grid.origin + places @ grid.steps, triangles, phases
