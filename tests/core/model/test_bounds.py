import itertools

import numpy as np
import pytest

from aiida_opfm.core import Crystal, Hamiltonian
from aiida_opfm.core.gap.direct_gap import DirectGap
from aiida_opfm.core.model.bounds import level_bounds, norm_bound
from aiida_opfm.core.model.hamiltonian import RealSeries, hermitian
from aiida_opfm.core.model.tight_binding import TightBindingModel


def random_series(seed, reach, decay, size=4):
    rng = np.random.default_rng(seed)
    cells = itertools.product(*(range(-one, one + 1) for one in reach))
    return hermitian((cell, rng.normal(size=(size, size, 2)) @ [1, 1j] * decay ** np.abs(cell).sum()) for cell in cells)


@pytest.mark.parametrize('work', [1, 4e6])
@pytest.mark.parametrize(('reach', 'decay'), [((1, 1, 1), 1), ((3, 2, 2), 0.2), ((4, 0, 3), 1), ((0, 9, 0), 1)])
def test_no_level_lies_outside_the_bounds_and_some_lie_near(reach, decay, work):
    series = random_series(0, reach, decay)
    levels = series.energies(np.random.default_rng(1).random((4000, 3)))
    skewed = Hamiltonian(series.cells @ np.array([[1, 2, 0], [0, 1, 0], [-1, 1, 1]]), series.hoppings)
    for one in (series, skewed):
        lowest, highest = level_bounds(one, work)
        assert lowest < levels.min() < levels.max() < highest
        assert work == 1 or highest - lowest < 1.4 * np.ptp(levels)


@pytest.mark.parametrize('place', np.linspace(0, 1 / 24, 5))
@pytest.mark.parametrize('work', [1, 4e6])
def test_a_peak_between_the_points_of_the_mesh_is_bounded(place, work):
    peak = hermitian(((cell, 0, 0), -np.exp([[-2j * np.pi * cell * place]])) for cell in (1, 2, 3))
    assert level_bounds(peak, work)[0] == pytest.approx(-6)
    assert 6 <= norm_bound(peak) < 6.001


@pytest.mark.parametrize('scale', [0, 1e-13])
def test_a_series_that_is_all_but_zero_has_such_a_bound(scale):
    series = random_series(0, (1, 1, 1), 1)
    tiny = Hamiltonian(series.cells, scale * series.hoppings)
    assert abs(tiny.energies([0, 0, 0])).max() <= norm_bound(tiny) <= 1000 * scale


def test_the_real_series_is_the_hamiltonian_that_lapack_sees():
    series, rng = random_series(3, (2, 1, 1), 0.5), np.random.default_rng(0)
    rounded = Hamiltonian(series.cells[:-1], series.hoppings[:-1].round(1))
    kpoints, states = rng.random((5, 3)), rng.normal(size=(5, 4, 2, 2)) @ [1, 1j]
    assert np.allclose(np.linalg.eigvalsh(RealSeries(rounded).at(kpoints), 'U'), rounded.energies(kpoints))
    assert np.allclose(RealSeries(series).at(kpoints), series.at(kpoints))
    expected = np.einsum('kmi,kamn,knj->kaij', states.conj(), series.gradient(kpoints), states)
    assert np.allclose(RealSeries(series).gradient_between(kpoints, states), expected)


def test_threads_change_no_level_and_no_slope(monkeypatch):
    series = random_series(4, (1, 1, 0), 0.2, size=40)
    crystal = Crystal(np.eye(3), ('H',), np.zeros((1, 3)), (True, True, False))
    direct_gap = DirectGap(TightBindingModel(crystal, series, np.zeros((40, 3)), ('H s',) * 40, 20))
    points = np.random.default_rng(0).random((7, 2))
    alone = *direct_gap.squared_gaps(points), direct_gap.gaps(points)
    monkeypatch.setenv('AIIDA_OPFM_THREADS', '3')
    assert all(map(np.allclose, alone, (*direct_gap.squared_gaps(points), direct_gap.gaps(points))))
