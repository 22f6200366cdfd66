"""The top of a model's occupied bands and the bottom of its empty ones, anywhere in the zone.

The bands are computed on a mesh. From its best points, and from the valleys of the direct gap, each edge is followed
uphill or downhill with the slopes of Hellmann and Feynman.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..model.embedding import bands_below
from ..model.tight_binding import TightBindingModel
from ..numerics.descent import descend
from ..numerics.linalg import Array
from ..numerics.threads import serial_blas
from .direct_gap import DirectGap
from .equivalence import edge_symmetries

#: The points along each side of the mesh, by dimension. Multiples of six hold the corners of hexagonal zones.
_MESH = {1: 192, 2: 48, 3: 18}
#: For each edge, the most starts from the mesh, and the most from the valleys.
_STARTS = 12
#: An edge is followed until a step promises less than about 1e-8 of this many eV.
_SCALE = 100.0
#: A gap below this share of the width of the two bands around it is closed.
CLOSED_SHARE = 3e-4
#: A level that misses a gap by little has the occupied bands below it, to within this many.
_POCKETS = 0.02


@dataclass(frozen=True)
class BandEdges:
    """The highest occupied band and the lowest empty one, in eV.

    :param valence: the top of the first.
    :param conduction: the bottom of the second.
    :param width: from the bottom of the first to the top of the second, on the mesh.
    :param filled: the level up to which the electrons fill the states of the mesh.
    """

    valence: float
    conduction: float
    width: float
    filled: float

    @property
    def gap(self) -> float:
        """The band gap, which is negative if the bands overlap."""
        return self.conduction - self.valence


@serial_blas
def find_edges(model: TightBindingModel, valleys: ArrayLike = ()) -> BandEdges:
    """Return the band edges of a model that is periodic in some direction.

    :param valleys: reduced k-points at which the direct gap is narrow, shape (n, 3). An edge near one may be too sharp
        for the mesh. The band gap is no wider than the direct gap at any of them.
    """
    direct_gap, top = DirectGap(model), model.occupied
    dimension, size = direct_gap.dimension, _MESH[direct_gap.dimension]
    shape, steps = (size,) * dimension, direct_gap.vectors / size
    indices = np.indices(shape).reshape(dimension, -1).T
    images = [np.ravel_multi_index(tuple((indices @ one).T), shape, mode='wrap') for one in edge_symmetries(direct_gap)]
    irreducible, partner = np.unique(np.min(images, axis=0), return_inverse=True)
    energies = model.hamiltonian.energies(direct_gap.reduced(indices[irreducible] @ steps))[partner]
    hints = direct_gap.points(np.reshape(valleys, (-1, 3)))
    at_hints, edges = direct_gap.edges(hints), []
    for band, sign in ((top - 1, -1), (top, 1)):
        on_mesh, in_valleys = sign * energies[:, band], sign * at_hints[:, band - top + 1]
        chosen = irreducible[_promising(on_mesh.reshape(shape), irreducible)]
        # Valleys with the same level are partners.
        distinct = np.unique(in_valleys.round(6), return_index=True)[1][:_STARTS]
        starts = np.vstack([indices[chosen] @ steps, hints[distinct]])
        lowest = _descend(direct_gap, band, sign, starts, direct_gap.size / size)
        edges.append(sign * float(min(lowest, on_mesh.min(), in_valleys.min(initial=np.inf))))
    count = top * len(energies)
    filled = np.partition(energies, [count - 1, count], axis=None)[count - 1 : count + 1].mean()
    width = float(energies[:, top].max() - energies[:, top - 1].min()) or 1.0
    return BandEdges(edges[0], edges[1], width, float(filled))


def fermi_level(model: TightBindingModel, edges: BandEdges) -> float:
    """Return the level that a model's file gives, or else the middle of its band gap, or else a metal's Fermi level.

    A run finds its level on the mesh of pw.x, whose gap is too wide. It stays if it leaves a band partly filled.
    """
    level = model.fermi_energy
    if level is not None and model.error is None:
        return level
    filled = level is None or abs(bands_below(model.hamiltonian, level) - model.occupied) < _POCKETS
    if filled and edges.gap >= -CLOSED_SHARE * edges.width:
        return (edges.valence + edges.conduction) / 2
    return edges.filled if level is None else level


def _promising(levels: Array, points: Array) -> Array:
    """Return the indices of the ``points`` of a mesh near which the ``levels`` may be lowest: local minima first."""
    axes = tuple(range(levels.ndim))
    around = np.array([np.roll(levels, move, axes).ravel() for move in itertools.product((-1, 0, 1), repeat=len(axes))])
    around, own = around[:, points], levels.ravel()[points]
    # Between a point and its neighbours the band may fall by about half as much as it rises towards them.
    hopes = own - (around.max(axis=0) - own) / 2
    minima = np.flatnonzero((own <= around.min(axis=0)) & (hopes <= own.min()))
    return np.union1d(minima[hopes[minima].argsort()[: _STARTS // 2]], own.argsort()[: _STARTS // 2])


def _descend(direct_gap: DirectGap, band: int, sign: int, starts: Array, spacing: float) -> float:
    """Return the least value of ``sign`` times a band that lies downhill of any of the ``starts``."""
    offset = _SCALE + abs(direct_gap.model.hamiltonian.energies(direct_gap.reduced(starts))[:, band]).max()

    def objective(points: Array, _: Array) -> tuple[Array, Array]:
        levels, slopes = direct_gap.levels_and_slopes(points, slice(band, band + 1))
        return offset + sign * levels[:, 0], sign * slopes[:, 0]

    # On a point of high symmetry the gradient vanishes, also where the band has a saddle or a camel's back.
    nudged = starts + 0.05 * spacing * np.random.default_rng(0).normal(size=starts.shape)
    return float(descend(objective, nudged, np.full(len(starts), spacing / 2), 0.0)[1].min() - offset)
