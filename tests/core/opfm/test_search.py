from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aiida_opfm.core import InputError, KMesh, SearchSettings, wannierize
from aiida_opfm.core.opfm.orbitals import build_set
from aiida_opfm.core.opfm.search import search
from aiida_opfm.formats.structures.reader import read_structure
from aiida_opfm.models import clifford, haldane, kane_mele, qhz
from tests.support import STRUCTURES, in_cell, in_random_gauge


def summary(model, mesh, **options):
    return wannierize(*model.solve([mesh]), SearchSettings(**options), model.topology()).summary


@pytest.mark.parametrize('seed', range(20))
def test_kane_mele_reaches_its_lowest_spread_from_any_seed(seed):
    result = wannierize(*kane_mele().solve([15]), SearchSettings(seed=seed)).summary
    assert result['status'] == 'localized'
    assert result['omega_final'] == pytest.approx(0.189 / 0.529177**2, abs=1e-3)
    assert result['omega_0'] < 1.02 * result['omega_final']


@pytest.mark.parametrize('coupling', [0, 0.1, 0.2, 0.25, 0.29, 0.35, 0.5, 0.75, 1])
def test_kane_mele_is_localized_on_both_sides_of_its_transition(coupling):
    result = summary(kane_mele(coupling), 15)
    assert (result['status'], result['z2']) == ('localized', [int(coupling > 0.27)])


@pytest.mark.parametrize('n', [3, pytest.param(4, marks=pytest.mark.slow)])
def test_larger_clifford_models_are_localized(n):
    result = summary(clifford(n), 16)
    assert (result['status'], result['num_wann'], result['warnings']) == ('localized', 2 ** (n - 1), [])
    assert result['theta_converged'] and abs(result['theta_over_pi']) < 0.01


def test_haldane_has_functions_only_in_its_trivial_phase():
    outcome = wannierize(*haldane().solve([15]))
    assert (outcome.summary['status'], outcome.search) == ('chern_obstructed', None)
    assert 'no exponentially localised' in outcome.summary['message']
    assert summary(haldane(m=1.5), 15)['status'] == 'localized'


def test_touching_bands_are_not_isolated():
    assert summary(kane_mele(0, 0, 0), 15)['status'] == 'not_isolated'


def test_a_set_that_is_too_small_is_reported_and_its_best_attempt_kept():
    outcome = wannierize(*kane_mele().solve([15]), SearchSettings(orbitals='shells:0', plain=True, starts=4))
    assert outcome.summary['status'] == 'not_localized'
    assert outcome.functions.spread.total > 1.5 * 0.675
    assert len(outcome.search.attempts) == outcome.summary['num_starts'] > 4


@pytest.mark.parametrize(('mass', 'theta'), [(-2, 1), (-4, 0)])
def test_theta_of_the_3d_model(mass, theta):
    result = summary(qhz(mass), 20, starts=2)
    assert result['theta_converged']
    assert result['theta_over_pi'] == pytest.approx(theta, abs=0.01)


def test_theta_is_flagged_when_the_mesh_misses_the_band_inversion():
    assert summary(qhz(-2.9), 6)['theta_converged'] is False


def test_the_result_does_not_depend_on_the_number_of_threads(monkeypatch):
    arrays = qhz().solve([12])
    serial = search(*arrays)
    monkeypatch.setenv('AIIDA_OPFM_THREADS', '3')
    assert np.array_equal(search(*arrays).best.weights, serial.best.weights)


@settings(max_examples=6)
@given(seed=st.integers(0, 1000), shear=st.integers(-2, 2), flip=st.sampled_from([1, -1]))
def test_spread_and_z2_survive_another_gauge_order_and_cell(seed, shear, flip):
    model = in_cell(kane_mele(), [[1, shear, 0], [0, flip, 0], [0, 0, 1]])
    overlaps, projections = in_random_gauge(*model.solve([12]), seed)
    rng, mesh = np.random.default_rng(seed), overlaps.mesh
    points, steps = rng.permutation(len(mesh)), rng.permutation(len(mesh.steps))
    kpoints = mesh.kpoints[points] + rng.integers(-1, 2, (len(mesh), 3))
    mesh = KMesh(mesh.cell, mesh.shape, kpoints, mesh.steps[steps])
    overlaps = replace(overlaps, mesh=mesh, matrices=overlaps.matrices[points][:, steps], energies=None)
    result = wannierize(overlaps, replace(projections, matrices=projections.matrices[points])).summary
    assert result['z2'] == [1]
    assert result['omega_final'] == pytest.approx(summary(kane_mele(), 12)['omega_final'], rel=1e-4)


@given(st.integers(0, 1000))
def test_the_home_cluster_of_bi2se3_is_a_quintuple_layer_in_any_images(seed):
    atoms, rng = read_structure(STRUCTURES / 'bi2se3.vasp'), np.random.default_rng(seed)
    cell = atoms.cell.array
    centres = (atoms.positions + rng.integers(-3, 4, (5, 3)) @ cell)[rng.permutation(5)]
    positions = build_set('shells:0', centres, KMesh.regular(cell, (6, 6, 6))).positions(centres, cell)
    heights = np.sort(positions[:, 2])
    assert heights - heights[2] == pytest.approx([-3.484, -1.932, 0, 1.932, 3.484], abs=1e-3)


@pytest.mark.parametrize(('name', 'size'), [('shells:0', 4), ('shells:1', 12), ('shells:2', 28), ('cells:0,1,-2', 12)])
def test_sets_have_the_sizes_of_the_paper(name, size):
    overlaps, projections = kane_mele().solve([15])
    assert len(build_set(name, projections.centres, overlaps.mesh)) == size


@pytest.mark.parametrize(
    'options',
    [{'orbitals': 'cells:4'}, {'lagrange': -1}, {'lagrange': float('nan')}, {'starts': 0}, {'seed': -1}, {'sead': 1}],
    ids=str,
)
def test_bad_settings_are_refused_by_name(options):
    with pytest.raises(InputError, match=r'orbital set|lagrange|starts|seed'):
        SearchSettings.from_dict(options)
