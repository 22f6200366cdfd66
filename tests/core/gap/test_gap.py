from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

from aiida_opfm.core import Hamiltonian
from aiida_opfm.core.gap.direct_gap import DirectGap
from aiida_opfm.core.gap.nodes import find_nodes
from aiida_opfm.core.gap.search import GapSearch, Valley, find_gap
from aiida_opfm.core.gap.settling import settle
from aiida_opfm.core.model.downfolding import without_far_orbitals
from aiida_opfm.models import haldane, kane_mele
from tests.disguises import mixed, padded, with_noise
from tests.random_models import random_model
from tests.semimetals import (
    ONE,
    SKEWED,
    X,
    Y,
    Z,
    dirac,
    distance,
    from_function,
    multiple_weyl,
    shifted,
    weyl,
)

OFF_MESH = (0.0731, -0.2917, 0.4113)


def nodes_of(model):
    return find_nodes(model, find_gap(model))


def gaps_of(model, kpoints):
    return np.diff(model.hamiltonian.energies(np.atleast_2d(kpoints)))[:, model.occupied - 1]


def assert_nodes(touching, expected, tolerance=1e-5):
    assert not touching.line
    assert len(touching.nodes) == len(expected)
    for kpoint, chirality in expected:
        assert [node.chirality for node in touching.nodes if distance(node.kpoint, kpoint) < tolerance] == [chirality]


def test_the_gap_of_haldanes_model_is_at_one_corner():
    valley = find_gap(haldane(m=0.7)).valleys[0]
    assert valley.gap == pytest.approx(2 * abs(0.7 - 3 * 3**0.5 * 0.15))
    assert len(valley.kpoints) == 1
    assert min(distance(valley.kpoints[0], np.array([[1, -1, 0], [-1, 1, 0]]) / 3)) < 1e-6


@pytest.mark.parametrize('model', [kane_mele(), shifted(dirac(0.2), OFF_MESH)], ids=['layer', 'bulk'])
def test_the_gap_is_that_of_a_global_optimiser(model):
    bounds = [(0, 1) if flag else (0, 0) for flag in model.crystal.pbc]
    reference = scipy.optimize.differential_evolution(lambda k: gaps_of(model, k)[0], bounds, seed=0, tol=1e-6)
    valley = find_gap(model).valleys[0]
    assert valley.gap == pytest.approx(reference.fun, rel=1e-4)
    assert gaps_of(model, valley.kpoints) == pytest.approx(valley.gap)


def test_a_narrow_valley_is_found_behind_bands_that_hide_it_from_the_mesh():
    """Flat bands 0.1 eV apart are the band edges at every point of any coarse mesh."""
    steep = shifted(weyl(), OFF_MESH).hamiltonian
    hoppings = np.array([scipy.linalg.block_diag(10 * block, np.zeros((2, 2))) for block in steep.hoppings])
    hoppings[~steep.cells.any(axis=1), 2:, 2:] = 0.05 * Z
    model = replace(dirac(), hamiltonian=Hamiltonian(steep.cells, hoppings), spins=None)
    assert gaps_of(model, np.indices((24, 24, 24)).reshape(3, -1).T / 24).min() == pytest.approx(0.1)
    assert_nodes(nodes_of(model), [(np.add(OFF_MESH, (0, 0, 0.1234 * sign)), sign) for sign in (1, -1)])


@pytest.mark.parametrize(
    ('options', 'handedness'),
    [({}, 1), ({'cell': SKEWED, 'stretch': 0.02}, 1), ({'cell': -SKEWED}, -1), ({'half_distance': 0.002}, 1)],
    ids=['cubic', 'anisotropic', 'left-handed', 'close pair'],
)
def test_weyl_nodes_have_their_places_and_chiralities(options, handedness):
    height = options.get('half_distance', 0.1234)
    touching = nodes_of(shifted(weyl(**options), OFF_MESH))
    assert_nodes(touching, [(np.add(OFF_MESH, (0, 0, height * sign)), sign * handedness) for sign in (1, -1)])
    assert touching.balanced


