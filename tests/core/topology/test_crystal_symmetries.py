"""Parities and mirror Chern numbers."""

import re
from dataclasses import replace

import numpy as np
import pytest
import z2pack

from aiida_opfm.core import Crystal
from aiida_opfm.core.model.sites import is_reflection, operations_of
from aiida_opfm.core.symmetry.space_group import mirror_axis
from aiida_opfm.core.topology import mirrors, parities
from aiida_opfm.core.topology.mirrors import MirrorPlane
from aiida_opfm.models import clifford, haldane, kane_mele, qhz
from tests.crystal_models import P_AXES, PAULI, anonymous, invariants, snte, supercell
from tests.random_models import z2pack_surface
from tests.support import with_onsite


def by_direction(model, result):
    """Return the numbers by the Cartesian direction of their normals, such as (1, -1, 0)."""
    numbers = {}
    for plane in result.mirror_chern:
        normal = plane.normal @ model.crystal.reciprocal
        normal = (normal / abs(normal).max()).round(6)
        numbers[tuple(normal * np.sign(normal[normal != 0][0])), plane.offset] = plane.number
    assert len(numbers) == len(result.mirror_chern)
    return numbers


@pytest.fixture(scope='module')
def rock_salt():
    """The numbers of SnTe, with that of (1 -1 0) from Z2Pack."""
    model, normal = snte(), np.array([1, -1, 0]) / 2**0.5
    # The mirror through Sn takes Te from (a/2, 0, 0) to (0, a/2, 0), a vector that is normal to every k of the plane.
    mirror = np.kron(np.kron(np.eye(2), P_AXES @ np.eye(3)[[1, 0, 2]] @ P_AXES.T), -1j * np.tensordot(normal, PAULI, 1))
    values, vectors = np.linalg.eigh(-1j * mirror)
    sector = vectors[:, values > 0]
    periods = np.array([[0, 0, 1], [1, 1, 0]])
    assert np.cross(*periods @ model.crystal.reciprocal) @ normal > 0
    result = z2pack_surface(
        lambda k: sector @ np.linalg.eigh(sector.conj().T @ model.hamiltonian.at(k) @ sector)[1][..., :3],
        lambda s, t: t * periods[0] + s * periods[1],  # As in Z2Pack's Haldane example.
        model.centres @ np.linalg.inv(model.crystal.cell),
    )
    number = round(z2pack.invariant.chern(result))
    assert abs(number) == 2
    diagonals = [(1, 1, 0), (1, -1, 0), (1, 0, 1), (1, 0, -1), (0, 1, 1), (0, 1, -1)]
    return {(normal, 0): number for normal in diagonals} | {(tuple(normal), 0): 0 for normal in np.eye(3)}


@pytest.mark.parametrize(
    'transform',
    [np.eye(3, dtype=int), [[1, 0, 0], [3, 1, 0], [2, -1, -1]], np.diag([2, 1, 1]), [[3, 0, 0], [1, 1, 0], [0, 0, 1]]],
    ids=['primitive', 'skewed and left-handed', 'doubled', 'tripled'],
)
def test_snte_is_a_crystalline_insulator_in_any_cell(transform, rock_salt):
    model = supercell(snte(), transform)
    result = invariants(model)
    assert (result.topology.z2, result.z4, result.conflict) == ([0, 0, 0, 0], 0, None)
    assert by_direction(model, result) == rock_salt


def test_without_its_band_inversion_it_is_trivial():
    assert [plane.number for plane in invariants(snte(4.0)).mirror_chern] == [0] * 9


def test_orbitals_of_unknown_shape_give_the_same_numbers_with_no_sign(rock_salt):
    model = anonymous(snte(), [6, 6])
    assert by_direction(model, invariants(model)) == {plane: abs(number) for plane, number in rock_salt.items()}


def test_a_distortion_leaves_only_the_mirrors_that_it_keeps():
    along = P_AXES @ [1, 1, 1] / 3**0.5
    model = with_onsite(snte(), 0.05 * np.kron(np.eye(2), np.kron(np.outer(along, along), np.eye(2))))
    result = invariants(model)
    assert set(by_direction(model, result)) == {((1, -1, 0), 0), ((1, 0, -1), 0), ((0, 1, -1), 0)}
    assert any('not taken for noise' in note for note in result.notes)


