"""The choices that are made for the user: bands, meshes and cells."""

import ase.build
import numpy as np
import pytest

from aiida_opfm.core import Crystal, InputError, KMesh
from aiida_opfm.core.bands import direct_gap, indirect_gap, parse_range, valence_bands
from aiida_opfm.core.lattice.cells import cheaper_basis, relabelled
from aiida_opfm.core.lattice.mesh import even_mesh
from aiida_opfm.core.lattice.path import band_path
from aiida_opfm.core.numerics.limits import check_size
from aiida_opfm.core.symmetry.crystals import irreducible_count, primitive, symmetric_mesh
from aiida_opfm.formats.structures.reader import read_structure
from tests.support import STRUCTURES, bilayer, silicon


def crystal(atoms):
    return Crystal(atoms.cell.array, tuple(atoms.get_chemical_symbols()), atoms.positions)


def bands(*groups):
    """Return bands at two k-points from their lowest energy and width."""
    return np.array([[bottom, bottom + width] for bottom, width in groups]).T


def test_deep_narrow_groups_are_semicore_and_a_wide_s_band_is_not():
    energies = bands((-60, 0.1), (-24, 0.2), (-21, 0.2), (-13, 3), (-4, 4), (2, 3))
    assert valence_bands(energies, 5) == range(3, 5)
    assert valence_bands(bands((-21, 3), (-5, 5), (2, 3)), 2) == range(2)


def test_a_semimetal_has_a_direct_gap_but_no_indirect_one():
    energies = bands((0, 2), (1, 2))
    assert (direct_gap(energies, range(1)), indirect_gap(energies, range(1))) == (1, -1)


@pytest.mark.parametrize('text', ['0-3', '4-2', 'a', '1-2-3', ''])
def test_bad_ranges_of_bands_are_refused(text):
    with pytest.raises(InputError, match='range of bands'):
        parse_range(text)


def test_meshes_are_even_with_one_point_across_a_vacuum():
    assert even_mesh(crystal(bilayer()), 0.15) == (12, 12, 1)
    assert even_mesh(crystal(bilayer()), 0.2) == (10, 10, 1)
    assert even_mesh(crystal(read_structure(STRUCTURES / 'bi2se3.vasp')), 0.3) == (6, 6, 6)


def test_the_conventional_cell_of_silicon_has_a_primitive_one():
    assert len(primitive(crystal(ase.build.bulk('Si', cubic=True))).symbols) == 2
    assert primitive(crystal(silicon())) is None


def test_a_cheaper_cell_is_taken_only_if_it_keeps_the_mesh():
    rhombohedral = crystal(read_structure(STRUCTURES / 'bi2se3.vasp'))
    assert cheaper_basis(rhombohedral, [(6, 6, 4)]) is None
    assert cheaper_basis(crystal(silicon()), [(4, 4, 4)]) is None
    mesh = KMesh.regular(cheaper_basis(rhombohedral, [(6, 6, 6)]) @ rhombohedral.cell, (6, 6, 6))
    back = relabelled(mesh, rhombohedral.cell)
    assert back.bvectors == pytest.approx(mesh.bvectors)
    assert np.array_equal(back.ahead, mesh.ahead)


def test_the_path_of_an_upright_layer_reaches_k():
    atoms = bilayer()
    upright = Crystal(atoms.cell.array[[2, 0, 1]][:, [2, 1, 0]], ('Bi',), np.zeros((1, 3)))
    kpoints, labels = band_path(upright, (False, True, True), 0.1)
    corners = {name: np.linalg.norm(kpoints[index] @ upright.reciprocal) for index, name in labels}
    assert corners == pytest.approx({'Γ': 0, 'M': 2 * np.pi / 4.33 / 3**0.5, 'K': 4 * np.pi / 3 / 4.33})


@pytest.mark.parametrize(('sizes', 'cause'), [((10, 10**5), 'supported range'), ((10**6, 2000), 'GB of memory')])
def test_impossible_sizes_are_refused(sizes, cause):
    with pytest.raises(InputError, match=cause):
        check_size(*sizes)


def test_the_mesh_of_a_centred_lattice_gets_its_symmetry_where_that_is_cheap():
    tin = crystal(ase.build.bulk('Sn', 'bct', a=5.83, c=3.18))
    assert (even_mesh(tin, 0.3), symmetric_mesh(tin, 0.3)) == ((8, 8, 6), (8, 8, 8))
    assert irreducible_count(tin, (8, 8, 8)) < irreducible_count(tin, (8, 8, 6))
    stack = crystal(ase.Atoms('Sn', cell=[[2.2, 0, 0], [0, 2.2, 0], [1.1, 1.1, 5.5]], pbc=True))
    assert symmetric_mesh(stack, 0.3) == even_mesh(stack, 0.3) == (10, 10, 4)
    assert symmetric_mesh(crystal(bilayer()), 0.15) == (12, 12, 1)
