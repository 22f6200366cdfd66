import numpy as np
import pytest

from aiida_opfm.core.numerics.linalg import inner, polar, random_semiunitary
from aiida_opfm.core.opfm.search import search
from aiida_opfm.core.wannier import localize as module
from aiida_opfm.core.wannier.links import Links
from aiida_opfm.core.wannier.localize import localize, past_cusps
from aiida_opfm.core.wannier.mixing import Mixing
from aiida_opfm.core.wannier.spread import rounded_spread_and_gradient, spread_and_gradient
from aiida_opfm.formats import read_seed
from aiida_opfm.models import kane_mele
from tests.support import copy_example


@pytest.fixture(scope='module')
def start():
    """Kane and Mele's overlaps and their optimised gauge, with one function moved two cells away from the other."""
    overlaps, projections = kane_mele().solve([12])
    gauge = polar(search(overlaps, projections).trial)
    gauge[..., 0] *= overlaps.mesh.phases(np.array([[2, 0, 0]]))
    return Links(overlaps.mesh, overlaps.matrices, complex), gauge


@pytest.mark.parametrize('functional', [spread_and_gradient, rounded_spread_and_gradient])
def test_the_gradient_in_the_amplitudes_is_that_of_finite_differences(start, functional):
    links, gauge = start
    rows, rng = np.ascontiguousarray(gauge.swapaxes(1, 2)), np.random.default_rng(0)
    mixing = Mixing(links.mesh, links.diagonals(rows))
    gradient = module._objective(functional, links, mixing, rows)[1]
    step = 1e-6 * mixing.from_gradient([rng.normal(size=rows.shape) + 1j * rng.normal(size=rows.shape)])
    up, down = (functional(links, module._rotate(mixing, rows, sign * step))[0] for sign in (1, -1))
    assert (up - down) / 2 == pytest.approx(inner(gradient, step), rel=1e-4)


def test_the_first_step_goes_nine_tenths_of_the_way_wherever_the_functions_are(start):
    history = localize(*start, 1e-9).history
    assert 0 < history[1] - history[-1] < 0.1 * (history[0] - history[-1])


def test_a_descent_that_is_caught_at_a_cusp_goes_on_to_the_minimum_of_wannier90(tmp_path):
    overlaps, _ = read_seed(copy_example('example02', tmp_path))
    links = Links(overlaps.mesh, overlaps.matrices, np.complex64)
    gauges = random_semiunitary(np.random.default_rng(0), 12, len(overlaps.mesh), 4, 4)
    ends = [localize(links, gauge, 2e-5) for gauge in gauges]
    caught = [end for end in ends if abs(links.diagonals(end.point.swapaxes(1, 2))).min() < 0.01]
    assert caught and min(end.value for end in caught) > 7.8
    assert [past_cusps(links, end, 2e-5).value for end in caught] == pytest.approx([7.7513] * len(caught), abs=2e-3)
