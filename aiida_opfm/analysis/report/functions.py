"""The functions of a run in real space: a picture of their decay, and the data of a viewer that can be turned."""

import base64
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from aiida import orm
from ase.data import atomic_numbers, covalent_radii
from ase.data.colors import jmol_colors
from matplotlib import colormaps
from scipy.spatial import KDTree

from ...core.errors import InputError
from ...core.lattice.crystal import Crystal
from ...core.numerics.linalg import Array
from ...core.states.grids import Grid
from ...data.real_space import stored_grids
from ...formats.grids import atoms_in
from ...workflows.real_space import states_behind
from ..plots.crystal import bonds_among
from ..plots.grids import HELD, families, isosurface, name_of, plot_decay
from .pictures import Picture, draw

#: No more functions than this can be viewed, the most imaginary first.
_SHOWN = 8
#: Atoms are shown up to so many Å from a surface.
_AROUND = 3.0


@dataclass(frozen=True)
class Viewer:
    """The surfaces and the atoms of some functions, as plain values for the page's script."""

    caption: str
    scenes: list[dict[str, Any]]


def real_space_of(run: orm.WorkflowNode) -> tuple[Picture | None, Viewer | None, list[float] | None]:
    """Return the picture, the viewer and each function's imaginary share, or a picture that says how to get them."""
    title, node = 'The functions in real space', stored_grids(run.outputs.wannier)
    if node is None:
        try:
            states_behind(run.outputs.overlaps)
        except InputError:  # Those of a model, or of given files, have no wavefunctions.
            return None, None, None
        cure = f'`aiida-opfm export {run.pk} --real-space` computes them, and then this report shows them'
        return Picture(title, reason=f'the run has kept no grids: {cure}'), None, None
    shares, decays = node.figures['imaginary_shares'], [node.get_grid(one).decay() for one in range(node.count)]
    sets = sorted(families(decays, shares), key=lambda members: -shares[members[0]])
    caption = (
        'The decay of the functions, and the share of each that stays imaginary after the best choice of phase and '
        'spin axis. Functions that are alike in both, as by symmetry, are shown once.'
    )
    picture = draw(title, caption, lambda: plot_decay(decays, shares, sets[:10]))
    scenes = [{'name': name_of(one), **_scene(node.get_grid(one[0]), node.get_crystal())} for one in sets[:_SHOWN]]
    caption = (
        f'The surface of |w| that holds {HELD:.0%} of the norm, coloured by the phase of the larger spin: red is '
        'positive, blue negative, and green or yellow imaginary. Drag to turn it.'
    )
    if len(sets) > _SHOWN:
        caption += f' These are the {_SHOWN} most imaginary of {len(sets)} different functions.'
    return picture, Viewer(caption, scenes), shares


def _scene(grid: Grid, crystal: Crystal) -> dict[str, Any]:
    (corners, triangles, phases), (atoms, positions), centre = isosurface(grid), atoms_in(grid, crystal), grid.centre
    near = KDTree(corners).query(positions)[0] < _AROUND
    numbers, positions = [atomic_numbers[crystal.symbols[atom]] for atom in atoms[near]], positions[near] - centre
    wheel = colormaps['tab10']([0, 8, 3, 2, 0])[:, :3]
    colours = np.column_stack([np.interp(phases, np.linspace(-np.pi, np.pi, 5), part) for part in wheel.T])
    return {
        'corners': _packed(corners - centre, '<f4'),
        'triangles': _packed(triangles, '<u4'),
        'colours': _packed(255 * colours, 'u1'),
        'atoms': np.column_stack([positions, 0.3 * covalent_radii[numbers], jmol_colors[numbers]]).round(3).tolist(),
        'bonds': bonds_among(positions, covalent_radii[numbers]).round(3).ravel().tolist(),
    }


def _packed(values: Array, kind: str) -> str:
    return base64.b64encode(values.astype(kind).tobytes()).decode()


def three_js() -> str:
    """Return three.js with its trackball, under the MIT licence, from the viewer that trimesh ships."""
    import trimesh
    from trimesh.viewer.notebook import scene_to_html

    found = re.search(r'<script>(.*?)var camera,', scene_to_html(trimesh.creation.box().scene()), re.S)
    if found is None or 'TrackballControls' not in found[1]:
        raise ValueError(f'trimesh {trimesh.__version__} does not have the viewer that this page needs')
    return found[1]
