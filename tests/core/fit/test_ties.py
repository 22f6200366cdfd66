"""A cell that is symmetric but for rounding, whose images of an orbital tie at the very tolerance."""

import numpy as np

from aiida_opfm.core import KMesh, Overlaps
from aiida_opfm.core.fit.fit import _Interpolation
from aiida_opfm.core.lattice.mesh import regular_kpoints
from aiida_opfm.core.numerics.linalg import dagger
from aiida_opfm.formats.structures.reader import read_crystal
from tests.support import CRYSTALS


def test_the_model_of_antimony_is_hermitian_and_exact_on_its_mesh():
    crystal, shape = read_crystal(CRYSTALS / 'Sb.vasp'), (6, 6, 6)
    mesh = KMesh(crystal.cell, shape, regular_kpoints(shape), np.eye(3, dtype=int))
    random = np.random.default_rng(0).normal(size=(len(mesh), 2, 4)).view(complex)
    matrices = random + dagger(random)
    overlaps = Overlaps(crystal, mesh, np.ones((len(mesh), 3, 1, 1), dtype=complex), None, False)
    hamiltonian = _Interpolation(overlaps, crystal.positions).hamiltonian(matrices)
    np.testing.assert_allclose(hamiltonian.at(mesh.kpoints), matrices, atol=1e-12)
    between = hamiltonian.at(np.array([[0.137, 0.291, 0.413]]))
    np.testing.assert_allclose(between, dagger(between), atol=1e-12)
