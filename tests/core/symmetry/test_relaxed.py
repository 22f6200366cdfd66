"""Crystals with the noise of a relaxation, and crystals that are the same."""

from dataclasses import replace

import ase.build
import numpy as np
import pytest
from ase.spacegroup import crystal as from_group
from scipy.spatial.transform import Rotation

from aiida_opfm.core import Crystal
from aiida_opfm.core.symmetry.crystals import near_group, primitive, space_group
from aiida_opfm.core.symmetry.idealization import idealized
from aiida_opfm.core.symmetry.matching import same_crystal
from tests.structures import operations_of_pw
from tests.support import bilayer

CRYSTALS = {
    152: from_group('Si', [(0.263, 0, 1 / 3)], spacegroup=152, cellpar=[4.46, 4.46, 5.93, 90, 90, 120]),
    186: ase.build.bulk('SiC', 'wurtzite', a=3.08, c=5.05, u=0.376),
    164: bilayer('Si', 3.87, 0.45),
    227: ase.build.bulk('Si', a=5.43, cubic=True),
}


def to_crystal(atoms):
    return Crystal(atoms.cell.array, tuple(atoms.symbols), atoms.positions)


def relaxed(atoms, seed=0):
    rng, exact = np.random.default_rng(seed), to_crystal(atoms)
    cell = exact.cell + rng.uniform(-0.008, 0.008, (3, 3))
    return replace(exact, cell=cell, positions=exact.fractional @ cell + rng.uniform(-0.008, 0.008, (len(atoms), 3)))


@pytest.mark.parametrize('number', CRYSTALS)
def test_the_named_distance_restores_the_group(number):
    given = relaxed(CRYSTALS[number])
    group, distance = near_group(given, given)
    ideal = idealized(given, distance)
    assert (group, space_group(ideal), near_group(given, ideal)) == (number, number, None)
    assert abs(ideal.positions - given.positions).max() < 0.06 and abs(ideal.cell - given.cell).max() < 0.06
    assert space_group(idealized(given, 1e-4)) <= 2


@pytest.mark.parametrize(('number', 'operations'), [(152, 6), (186, 12), (164, 12)])
def test_pw_finds_every_operation_of_the_idealised_crystal(number, operations):
    assert operations_of_pw(idealized(relaxed(CRYSTALS[number]), 0.1)) == operations


@pytest.mark.parametrize('number', CRYSTALS)
def test_other_axes_origins_and_orders_are_the_same_crystal_and_a_slight_strain_is_not(number):
    one = to_crystal(CRYSTALS[number])
    turn = Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix()
    cell = np.array([[1, 1, 0], [1, 2, 0], [0, 0, 1]]) @ one.cell @ turn
    other = Crystal(cell, one.symbols[::-1], (one.positions[::-1] + np.array([0.3, 0.1, 0.7])) @ turn)
    assert same_crystal(one, other) and same_crystal(other, one)
    assert not same_crystal(one, replace(one, cell=1.001 * one.cell, positions=1.001 * one.positions))
    moved = one.positions + np.eye(len(one.symbols), 3) * [0.003, 0, 0]
    assert not same_crystal(one, replace(one, positions=moved))


def test_a_mirror_image_of_a_chiral_crystal_and_a_supercell_are_other_crystals():
    chiral, cubic = to_crystal(CRYSTALS[152]), to_crystal(CRYSTALS[227])
    assert not same_crystal(chiral, replace(chiral, positions=-chiral.positions))
    assert same_crystal(cubic, replace(cubic, positions=-cubic.positions))
    assert not same_crystal(cubic, primitive(cubic))
    assert same_crystal(primitive(cubic), to_crystal(ase.build.bulk('Si', a=5.43)))