@pytest.mark.parametrize(('coupling', 'protected'), [(0.1, True), (1e-4, False)])
def test_the_same_small_fault_is_tolerated_beside_a_wide_gap_and_not_beside_a_narrow_one(coupling, protected):
    valleys = np.array([[1 / 3, 2 / 3, 0], [2 / 3, 1 / 3, 0]])
    result = invariants(kane_mele(coupling, 0, 3e-4), 2 * (27**0.5 * coupling - 3e-4), valleys)
    assert result.topology.z2 == [1]
    assert (result.parities is not None) == protected
    assert protected or re.search(r'breaks a symmetry of its sites by 0\.[3-8]\d* meV', result.notes[0])


@pytest.mark.parametrize('mass', [-4, -2, 0.3, 2])
def test_parities_and_mirrors_of_qhz_follow_the_sign_of_its_mass(mass):
    """With n coordinates of 1/2 the mass is m + 3 - 2n. Where that is positive, the odd states are occupied."""
    model = replace(qhz(mass), labels=('X s', 'X s', 'X p', 'X p'))
    result = invariants(model)
    halves = [round(2 * sum(point['kpoint'])) for point in result.parities]
    odd = [2 * (mass + 3 - 2 * count > 0) for count in halves]
    if mass != 2:  # There the least z4 is that of another centre.
        assert [point['odd'] for point in result.parities] == odd
    assert result.z4 == {-4: 0, -2: 1, 0.3: 0, 2: 1}[mass]
    numbers = by_direction(model, result)
    assert len(numbers) == 12 and result.conflict is None
    assert (numbers[(0, 0, 1), 0], numbers[(0, 0, 1), 0.5]) == (abs(mass + 1) < 2, abs(mass - 1) < 2)


def test_z4_does_not_depend_on_the_origin_although_the_weak_indices_let_the_centre_change_it():
    model = replace(qhz(2), labels=('X s', 'X s', 'X p', 'X p'))
    assert [invariants(supercell(model, np.eye(3, dtype=int), seed)).z4 for seed in range(3)] == [1, 1, 1]


def test_a_flat_layer_has_its_own_plane_as_a_mirror_unless_the_rashba_term_breaks_it():
    result = invariants(supercell(kane_mele(0.1, 0, 0), [[2, 1, 0], [-1, 1, 0], [0, 0, 1]]))
    assert result.mirror_chern == [MirrorPlane([0, 0, 1], 0, 1)] and any('3 primitive' in one for one in result.notes)
    result = invariants(kane_mele(0.3, 0.2, 0))  # It keeps a twofold axis, which also takes k to -k.
    assert (result.mirror_chern, result.parities) == ([], None)
    assert invariants(haldane()).mirror_chern == []


def test_of_the_operators_that_an_internal_symmetry_allows_the_largest_index_counts():
    result = invariants(clifford(3))
    assert (result.topology.z2, result.z4, max(plane.number for plane in result.mirror_chern)) == ([0, 0, 0, 0], 2, 2)
    assert {plane.number for plane in invariants(clifford(3, -4)).mirror_chern} == {0}
    assert all('internal symmetry' in note for note in result.notes)


def test_the_glides_of_diamond_are_no_mirrors():
    crystal = Crystal(2.7 * (1 - np.eye(3)), ('Si', 'Si'), np.array([[0.3, 0.1, 0.2], [1.65, 1.45, 1.55]]))
    normals = [
        mirror_axis(one.rotations) @ crystal.cell for one in operations_of(crystal) if is_reflection(one, crystal.cell)
    ]
    assert [np.count_nonzero(normal.round(6)) for normal in normals] == [2] * 6


def test_results_that_contradict_z2_are_reported(monkeypatch):
    monkeypatch.setattr(mirrors, '_sector_chern', lambda *_: 0)
    monkeypatch.setattr(parities.Parities, 'on_plane', lambda *_: 0)
    conflict = invariants(kane_mele(0.1, 0, 0)).conflict
    assert 'the parities give another' in conflict and 'mirror Chern number 0, but Z₂ = 1' in conflict
