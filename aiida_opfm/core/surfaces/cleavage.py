"""Where a crystal is cut: between which planes of atoms, and along which plane."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..lattice.crystal import Crystal, shortest_images
from ..numerics.linalg import Array
from .bonds import Bonds
from .planes import Plane, low_index_planes

#: Sites whose heights differ by less than this share of the shortest lattice vector lie in one plane of atoms.
_COPLANAR = 0.02
#: Cuts whose bonds differ by less than this share are equally weak.
_TIE = 5e-3
#: Parting charged planes costs more than their bonds. So zincblende cleaves on (110), and diamond on (111).
_POLAR_COST = 1.35


@dataclass(frozen=True, eq=False)
class Termination:
    """One cut between two planes of atoms. It leaves a top surface below it, and a bottom surface above it.

    :param top: the atoms of the outermost plane of the top surface, as in ``Se`` or ``SnTe``.
    :param bottom: those of the bottom surface.
    :param gap: the distance between these two planes before the cut, in Å.
    :param bonds: Σ |H|² of the hoppings that are cut, in eV² per Å² of a surface or per Å of an edge.
    :param layers: the layer in which each orbital of the home cell lies. A layer reaches from this cut to its next
        image along the normal.
    :param polar: whether the elements of a layer have different mean heights.
    """

    top: str
    bottom: str
    gap: float
    bonds: float
    layers: Array
    polar: bool


def terminations(bonds: Bonds, plane: Plane) -> list[Termination]:
    """Return each cut along a plane, the one through the weakest bonds first."""
    heights = bonds.positions @ plane.normal / plane.spacing
    levels = np.sort(heights % 1)
    gaps = np.diff(levels, append=levels[0] + 1)
    coplanar = min(_COPLANAR * bonds.period / plane.spacing, 0.5 * gaps.max())
    cuts, gaps = (levels + gaps / 2)[gaps > coplanar], gaps[gaps > coplanar]
    rises, rise = np.unique(bonds.cells @ plane.miller, return_inverse=True)
    strengths = np.array([bonds.strengths[rise == index].sum(axis=0) for index in range(len(rises))])
    found = []
    for cut, gap in zip(cuts, gaps, strict=True):
        layers, within = np.divmod(heights - cut, 1)
        crossings = abs(rises[:, None, None] + layers - layers[:, None])
        edges = np.append(np.sort((cuts - cut) % 1), 1)
        means = [within[bonds.names == name].mean() for name in set(bonds.names) - {'X'}] or [0]
        found.append(
            Termination(
                top=''.join(sorted(set(bonds.names[within > edges[-2]]))),
                bottom=''.join(sorted(set(bonds.names[within < edges[1]]))),
                gap=float(gap * plane.spacing),
                bonds=float(np.vdot(crossings, strengths)) / 2 / plane.area,
                layers=layers.astype(int),
                polar=bool(np.ptp(means) > coplanar),
            )
        )
    ranked: list[Termination] = []
    found.sort(key=lambda one: (-round(one.gap, 3), one.top, one.bottom))
    while found:
        ranked.append(found.pop(_first_of_least([one.bonds for one in found])))
    return ranked


def choose_termination(choices: Sequence[Termination], name: str | None) -> int:
    """Return the index of the termination that has this number, from 1, or else these atoms on top."""
    if name is None:
        return 0
    if name.isdecimal() and 1 <= int(name) <= len(choices):
        return int(name) - 1
    for index, choice in enumerate(choices):
        if choice.top.lower() == name.lower():
            return index
    listed = ', '.join(f'{number} ({choice.top})' for number, choice in enumerate(choices, 1))
    raise InputError(f'this plane has no termination `{name}`: give the number or the top atoms of one of {listed}')


def cleavage_plane(crystal: Crystal, bonds: Bonds, nodes: Array, chiralities: Array) -> Plane:
    """Return the plane with the weakest bonds per area, among those on which opposite nodes stay apart.

    :param nodes: the Cartesian k-points at which the gap closes, in 1/Å, shape (nodes, 3).
    :param chiralities: their charges.
    """
    first, second = np.nonzero(np.triu(np.outer(chiralities, chiralities) <= 0, 1))
    separations = nodes[first] - nodes[second]
    distances = _shortest(separations, crystal.reciprocal)
    separations, distances = separations[distances > 1e-6], distances[distances > 1e-6]
    planes, costs = low_index_planes(crystal), []
    for plane in planes:
        weakest = terminations(bonds, plane)[0]
        cost = (weakest.bonds + 1e-12) * (_POLAR_COST if weakest.polar and all(crystal.pbc) else 1)
        if len(separations):
            zone = np.vstack([plane.reciprocal, plane.axes[len(plane.vectors) :]])
            seen = _shortest(plane.project(separations) @ plane.reciprocal, zone).min() / distances.min()
            cost = cost / min(seen, 1) ** 2 if seen > 1e-2 else 1e12 * (1 + cost)
        costs.append(cost)
    return planes[_first_of_least(costs)]


def _shortest(vectors: Array, cell: Array) -> Array:
    return np.linalg.norm(shortest_images(vectors, cell), axis=1)


def _first_of_least(values: Sequence[float]) -> int:
    return int(np.argmax(np.array(values) <= min(values) * (1 + _TIE)))
