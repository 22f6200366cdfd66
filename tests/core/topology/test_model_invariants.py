"""Z₂, Chern numbers and flows on plaquettes that divide."""

from dataclasses import replace

import numpy as np
import pytest

from aiida_opfm.analysis.plots import plot_flow
from aiida_opfm.core import Crystal, Hamiltonian
from aiida_opfm.core.model.hamiltonian import hermitian
from aiida_opfm.core.model.tight_binding import TightBindingModel
from aiida_opfm.core.topology import planes
from aiida_opfm.core.topology.on_mesh import topology
from aiida_opfm.core.topology.tiling import Bands, tile
from aiida_opfm.formats.records import pack_topology, unpack_topology
from aiida_opfm.models import haldane, kane_mele, qhz
from tests.crystal_models import PAULI, anonymous, invariants
from tests.random_models import random_model, z2pack_verdict
from tests.support import in_cell, with_onsite


def shifted(model, kpoint):
    """Return the model whose H(k) is this one's H(k - kpoint)."""
    cells = model.hamiltonian.cells
    hoppings = model.hamiltonian.hoppings * np.exp(-2j * np.pi * cells @ kpoint)[:, None, None]
    return replace(model, hamiltonian=Hamiltonian(cells, hoppings))


def qwz(mass, velocity=1.0):
    """Return the model of Qi, Wu and Zhang, which has a Chern number of ±1 for 0 < |mass| < 2."""
    terms = [((0, 0, 0), mass / 2 * PAULI[2])]
    terms += [(cell, (PAULI[2] - 1j * velocity * PAULI[axis]) / 2) for axis, cell in enumerate([(1, 0, 0), (0, 1, 0)])]
    crystal = Crystal(np.eye(3), ('X',), np.zeros((1, 3)), (True, True, False))
    return TightBindingModel(crystal, hermitian(terms), np.zeros((2, 3)), ('a', 'b'), 1)


@pytest.mark.parametrize('seed', [1, 6, 10, 19])
def test_random_models_agree_with_z2pack(seed):
    model = random_model(seed)
    result = invariants(model)
    assert {'z2': result.topology.z2, 'chern': result.topology.chern} == z2pack_verdict(model)
    assert any(result.topology.z2 or result.topology.chern) and result.conflict is None


@pytest.mark.parametrize('transform', [[[2, 1, 0], [1, 1, 0], [0, 0, 1]], np.diag([1, -1, 1]), np.eye(3)[[0, 2, 1]]])
def test_the_chern_number_has_the_sign_of_the_mesh_in_any_cell(transform):
    model = in_cell(haldane(), transform)
    model = replace(model, crystal=replace(model.crystal, pbc=tuple(model.hamiltonian.cells.any(axis=0).tolist())))
    result = invariants(model)
    assert result.topology.chern == topology(model.solve([12])[0]).chern != [0]
    assert (result.topology.z2, result.time_reversal) == (None, False)


@pytest.mark.parametrize(('staggering', 'expected'), [(0.0, 1), (0.9, 1), (1.1, 0)])
def test_kane_mele_with_a_gap_of_a_tenth_of_a_mev_changes_where_the_closed_form_does(staggering, expected):
    coupling = 1e-4 / 3**0.5 / 6
    result = invariants(kane_mele(coupling, 0, staggering * 27**0.5 * coupling), 1e-5)
    assert (result.topology.z2, result.conflict) == ([expected], None)


@pytest.mark.parametrize(('mass', 'expected'), [(-1.9999, 1), (-2.0001, 0)])
def test_a_small_pocket_off_every_mesh_is_resolved(mass, expected):
    valley = np.array([0.1372, 0.2913, 0])
    result = invariants(shifted(qwz(mass, 0.02), valley), 1e-4, valley[None])
    assert abs(result.topology.chern[0]) == expected


