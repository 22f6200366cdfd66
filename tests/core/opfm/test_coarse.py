import numpy as np
import pytest

from aiida_opfm.core import SearchSettings
from aiida_opfm.core.numerics.linalg import dagger, least_eigenvalue, lowdin, polar, polar_and_least, random_semiunitary
from aiida_opfm.core.opfm import coarse
from aiida_opfm.core.opfm.attempt import Attempt, Problem
from aiida_opfm.core.opfm.orbitals import build_set
from aiida_opfm.core.opfm.search import search
from aiida_opfm.core.wannier.links import Links
from aiida_opfm.models import qhz


@pytest.fixture(autouse=True)
def _two_bands_are_many(monkeypatch):
    monkeypatch.setitem(coarse._LEAST_POINTS, 2, 27)


@pytest.fixture
def unbiased_gauge(monkeypatch):
    """Round the gauge only at the end. A norm off by one unit of single precision shifts Ω⁰ on 12³ points by 10⁻⁴."""
    monkeypatch.setattr('aiida_opfm.core.opfm.attempt.lowdin', lambda a: lowdin(a.astype(complex)).astype(a.dtype))


def meshes_of(model, size, name='shells:1'):
    overlaps, projections = model.solve([size])
    links = Links(overlaps.mesh, overlaps.matrices, np.complex64)
    return coarse.Meshes(Problem(overlaps, links, projections, build_set(name, projections.centres, overlaps.mesh)))


@pytest.mark.parametrize(
    ('size', 'name', 'sizes'),
    [(12, 'shells:1', [3, 6]), (12, 'shells:4', [6]), (7, 'shells:1', []), (4, 'cells:0', [])],
)
def test_a_mesh_is_halved_while_it_tells_the_orbitals_apart(size, name, sizes):
    assert [problem.overlaps.mesh.shape[0] for problem in meshes_of(qhz(), size, name).coarser] == sizes


def test_a_start_that_misses_the_band_inversion_begins_again_on_the_whole_mesh():
    """With this mass the bands invert at the corner of the zone, which 3³ points lack."""
    meshes, settings = meshes_of(qhz(2.5), 6), SearchSettings()
    whole = meshes.whole
    weights = random_semiunitary(np.random.default_rng(0), len(whole.orbitals), 2)
    initial = Attempt(orbitals=whole.orbitals, weights=weights)
    expected = whole.refine(whole.start(initial, 1.0, settings))
    assert np.array_equal(meshes.start(initial, 1.0, settings).weights, expected.weights)


def test_the_losers_are_not_refined_and_the_lagrangian_is_that_of_the_whole_mesh(monkeypatch):
    arrays = qhz(-4).solve([6])
    quick = search(*arrays)
    assert quick.best.is_refined and not all(attempt.is_refined for attempt in quick.attempts)
    assert quick.num_starts == quick.agreed == 4
    assert quick.best.omega_0 == pytest.approx(quick.spread.total, rel=1e-4)
    monkeypatch.delitem(coarse._LEAST_POINTS, 2)
    slow = search(*arrays)
    assert quick.best.omega_final == pytest.approx(slow.best.omega_final, rel=1e-3)
    assert quick.best.lagrangian == pytest.approx(slow.best.lagrangian, rel=0.2)


@pytest.mark.parametrize('dtype', [np.complex64, complex])
@pytest.mark.parametrize('least', [0.5, 0.1, 1e-2])
def test_lowdin_is_the_polar_factor(dtype, least):
    left, right = random_semiunitary(np.random.default_rng(0), 2, 20, 6, 6)
    matrices = ((3 * left * np.geomspace(least, 1, 6)) @ right).astype(dtype)
    matrices[0] = 0
    assert lowdin(matrices) == pytest.approx(polar(matrices), abs=300 * float(np.finfo(dtype).eps))


@pytest.mark.parametrize('least', [0.5, 1e-9])
def test_the_polar_factor_comes_with_the_least_singular_value(least):
    left, right = random_semiunitary(np.random.default_rng(0), 2, 20, 6, 6)
    unitary, found = polar_and_least((left * np.geomspace(least, 1, 6)) @ right)
    assert unitary == pytest.approx(left @ right, abs=1e-14 / least)
    assert found == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize('place', [0, 150, 299])
def test_the_least_eigenvalue_is_found_in_any_piece_of_a_stack(place):
    rng = np.random.default_rng(place)
    vectors, values = random_semiunitary(rng, 300, 20, 20), rng.uniform(-1, 1, (300, 1, 20))
    values[place, 0, 7] = -1.0001
    assert least_eigenvalue((vectors * values) @ dagger(vectors)) == pytest.approx(-1.0001, abs=1e-12)


@pytest.mark.parametrize(('factor', 'grown'), [(1.5, False), (1.0, True)], ids=['close', 'far'])
def test_a_start_from_a_trusted_half_goes_on_there_in_a_larger_set(factor, grown, monkeypatch, unbiased_gauge):
    monkeypatch.setattr('aiida_opfm.core.opfm.search._CLOSE_START', factor)
    found = search(*qhz(-4).solve([12]))
    assert (found.best.orbitals.name, found.best.is_refined) == ('shells:2' if grown else 'shells:1', False)
    assert (len(found.attempts), found.num_starts, found.agreed) == (4 + grown, 4, 4)
    assert found.spread.total == pytest.approx(min(attempt.omega_0 or 9 for attempt in found.attempts), rel=1e-4)


@pytest.mark.parametrize(('factor', 'refined'), [(1.015, False), (1.0, True)], ids=['good', 'poor'])
def test_only_a_poor_start_from_a_trusted_half_is_refined_on_the_whole_mesh(factor, refined, monkeypatch):
    monkeypatch.setattr('aiida_opfm.core.opfm.search._GOOD_START', factor)
    found = search(*qhz(-4).solve([10]), SearchSettings(orbitals='shells:1'))
    assert (found.best.is_refined, found.agreed) == (refined, 4)
    assert found.spread.total < 1.015 * found.best.omega_final


def test_the_starts_that_stay_on_the_half_have_the_spreads_that_the_whole_mesh_gives_them(unbiased_gauge):
    meshes = meshes_of(qhz(-4), 12)
    found = search(meshes.whole.overlaps, meshes.whole.projections, SearchSettings(orbitals='shells:1'))
    others = [attempt for attempt in found.attempts if attempt.omega_0 is None]
    assert len(others) == 3 and found.best.omega_0 == pytest.approx(found.spread.total, rel=1e-4)
    for attempt in others:
        assert attempt.omega_final == pytest.approx(meshes.whole.assess(attempt).omega_final, rel=2e-3)


def test_all_starts_go_to_the_whole_mesh_if_the_best_has_a_defect_there(monkeypatch):
    is_smooth = coarse._is_smooth
    monkeypatch.setattr(coarse, '_is_smooth', lambda on, gauge: len(gauge) < 12**3 and is_smooth(on, gauge))
    found = search(*qhz(-4).solve([12]), SearchSettings(orbitals='shells:1'))
    assert [attempt.is_refined for attempt in found.attempts] == [True] * 4
