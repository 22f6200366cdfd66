"""Making ``wannier90.x`` take the steps of a given mesh, where it would otherwise choose its own.

Wannier90 sorts the vectors from the first k-point to all others into shells of equal length. The keyword `shell_list`
chooses whole shells. Any other choice needs a ``.kshell`` file, which names each vector by its place in that list, so
the order of Wannier90 3.1 and 4.0 is reproduced here.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError
from ...core.lattice.mesh import MAX_STEPS, KMesh
from ...core.numerics.linalg import Array
from ..versions import Version, kshell_keyword, version_text, wannier90_on_path
from .win import format_settings

_LOGGER = logging.getLogger(__name__)

#: Every keyword and block that has a say in the neighbours.
NEIGHBOUR_KEYWORDS = (
    *('shell_list', 'num_shells', 'search_shells', 'kmesh_tol', 'skip_b1_tests', 'nnkpts'),
    *('devel_flag', 'kmesh_shell_from_file'),
)
#: Wannier90 searches this many reciprocal cells in each direction, and takes two as equally far within `_TIE`, in 1/Å.
_REACH, _TIE = 5, 1e-8
#: The values of `kmesh_tol`, in the order tried. One serves if no two lengths differ by about as much.
_TOLERANCES = (1e-6, 1e-8, 1e-10, 1e-7, 1e-9, 1e-5, 1e-11, 1e-4)


@dataclass(frozen=True)
class Neighbours:
    """What a run needs to take given steps. Its ``.win`` must list the mesh's k-points in order, to all digits.

    :param settings: the keywords that every version of Wannier90 needs.
    :param kshell: the text of the ``.kshell`` file, if one is needed.
    """

    settings: dict[str, Any]
    kshell: str | None = None

    def keywords(self, version: Callable[[], Version | None]) -> dict[str, Any]:
        """Return what stands in place of all `NEIGHBOUR_KEYWORDS`. The ``version`` is asked only where it matters."""
        return self.settings if self.kshell is None else self.settings | kshell_keyword(version())

    def keywords_for_user(self) -> dict[str, Any]:
        """Return the `keywords` for the ``wannier90.x`` on the PATH, and say so if another version needs others."""
        if self.kshell is not None:
            version = wannier90_on_path()
            old, new = (format_settings(kshell_keyword((major,))).strip() for major in (3, 4))
            which = f'{version_text(version)}, which is on the PATH' if version else '3.1, as none is on the PATH'
            _LOGGER.warning(
                f'The .win is for Wannier90 {which}. Its neighbours need a .kshell file, which version 3 reads with '
                f'`{old}`, and version 4 with `{new}` in place of that line.'
            )
        return self.keywords(wannier90_on_path)

    def write(self, seedname: Path) -> None:
        """Write the ``.kshell`` file, if one is needed."""
        if self.kshell is not None:
            Path(f'{seedname}.kshell').write_text(self.kshell)


def neighbours_of(mesh: KMesh) -> Neighbours:
    """Return the input with which Wannier90 takes the steps of ``mesh``, and gives them the same weights."""
    if len(mesh.steps) > MAX_STEPS:
        raise InputError(
            f'the overlaps join each k-point to {2 * len(mesh.steps)} others, and Wannier90 takes at most '
            f'{2 * MAX_STEPS}: compute them again with fewer neighbours'
        )
    listed, shells, tolerance = _numbered_steps(mesh)
    number = {step: index for index, step in enumerate(map(tuple, listed.tolist()))}
    try:
        pairs = np.array([[number[tuple(sign * step)] for sign in (1, -1)] for step in mesh.steps])
    except KeyError:
        raise InputError(
            f'some neighbours lie more than {_REACH} reciprocal cells from the first k-point, where Wannier90 does '
            'not look: use a less skewed cell, with k-points between -1 and 1'
        ) from None
    chosen = np.unique(shells[pairs])
    settings = {'kmesh_tol': tolerance, 'search_shells': max(int(chosen[-1]) + 1, len(pairs))}
    # The mesh has checked its weights. Wannier90 would do so to `kmesh_tol`, which a cell with few digits fails.
    settings['skip_b1_tests'] = True
    whole = np.isin(shells, chosen).sum() == pairs.size
    if whole and all(np.ptp(mesh.weights[shells[pairs[:, 0]] == shell]) == 0 for shell in chosen):
        return Neighbours(settings | {'shell_list': (chosen + 1).tolist()})
    lines = [np.sort(pairs[mesh.weights == weight], axis=None) + 1 for weight in dict.fromkeys(mesh.weights)]
    kshell = ''.join(' '.join(map(str, line)) + '\n' for line in lines)
    return Neighbours(settings, kshell)


def _numbered_steps(mesh: KMesh) -> tuple[Array, Array, float]:
    """Return the shortest steps in Wannier90's order, the shell of each, and the `kmesh_tol` that gives those."""
    reciprocal = 2 * np.pi * np.linalg.inv(mesh.cell).T
    shape = np.array(mesh.shape)
    # Wannier90 must search as many shells as the .kshell has lines, and the multiples of one step give that many.
    shortest = np.linalg.norm(reciprocal / shape[:, None], axis=1).min()
    radius = 1.1 * max(np.linalg.norm(mesh.bvectors, axis=1).max(), len(mesh.steps) * shortest)
    reach = (radius * shape * np.linalg.norm(mesh.cell, axis=1) / (2 * np.pi)).astype(int)
    reach = np.minimum(reach, _REACH * shape + abs(mesh.points).max(axis=0))
    steps = np.indices(2 * reach + 1).reshape(3, -1).T - reach
    points = mesh.index(steps)
    cells = (steps - mesh.points[points]) // shape
    lengths = np.linalg.norm(steps / shape @ reciprocal, axis=1)
    seen = (lengths > 0) & (lengths < radius) & (abs(cells) <= _REACH).all(axis=1)
    shells, tolerance = _shells(lengths[seen])
    order = np.lexsort((points[seen], _cell_ranks(reciprocal)[tuple((cells[seen] + _REACH).T)], shells))
    return steps[seen][order], shells[order], tolerance


def _shells(lengths: Array) -> tuple[Array, float]:
    """Return the shell of each length, and a tolerance that Wannier90 may take as absolute or as relative."""
    ordered = np.sort(lengths)
    for tolerance in _TOLERANCES:
        starts = ordered[np.diff(ordered, prepend=0) > 2 * tolerance * np.maximum(ordered, 1)]
        shells = np.searchsorted(starts, lengths, side='right') - 1
        if shells.min() == 0 and (lengths - starts[shells] < tolerance * np.minimum(lengths, 1) / 2).all():
            return shells, tolerance
    raise InputError('no `kmesh_tol` sorts the neighbours into shells: give the cell its exact symmetry')


def _cell_ranks(reciprocal: Array) -> Array:
    """Return the place of each reciprocal cell in Wannier90's search: by distance, and the later one of a tie first."""
    width = 2 * _REACH + 1
    distances = np.linalg.norm((np.indices((width,) * 3).reshape(3, -1).T - _REACH) @ reciprocal, axis=1)
    ranks = np.empty(width**3, dtype=int)
    for rank in reversed(range(width**3)):
        furthest = np.argmax(distances > distances.max() - _TIE)
        ranks[furthest], distances[furthest] = rank, -1
    return ranks.reshape((width,) * 3)
