import itertools

import numpy as np
import pytest

from aiida_opfm.core import Hamiltonian
from aiida_opfm.core.model.bounds import level_bounds, norm_bound
from aiida_opfm.core.model.hamiltonian import hermitian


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
