import numpy as np
from ase.geometry import cellpar_to_cell

from aiida_opfm.core.lattice.mesh import KMesh
from aiida_opfm.core.opfm.orbitals import build_set


def test_every_shell_adds_sites_to_a_layer_whose_shortest_bonds_stay_in_the_cell():
    cell = cellpar_to_cell([5.53, 5.53, 16, 90, 90, 120])
    bismuth, hydrogen = ([[1 / 3, 2 / 3, 0.5 + z], [2 / 3, 1 / 3, 0.5 - z]] for z in (0.0025, 0.11625))
    centres, mesh = np.array(bismuth + hydrogen) @ cell, KMesh.regular(cell, (12, 12, 1))
    sets = [build_set(f'shells:{shells}', centres, mesh) for shells in range(7)]
    assert (np.diff([len(one) for one in sets]) > 0).all()
    assert np.bincount(sets[1].orbitals)[:2].tolist() == [3, 3]  # Each Bi has its three neighbours.