def test_a_valley_is_looked_into_although_nothing_on_the_mesh_shows_it():
    centre = np.array([0.1372, 0.2913])

    def solve(points):
        """A skyrmion of radius 10⁻⁴, and the same state everywhere else."""
        x, y = ((points - centre + 0.5) % 1 - 0.5).T / 1e-4
        angle = np.pi * np.maximum(1 - np.hypot(x, y), 0) / 2
        states = np.stack([np.cos(angle) * np.exp(1j * np.arctan2(y, x)), np.sin(angle)], axis=1)
        return states[..., None], np.ones(len(points))

    bands = Bands(solve, np.zeros((2, 2)))
    blind, guided = (tile(bands, (12, 12), valleys, 5000) for valleys in (np.zeros((0, 2)), centre[None]))
    assert [abs(one.fluxes.sum()) / (2 * np.pi) for one in (blind, guided)] == pytest.approx([0, 1], abs=1e-9)


def test_bands_that_touch_get_no_verdict():
    result = invariants(with_onsite(kane_mele(0, 0, 0), 0.3 * np.kron(PAULI[0], np.eye(2))))
    assert (result.topology.z2, result.topology.chern, result.parities) == (None, None, None)
    assert result.topology.too_coarse and 'may touch' in result.topology.reason


def test_a_ring_of_narrow_gap_beyond_the_budget_gets_no_verdict(monkeypatch):
    assert abs(invariants(qwz(-1, 0.02), 0.035).topology.chern[0]) == 1
    monkeypatch.setattr(planes, '_MOST_POINTS', 1500)
    result = invariants(qwz(-1, 0.02), 0.035).topology
    assert (result.chern, result.too_coarse) == (None, True) and '1500 k-points' in result.reason


def test_a_weyl_semimetal_that_is_taken_for_an_insulator_gives_a_conflict():
    layer = qwz(-2)
    cells = np.vstack([layer.hamiltonian.cells, [[0, 0, 1], [0, 0, -1]]])
    hamiltonian = Hamiltonian(cells, np.vstack([layer.hamiltonian.hoppings, [0.4 * PAULI[2]] * 2]))
    weyl = replace(layer, crystal=replace(layer.crystal, pbc=(True,) * 3), hamiltonian=hamiltonian)
    result = invariants(shifted(weyl, np.array([0.137, 0.291, 0])))
    assert result.topology.chern is None and 'plane to plane' in result.topology.reason and result.topology.too_coarse


@pytest.mark.parametrize('named', [True, False])
def test_an_antiferromagnet_whose_bands_all_come_in_pairs_has_no_z2(named):
    model = with_onsite(qhz(), 0.3 * np.kron(PAULI[1], np.eye(2)))
    result = invariants(model if named else anonymous(model, [4]), 2.0)
    assert (result.topology.z2, result.topology.chern, result.time_reversal) == (None, [0, 0, 0], False)


def test_a_spinless_model_has_time_reversal_and_no_z2():
    result = invariants(anonymous(haldane(1.0, 0.0), [1, 1]))
    assert (result.time_reversal, result.topology.z2, result.topology.chern) == (True, None, [0])


def test_orbitals_that_time_reversal_does_not_map_on_each_other_still_give_z2():
    model = kane_mele()
    moves = np.array([[0, 0, 0], [1, 0, 0], [0, 0, 0], [0, 0, 0]])  # One orbital is moved a cell away from its partner.
    result = invariants(replace(model, centres=model.centres + moves @ model.crystal.cell, spins=None, spinors=True))
    assert (result.topology.z2, result.time_reversal) == ([1], True)
    assert 'does not map the orbitals' in result.notes[0]


def test_the_flow_can_be_followed_through_a_narrow_valley_and_is_stored_and_drawn_with_its_steps():
    result = invariants(shifted(qwz(-1.999), np.array([0.137, 0.291, 0]))).topology
    (flow,) = result.flows
    moves = (np.diff(flow.centres[:, 0], append=flow.centres[0, 0]) + 0.5) % 1 - 0.5
    assert abs(moves).max() < 0.15 and moves.sum() == pytest.approx(result.chern[0]) != 0
    stored = unpack_topology(pack_topology(result))
    assert plot_flow(stored).axes[0].lines[0].get_xdata() == pytest.approx([*flow.steps, 1])
    assert unpack_topology(pack_topology(topology(haldane().solve([6])[0]))).flows[0].steps is None
