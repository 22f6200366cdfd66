"""Crystals that are turned against the axes along which pw.x looks for symmetry."""

import ase.build
import numpy as np
import pytest
from ase.geometry import cellpar_to_cell
from ase.spacegroup import crystal as from_group
from scipy.spatial.transform import Rotation

from aiida_opfm.core import Crystal
from aiida_opfm.core.symmetry.orientation import oriented
from tests.structures import operations_of_pw
from tests.support import bilayer

RHOMBOHEDRAL = ase.Atoms('Si2', cell=[6.8, 6.8, 6.8, 33, 33, 33], scaled_positions=[[0.2] * 3, [0.8] * 3])
MONOCLINIC = from_group('Si', [(0.2, 0, 0.3)], spacegroup=12, cellpar=[7, 4, 5, 90, 105, 90], primitive_cell=True)


def with_cell(atoms, cell):
    return Crystal(cell, tuple(atoms.symbols), atoms.get_scaled_positions() @ cell)


@pytest.mark.parametrize(
    ('atoms', 'operations'),
    [
        (ase.build.bulk('SiC', 'zincblende', a=4.36), 24),
        (ase.build.bulk('Si', 'bcc', a=3.1), 48),
        (RHOMBOHEDRAL, 12),
        (MONOCLINIC, 4),
    ],
)
def test_pw_finds_every_operation_of_a_primitive_cif_once_it_is_turned(atoms, operations):
    given = with_cell(atoms, cellpar_to_cell(atoms.cell.cellpar()))
    turned = oriented(given)
    assert operations_of_pw(given) < operations_of_pw(turned) == operations
    assert np.allclose(turned.cell @ turned.cell.T, given.cell @ given.cell.T) and np.linalg.det(turned.cell) > 0
    assert np.allclose(turned.fractional, given.fractional) and oriented(turned) is None


def test_a_layer_stays_in_its_plane():
    atoms = bilayer('Si', 3.87, 0.45)
    given = with_cell(atoms, Rotation.from_euler('z', 17, degrees=True).apply(atoms.cell.array))
    turned = oriented(given)
    assert operations_of_pw(given) < operations_of_pw(turned) == 12
    assert np.allclose(turned.cell[2], given.cell[2])
