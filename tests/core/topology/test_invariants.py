import logging
from dataclasses import replace

import numpy as np
import pytest
import z2pack

from aiida_opfm.core import Hamiltonian
from aiida_opfm.core.topology.on_mesh import topology
from aiida_opfm.models import haldane, kane_mele, qhz
from tests.support import in_cell, with_onsite

logging.getLogger('z2pack').setLevel(logging.ERROR)
SKEW = [[1, 1, 0], [0, 1, 0], [1, 1, 1]]


def surface(model, plane):
    system = z2pack.hm.System(lambda k: model.hamiltonian.at(np.array([k]))[0], bands=model.occupied)
    return z2pack.surface.run(system=system, surface=plane, pos_tol=5e-3, iterator=range(12, 100, 8))


def z2_of_plane(model, axis, height):
    return z2pack.invariant.z2(surface(model, lambda s, t: np.roll([height, s / 2, t], axis)))


def stacked(model, hopping=0.1):
    """Return layers of a 2D model, weakly coupled along the third vector."""
    cells = np.vstack([model.hamiltonian.cells, [[0, 0, 1], [0, 0, -1]]])
    signs = np.diag(np.repeat([1, -1], len(model.labels) // 2))
    hamiltonian = Hamiltonian(cells, np.vstack([model.hamiltonian.hoppings, [hopping * signs] * 2]))
    return replace(model, crystal=replace(model.crystal, pbc=(True,) * 3), hamiltonian=hamiltonian)


@pytest.mark.parametrize('transform', [np.eye(3, dtype=int), [[2, 1, 0], [1, 1, 0], [0, 0, 1]], np.diag([1, -1, 1])])
@pytest.mark.parametrize('parameters', [{}, {'phi': -1}, {'m': 1.2}], ids=str)
def test_chern_numbers_agree_with_z2pack(parameters, transform):
    model = in_cell(haldane(**parameters), transform)
    expected = z2pack.invariant.chern(surface(model, lambda s, t: [t, s, 0]))  # As in Z2Pack's Haldane example.
    assert model.topology().chern == [round(expected)]
    assert abs(round(expected)) == ('m' not in parameters)


def test_three_chern_numbers_in_a_skewed_cell_agree_with_z2pack():
    model = in_cell(stacked(haldane()), [[1, 0, 1], [0, 1, -1], [1, 0, 2]])
    planes = [surface(model, lambda s, t, axis=axis: np.roll([0, t, s], axis)) for axis in range(3)]
    assert model.topology().chern == [round(z2pack.invariant.chern(plane)) for plane in planes] != [0, 0, 0]


@pytest.mark.parametrize('coupling', [0.1, 0.22, 0.32, 0.6])
def test_z2_of_kane_mele_agrees_with_z2pack(coupling):
    model = kane_mele(coupling)
    assert model.topology().z2 == [z2_of_plane(model, 2, 0)] == [int(coupling > 0.27)]


@pytest.mark.parametrize('transform', [np.eye(3, dtype=int), SKEW], ids=['plain', 'skewed'])
@pytest.mark.parametrize('model', [qhz(-4), qhz(-2), qhz(0.3), qhz(2), stacked(kane_mele())], ids=range(5))
def test_four_indices_agree_with_z2pack(model, transform):
    model = in_cell(model, transform)
    weak = [z2_of_plane(model, axis, 0.5) for axis in range(3)]
    assert model.topology().z2 == [(z2_of_plane(model, 0, 0) + weak[0]) % 2, *weak]


def test_no_mesh_gives_a_wrong_verdict_when_two_spins_cancel_their_flux():
    verdicts = []
    for scale, coupling, size in np.ndindex(3, 2, 5):
        strength = (0.03, 0.1, 0.4)[scale]
        model = kane_mele(strength * (0.1, 0.4)[coupling], 0.1 * strength, strength)
        result = topology(model.solve([(4, 8, 10, 16, 32)[size]])[0])
        assert result.z2 in (None, [coupling])
        assert result.too_coarse == (result.z2 is None) == ('finer mesh' in (result.reason or ''))
        verdicts.append(result.z2)
    assert None in verdicts and [0] in verdicts and [1] in verdicts


@pytest.mark.parametrize('size', [4, 6, 8, 10])
def test_with_inversion_symmetry_any_even_mesh_gives_z2_and_says_what_it_doubts(size):
    for mass, expected in ((-3.02, [0, 0, 0, 0]), (-2.98, [1, 0, 0, 0]), (-0.98, [0, 1, 1, 1])):
        assert topology(in_cell(qhz(mass), SKEW).solve([size])[0]).z2[0] == expected[0]
        assert topology(qhz(mass).solve([size])[0]).z2 == expected
    overlaps = kane_mele(0.005, 0, 0).solve([size])[0]
    result, doubtful = topology(overlaps), size != 6  # Only that mesh holds K, where the gap is.
    assert (result.z2, result.too_coarse, result.chern) == ([1], doubtful, None if doubtful else [0])
    assert topology(overlaps, strict=True).z2 == (None if doubtful else [1])


def test_a_model_whose_bands_touch_between_all_its_meshes_gets_no_verdict():
    strained = with_onsite(kane_mele(0, 0, 0), 0.3 * np.kron([[0, 1], [1, 0]], np.eye(2)))
    assert strained.topology().z2 is None


@pytest.mark.parametrize('energies', [True, False])
def test_z2_is_withheld_when_time_reversal_is_broken(energies):
    overlaps = with_onsite(kane_mele(), 0.4 * np.kron(np.diag([1, -1]), [[0, 1], [1, 0]])).solve([12])[0]
    result = topology(overlaps if energies else replace(overlaps, energies=None))
    assert (result.z2, result.chern, result.too_coarse) == (None, [0], False)
    assert 'time reversal is broken' in result.reason


def test_z2_is_withheld_on_an_odd_mesh():
    result = topology(kane_mele().solve([15])[0])
    assert (result.z2, result.chern, result.reason) == (None, [0], 'Z₂ needs an even mesh through Γ')
