"""How firmly symmetry holds a node.

Along a line of k-points that an operation keeps in place, the occupied states have a character, which can change only
where the gap closes. If it differs at two points, a node lies between them, and stays there under any symmetric change
of H that is too small to close the gap at either point.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from ..model.sites import in_reduced_cell
from ..model.symmetry_check import SymmetryCheck
from ..model.tight_binding import TightBindingModel
from ..numerics.linalg import Array, dagger
from ..numerics.threads import serial_blas
from ..symmetry.operator import Operator
from ..symmetry.space_group import IDENTITY
from .search import GapSearch

#: So many of the nodes are looked at, each along lines with these steps from it, in units of the zone.
_NODES, _STEPS = 4, np.linspace(-0.5, 0.5, 41)
#: A node this near to its image, in reduced coordinates, is kept in place.
_IN_PLACE = 2e-3
#: To exchange two levels of different symmetry changes a character by 1 or more.
_OTHER_CHARACTER = 0.5


@dataclass(frozen=True)
class Crossing:
    """A line on which symmetry holds a node.

    :param depth: by how many eV the gap must change before the bands can cease to touch there.
    :param valley: the node's place among the valleys of the search.
    :param kpoint: the point of the line next to the node, which noise moves off it. Like ``direction``, it is reduced.
    """

    depth: float
    valley: int
    kpoint: list[float]
    direction: list[float]


@serial_blas
def firmest_crossing(model: TightBindingModel, search: GapSearch) -> Crossing | None:
    """Return the deepest crossing, if symmetry holds any of the first nodes."""
    if not search.closed:
        return None
    model, transform = in_reduced_cell(model)
    nodes = np.array([valley.kpoints[0] for valley in search.closed[:_NODES]]) @ transform.T
    check, periodic = SymmetryCheck(model, nodes, 0.0), np.array(model.crystal.pbc)
    back, found = np.linalg.inv(transform.T), list[Crossing]()
    for site_map in check.candidates:
        turn = site_map.operation.on_kpoints
        moves = nodes @ turn - nodes
        moves -= moves.round()
        in_place = abs(moves).max(axis=1) < _IN_PLACE
        if site_map.operation.reversals or (turn == IDENTITY).all() or not in_place.any():
            continue
        if (breaking := check.best(site_map)) is None:
            continue
        fixed = nodes - moves @ np.linalg.pinv(turn - IDENTITY, 1e-6)
        for direction in scipy.linalg.null_space(np.vstack([(turn - IDENTITY).T, IDENTITY[~periodic]])).T:
            for index in np.flatnonzero(in_place).tolist():
                along = _depth_along(model, breaking.operator, fixed[index], direction / abs(direction).max())
                if (depth := float(along - 2 * breaking.size)) > 0:
                    found.append(Crossing(depth, index, (fixed[index] @ back).tolist(), (direction @ back).tolist()))
    return max(found, key=lambda crossing: crossing.depth, default=None)


def _depth_along(model: TightBindingModel, operator: Operator, node: Array, direction: Array) -> float:
    """Return the smaller of the gaps at two points of a line whose characters differ, at its largest."""
    kpoints = node + np.outer(_STEPS, direction)
    energies, states = np.linalg.eigh(model.hamiltonian.at(kpoints))
    gaps, occupied = np.diff(energies)[:, model.occupied - 1], states[..., : model.occupied]
    characters = np.trace(dagger(occupied) @ operator.apply(kpoints, occupied), axis1=1, axis2=2)
    characters *= np.exp(2j * np.pi * kpoints @ operator.operation.translations)  # That of a screw or a glide winds.
    differ = abs(characters - characters[:, None]) > _OTHER_CHARACTER
    return float(np.minimum(gaps, gaps[:, None])[differ].max(initial=0))
