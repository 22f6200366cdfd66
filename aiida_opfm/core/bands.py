"""Which bands to wannierise, and how well they are separated from the others."""

import re
from dataclasses import dataclass

import numpy as np
import scipy

from .errors import InputError
from .lattice.mesh import tidy_kpoint
from .numerics.linalg import Array

#: A group of bands is semicore if it is narrower than the first figure, and lies deeper than the second below the top
#: of the occupied bands, both in eV. Valence s bands this deep are wider, except in ionic crystals.
_SEMICORE_WIDTH, _SEMICORE_DEPTH = 1.5, 15.0
#: Everything below a gap that ends this deep, in eV, is semicore however wide it is.
_CORE_DEPTH = 25.0
#: Groups of bands are apart when no band comes within this many eV of the other group, at any k-point.
_GROUP_GAP = 2.0
#: States closer than this, in eV, are one multiplet, which a window takes or leaves as a whole.
DEGENERATE = 2e-3


@dataclass(frozen=True)
class MeshGap:
    """The gap above the occupied bands, as some k-points show it.

    :param direct: the least direct gap in eV, which lies at the reduced ``kpoint``.
    :param overlap: how far the occupied bands reach into the empty ones, in eV. It is negative in an insulator.
    """

    direct: float
    kpoint: list[float] | None = None
    overlap: float | None = None


@dataclass(frozen=True, kw_only=True)
class BandSelection:
    """The bands to wannierise among those of a DFT run, and their gaps in eV on its k-points.

    :param bands: their indices, from 0.
    :param num_occupied: how many bands the electrons fill, or 0 if that is not known.
    :param num_computed: how many bands the run has, or 0 if that is not known.
    :param num_semicore: how many of the lowest bands are semicore, whichever bands are selected.
    :param filling: as ``num_occupied``, but not rounded up.
    :param magnetic: whether the states may have moments. It is true if that is not known.
    :param collinear: whether each state has spin up or down, as in a collinear magnet with no spin-orbit coupling.
    :param spins_cross: whether the number of occupied states with spin up then changes from one k-point to another.
    :param whole_gap: whether a model must follow a metal's direct gap, however far above the Fermi level that leads.
    """

    bands: range
    spinors: bool
    direct_gap: float | None = None
    indirect_gap: float | None = None
    num_occupied: int = 0
    num_computed: int = 0
    num_semicore: int = 0
    filling: float = 0.0
    magnetic: bool = True
    collinear: bool = False
    spins_cross: bool = False
    whole_gap: bool = False

    @property
    def first_and_last(self) -> list[int]:
        """The bands as users count them, from 1."""
        return [self.bands.start + 1, self.bands.stop]

    @property
    def is_occupied(self) -> bool:
        """Whether these are all the occupied bands, with or without the semicore ones."""
        return self.bands.stop == self.num_occupied and self.bands.start <= self.num_semicore


@dataclass(frozen=True)
class BandErrors:
    """How far interpolated bands are from computed ones along a path, and the direct gap there, in eV."""

    mean: float
    largest: float
    path_gap: float | None


def parse_range(text: str) -> range:
    """Return the indices, from 0, of the bands ``A-B`` counted from 1."""
    match = re.fullmatch(r'\s*(\d{1,6})\s*(?:[-:–]\s*(\d{1,6})\s*)?', text)
    if match is None or not 1 <= int(match[1]) <= int(match[2] or match[1]):
        raise InputError(f'`{text}` is not a range of bands: write the first and the last, counted from 1, as in 3-10')
    return range(int(match[1]) - 1, int(match[2] or match[1]))


def merged_order(channels: Array) -> Array:
    """Return the ascending order of the levels of two spins, (2, k, bands), as indices into both side by side.

    It ends where the computed levels of one spin do at some k-point, since further ones of that spin may be missing.
    """
    levels = np.hstack(list(channels))
    count = (levels <= channels[..., -1].min(axis=0)[:, None] + DEGENERATE).sum(axis=1).min()
    return np.argsort(levels, axis=1, kind='stable')[:, :count]


def direct_gap(energies: Array, bands: range) -> float | None:
    """Return the least distance, at one k-point, from ``bands`` to the others, or ``None`` if there are no others."""
    edges = [edge for edge in (bands.start, bands.stop) if 0 < edge < energies.shape[1]]
    return min((max(0.0, float((energies[:, edge] - energies[:, edge - 1]).min())) for edge in edges), default=None)


def indirect_gap(energies: Array, bands: range) -> float | None:
    """Return the distance from the top of ``bands`` to the bottom of the next band: negative in a semimetal."""
    if bands.stop >= energies.shape[1]:
        return None
    return float(energies[:, bands.stop].min() - energies[:, bands.stop - 1].max())


def mesh_gap(kpoints: Array, energies: Array, occupied: int) -> MeshGap | None:
    """Return the gap above the lowest ``occupied`` bands, or ``None`` if no empty band was computed."""
    if not 0 < occupied < energies.shape[1]:
        return None
    below, above = energies[:, occupied - 1], energies[:, occupied]
    narrowest = (above - below).argmin()
    gap = max(0.0, float(above[narrowest] - below[narrowest]))
    return MeshGap(gap, tidy_kpoint(kpoints[narrowest]), float(below.max() - above.min()))


def kramers_splittings(energies: Array, opposite: Array, invariant: Array) -> Array:
    """Return how far each level is from its Kramers partner: at -k, or beside it at the ``invariant`` points.

    :param energies: those of an even number of bands, shape (k, bands), and ``opposite`` those at -k.
    """
    partners = np.where(invariant[:, None], energies[:, np.arange(energies.shape[1]) ^ 1], opposite)
    return np.asarray(abs(energies - partners))


def multiplet_means(energies: Array, values: Array, degenerate: float = DEGENERATE) -> Array:
    """Return ``values`` of the shape (k, bands), each replaced by its mean over the state's multiplet."""
    starts = np.diff(energies, axis=1, prepend=-np.inf) > degenerate
    multiplets = np.cumsum(starts) - 1
    return (np.bincount(multiplets, values.ravel()) / np.bincount(multiplets))[multiplets].reshape(values.shape)


def valence_bands(energies: Array, occupied: int) -> range:
    """Return the lowest ``occupied`` bands, less the deep semicore groups at their bottom."""
    bottoms, tops = energies[:, :occupied].min(axis=0), energies[:, :occupied].max(axis=0)
    first = 0
    for edge in np.flatnonzero(bottoms[1:] - tops[:-1] > _GROUP_GAP) + 1:
        depth = tops[-1] - tops[edge - 1]
        narrow = (tops - bottoms)[first:edge].max() < _SEMICORE_WIDTH
        if depth > _CORE_DEPTH or (depth > _SEMICORE_DEPTH and narrow):
            first = int(edge)
    return range(first, occupied)


def largest_difference(kpoints: Array, energies: Array, other_kpoints: Array, other_energies: Array) -> float | None:
    """Return how far two sets of bands differ at the reduced k-points that both have, or ``None`` if there are none."""
    size = min(energies.shape[1], other_energies.shape[1])
    # Unrounded, -1e-17 would wrap to 1, which is outside.
    zone = scipy.spatial.KDTree(other_kpoints.round(9) % 1, boxsize=1)
    distances, nearest = zone.query(kpoints % 1)
    shared = distances < 1e-5
    if not shared.any():
        return None
    return float(abs(energies[shared, :size] - other_energies[nearest[shared], :size]).max())
