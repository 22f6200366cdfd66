import subprocess

import numpy as np
import pytest
from ase.geometry import cellpar_to_cell

from aiida_opfm.core import Crystal, KMesh
from aiida_opfm.core.lattice.mesh import regular_kpoints
from aiida_opfm.core.lattice.stencil import customary_steps
from aiida_opfm.formats.wannier90.win import format_win

CELLS = {
    'face-centred': ([4, 4, 4, 60, 60, 60], (8, 8, 8)),
    'long rhombohedral': ([9.84, 9.84, 9.84, 24.3, 24.3, 24.3], (6, 6, 6)),
    'flat rhombohedral': ([4.3, 4.3, 4.3, 58, 58, 58], (4, 4, 4)),
    'layer': ([3.2, 3.2, 17, 90, 90, 120], (8, 8, 1)),
    'body-centred tetragonal': ([4.6, 4.6, 4.6, 121, 121, 88.275], (4, 4, 4)),
    'orthorhombic': ([3, 4.3, 7.1, 90, 90, 90], (6, 4, 2)),
    'monoclinic': ([3.5, 6.3, 7.4, 90, 103, 90], (4, 4, 4)),
    'triclinic': ([4.1, 4.4, 5.2, 71, 83, 64], (3, 3, 3)),
}


@pytest.mark.parametrize(('parameters', 'shape'), CELLS.values(), ids=CELLS)
def test_the_steps_and_weights_are_those_that_wannier90_chooses(tmp_path, parameters, shape):
    cell, kpoints = cellpar_to_cell(parameters), regular_kpoints(shape)
    crystal = Crystal(cell, ('Si',), np.zeros((1, 3)))
    (tmp_path / 'x.win').write_text(format_win({'num_wann': 1, 'mp_grid': list(shape)}, crystal, kpoints))
    subprocess.run(['wannier90.x', '-pp', 'x'], cwd=tmp_path, check=True, capture_output=True)
    table = (tmp_path / 'x.wout').read_text().partition('b_k Vectors')[2].partition('b_k Directions')[0]
    rows = [line.split() for line in table.splitlines()]
    theirs = np.array([row[2:6] for row in rows if len(row) == 7 and row[1].isdigit()], dtype=float)

    mesh = KMesh(cell, shape, kpoints, customary_steps(cell, shape))
    same = np.linalg.norm(mesh.bvectors[:, None] - theirs[:, :3], axis=-1).argmin(axis=1)
    assert np.column_stack([mesh.bvectors, mesh.weights / 2]) == pytest.approx(theirs[same], abs=1e-4)
    assert (abs(theirs[:, 3]) > 1e-4).sum() == 2 * len(mesh.steps)