@pytest.fixture(scope='module')
def two_nodes():
    nodes = nodes_of(random_model(1049)).nodes
    assert sorted(node.chirality for node in nodes) == [-1, 1]
    return [(node.kpoint, node.chirality) for node in nodes]


@pytest.mark.parametrize(
    'options',
    [{'deep': 100}, pytest.param({'deep': 101, 'paired': False, 'coupling': 0.002}, marks=pytest.mark.slow)],
    ids=['uncoupled', 'coupled'],
)
def test_far_orbitals_hide_no_nodes(two_nodes, options):
    small = without_far_orbitals(padded(random_model(1049), 292, **options))[0]
    assert len(small.centres) <= 8
    assert_nodes(nodes_of(small), two_nodes, 1e-3 if 'coupling' in options else 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize('count', [92, 292], ids=['100 orbitals', '300 orbitals'])
def test_a_large_model_with_no_far_orbitals_has_its_nodes(two_nodes, count):
    assert_nodes(nodes_of(mixed(padded(random_model(1049), count))), two_nodes)


def test_a_large_model_is_searched_at_as_many_points_as_a_small_one(monkeypatch):
    counts, approaches = [], DirectGap.approaches
    monkeypatch.setattr(DirectGap, 'approaches', lambda *given: counts.append(len(given[1])) or approaches(*given))
    chain = from_function(lambda x, y, z: np.sin(x) * X + (1.1 - np.cos(x)) * Z, 1, pbc=(True, False, False))
    small = shifted(chain, (0.07, 0, 0))
    assert find_gap(small).valleys[0].gap == pytest.approx(0.2)
    few, counts[:] = counts.copy(), []
    assert find_gap(mixed(padded(small, 98, deep=40))).valleys[0].gap == pytest.approx(0.2)
    assert counts == few


def test_tilted_nodes_have_their_energies():
    nodes = nodes_of(weyl(tilt=0.3)).nodes
    energy = 0.3 * np.sin(2 * np.pi * 0.1234)
    assert {node.chirality: node.energy for node in nodes} == pytest.approx({1: energy, -1: -energy})


def test_each_of_eight_partners_is_given_once():
    heights = 0.13, 0.21, 0.37

    def hamiltonian(*phases):
        terms = np.cos(2 * np.pi * np.array(heights)) - np.cos(phases)
        return terms[0] * X + terms[1] * Y + terms[2] * Z

    signs = np.indices((2, 2, 2)).reshape(3, -1).T * 2 - 1
    assert_nodes(nodes_of(from_function(hamiltonian, 1)), [(sign * heights, sign.prod()) for sign in signs])


def test_partners_are_found_that_a_roughly_symmetric_model_has_moved():
    """The mesh behind a model can break the crystal's symmetry by a few meV. The search then knows too few partners."""
    heights, skew = np.array([0.13, 0.21, 0.37]), 2e-3

    def hamiltonian(*phases):
        terms = np.cos(2 * np.pi * heights) - np.cos(np.add(phases, 2 * np.pi * skew))
        return terms[0] * X + terms[1] * Y + terms[2] * Z

    signs = np.indices((2, 2, 2)).reshape(3, -1).T * 2 - 1
    one_pair = Valley(signs[:2] * heights - skew, gap=0.0, energy=0.0)
    touching = find_nodes(from_function(hamiltonian, 1), GapSearch((one_pair,), overlap=0.0, noise=0.0))
    assert_nodes(touching, [(sign * heights - skew, sign.prod()) for sign in signs])


def test_a_double_weyl_node_has_the_chirality_two():
    def hamiltonian(x, y, z):
        mass = 2 - np.cos(x) - np.cos(y) + np.cos(1.0) - np.cos(z)
        return (np.cos(y) - np.cos(x)) * X + np.sin(x) * np.sin(y) * Y + mass * Z

    expected = [((0, 0, sign / (2 * np.pi)), 2 * sign) for sign in (1, -1)]
    assert_nodes(nodes_of(from_function(hamiltonian, 1)), expected, 1e-3)


@pytest.mark.parametrize(('charge', 'bent', 'scale'), [(2, True, 1), (3, False, 0.1), (4, True, 10)])
def test_nodes_of_higher_charge_are_points_in_a_skewed_cell(charge, bent, scale):
    model = shifted(multiple_weyl(charge, cell=SKEWED, bent=bent), OFF_MESH)
    model = replace(model, hamiltonian=Hamiltonian(model.hamiltonian.cells, scale * model.hamiltonian.hoppings))
    assert_nodes(nodes_of(model), [(np.add(OFF_MESH, (0, 0, sign / 6)), charge * sign) for sign in (1, -1)], 3e-4)


@pytest.mark.parametrize('charge', [3, pytest.param(4, marks=pytest.mark.slow)])
def test_rounded_hoppings_do_not_split_a_node_of_higher_charge(charge):
    touching = nodes_of(with_noise(multiple_weyl(charge), 2e-5, np.random.default_rng(0)))
    assert_nodes(touching, [((0, 0, sign / 6), charge * sign) for sign in (1, -1)], 0.01)


def test_a_flat_node_in_a_layer_is_no_line():
    def hamiltonian(x, y, z):
        winding = (np.sin(x) + 1j * np.sin(y)) ** 4
        return winding.real * X + winding.imag * Y + (2 - np.cos(x) - np.cos(y)) ** 2 * Z

    assert_nodes(nodes_of(from_function(hamiltonian, 1, 4, pbc=(True, True, False))), [((0, 0, 0), 0)], 1e-3)


def test_a_dirac_point_that_noise_has_opened_is_the_partner_of_one_that_it_has_not():
    def hamiltonian(x, y, z):
        inversion = 2.5 - np.cos(x) - np.cos(y) - np.cos(z)
        spin = np.sin(x) * X + np.sin(y) * Y + 5e-4 * (np.sin(z) - np.sin(np.pi / 3)) * Z
        return inversion * np.kron(Z, ONE) + np.kron(X, spin) + 1e-3 * np.sin(z) * np.eye(4)

    model = from_function(hamiltonian, 2)
    assert len(find_gap(model).closed[0].kpoints) == 1
    assert_nodes(nodes_of(model), [((0, 0, 1 / 6), 0), ((0, 0, -1 / 6), 0)])


def test_rounded_hoppings_neither_open_nor_split_a_dirac_point():
    model = dirac()
    noise = 2e-6 * np.random.default_rng(0).normal(size=model.hamiltonian.hoppings.shape)
    hoppings = model.hamiltonian.hoppings + noise + noise[::-1].swapaxes(1, 2)
    noisy = replace(model, hamiltonian=Hamiltonian(model.hamiltonian.cells, hoppings))
    assert_nodes(nodes_of(noisy), [((0, 0, 0.1234), 0), ((0, 0, -0.1234), 0)])


def test_a_tiny_gap_is_no_node():
    search = find_gap(dirac(mass=2e-5))
    assert search.closed == ()
    assert search.valleys[0].gap == pytest.approx(4e-5 * np.sin(2 * np.pi * 0.1234), rel=1e-3)


@pytest.mark.parametrize('radius', [0.2, 0.01])
def test_a_nodal_ring_is_a_line(radius):
    def hamiltonian(x, y, z):
        return (2 + np.cos(2 * np.pi * radius) - np.cos(x) - np.cos(y) - np.cos(z)) * Z + np.sin(z) * Y

    touching = nodes_of(shifted(from_function(hamiltonian, 1), OFF_MESH))
    assert (touching.line, touching.nodes) == (True, ())


def test_graphene_has_two_nodes_with_no_chirality():
    assert_nodes(nodes_of(haldane(m=0, t2=0)), [((1 / 3, -1 / 3, 0), 0), ((-1 / 3, 1 / 3, 0), 0)])


def test_the_overlap_is_that_of_the_band_edges():
    model = from_function(lambda x, y, z: 0.1 * Z + (np.cos(x) + np.cos(y)) * ONE, 1)
    assert find_gap(model).overlap == pytest.approx(3.8)


@pytest.mark.parametrize(('ours', 'true'), [(0, 0), (0, 0.004), (0.002, 0), (0.003, 0.005), (0.02, 0.001)])
def test_newton_steps_settle_the_gap_of_a_slightly_different_hamiltonian(ours, true):
    model, truth = dirac(ours), shifted(dirac(true, height=0.125), (0.001, -0.0005, 0))
    search, rounds = find_gap(model), []
    while len((step := settle(model, search, 0.02, rounds))[1]):
        rounds.append(gaps_of(truth, step[1]))
    (computed,) = step[0]
    assert computed.settled
    assert computed.belongs_to(search.valleys[0])
    assert computed.gap == pytest.approx(2 * true * np.sin(2 * np.pi * 0.125), rel=0.1, abs=1e-4)
    assert gaps_of(truth, computed.kpoint)[0] == pytest.approx(computed.gap, abs=2e-5)
    assert len(rounds) <= 4


def test_a_gap_that_the_budget_cannot_reach_is_not_settled():
    model, truth = dirac(), dirac(height=0.45)
    search, rounds = find_gap(model), []
    while len((step := settle(model, search, 0.002, rounds))[1]):
        rounds.append(gaps_of(truth, step[1]))
    assert (len(rounds), step[0][0].settled) == (6, False)


def settled(model, truth, error):
    search, rounds = find_gap(model), []
    while len((step := settle(model, search, error, rounds))[1]):
        rounds.append(gaps_of(truth, step[1]))
    return search, step[0]


def test_every_narrow_valley_is_kept_and_settled():
    def layer(scale):
        def hamiltonian(x, y, z):
            mass = 0.004 + 0.001 * np.sin(x + 0.3) + 0.0007 * np.sin(y + 0.8)
            return np.sin(2 * x) * X + np.sin(2 * y) * Y + scale * mass * Z

        return from_function(hamiltonian, 1, pbc=(True, True, False))

    search, computed = settled(layer(1), layer(1.2), 0.01)
    assert len(search.valleys) == len(computed) > 12
    assert sum(len(valley.kpoints) for valley in search.valleys) == 16
    for valley, one in zip(search.valleys, computed, strict=True):
        assert one.settled
        assert one.belongs_to(valley)
        assert one.gap == pytest.approx(1.2 * valley.gap, rel=0.1)


def test_the_other_valleys_are_tried_if_the_first_nodes_are_not_confirmed():
    def layer(mass):
        return from_function(lambda x, y, z: np.sin(x) * X + np.sin(y) * Y + mass(x, y) * Z, 1, pbc=(True, True, False))

    model, truth = layer(lambda x, y: 0.002 * (1 - np.cos(x))), layer(lambda x, y: 0.002 * (1 + np.cos(x)))
    gaps = [one.gap for one in settled(model, truth, 0.01)[1]]
    assert gaps[0] == pytest.approx(0.008, rel=0.1)
    assert gaps[-1] < 1e-4


def test_a_flat_valley_that_bends_is_settled_on_its_floor():
    def ring(mass, tilt, ripple):
        def hamiltonian(x, y, z):
            floor = 0.02 + ripple * (np.cos(x + tilt) + 0.4 * np.sin(2 * y + tilt))
            return 8 * (np.cos(x) + np.cos(y) + np.cos(z) - mass) * Z + 8 * np.sin(z) * X + floor * Y

        return from_function(hamiltonian, 1)

    truth = ring(2.903, 2.5, 0.003)
    search, computed = settled(ring(2.9, 0.3, 0.001), truth, 0.02)
    assert len(computed) == len(search.valleys) and all(one.settled for one in computed)
    assert [one.gap for one in computed] == pytest.approx([find_gap(truth).valleys[0].gap] * len(computed), rel=0.1)
