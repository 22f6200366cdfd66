"""How firmly symmetry holds a node.

Along a line of k-points that an operation keeps in place, the occupied states have a character, which can change only
where the gap closes. If it differs at two points, a node lies between them, and stays there under any symmetric change
of H that is too small to close the gap at either point.
"""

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


@serial_blas
def crossing_depth(model: TightBindingModel, search: GapSearch) -> float:
    """Return by how many eV the gap must change before the bands can cease to touch, as far as symmetry shows that."""
    if not search.closed:
        return 0.0
    model, transform = in_reduced_cell(model)
    nodes = np.array([valley.kpoints[0] for valley in search.closed[:_NODES]]) @ transform.T
    check, periodic, depth = SymmetryCheck(model, nodes, 0.0), np.array(model.crystal.pbc), 0.0
    for site_map in check.candidates:
        turn = site_map.operation.on_kpoints
        moves = nodes @ turn - nodes
        in_place = abs(moves - moves.round()).max(axis=1) < _IN_PLACE
        if site_map.operation.reversals or (turn == IDENTITY).all() or not in_place.any():
            continue
        if (breaking := check.best(site_map)) is None:
            continue
        for direction in scipy.linalg.null_space(np.vstack([(turn - IDENTITY).T, IDENTITY[~periodic]])).T:
            for node in nodes[in_place]:
                along = _depth_along(model, breaking.operator, node, direction / abs(direction).max())
                depth = max(depth, along - 2 * breaking.size)
    return depth


def _depth_along(model: TightBindingModel, operator: Operator, node: Array, direction: Array) -> float:
    """Return the smaller of the gaps at two points of a line whose characters differ, at its largest."""
    kpoints = node + np.outer(_STEPS, direction)
    energies, states = np.linalg.eigh(model.hamiltonian.at(kpoints))
    gaps, occupied = np.diff(energies)[:, model.occupied - 1], states[..., : model.occupied]
    characters = np.trace(dagger(occupied) @ operator.apply(kpoints, occupied), axis1=1, axis2=2)
    characters *= np.exp(2j * np.pi * kpoints @ operator.operation.translations)  # That of a screw or a glide winds.
    differ = abs(characters - characters[:, None]) > _OTHER_CHARACTER
    return float(np.minimum(gaps, gaps[:, None])[differ].max(initial=0))
