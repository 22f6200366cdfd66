import copy

import numpy as np
import pytest

from aiida_opfm.core import SearchSettings
from aiida_opfm.core.numerics.linalg import random_semiunitary
from aiida_opfm.core.opfm.givens import Sweeps, minimum_on_sphere
from aiida_opfm.core.opfm.lagrangian import Lagrangian
from aiida_opfm.core.opfm.orbitals import build_set
from aiida_opfm.core.opfm.search import search
from aiida_opfm.core.opfm.trial import TrialSpace
from aiida_opfm.models import clifford, kane_mele


def prepare(model, mesh, name, diagonal):
    overlaps, projections = model.solve([mesh])
    space = TrialSpace(overlaps.mesh, projections, build_set(name, projections.centres, overlaps.mesh))
    start = random_semiunitary(np.random.default_rng(0), len(space.orbitals), overlaps.num_bands)
    return Sweeps(overlaps, space, start, 0.8, diagonal), Lagrangian(overlaps, space)


@pytest.mark.parametrize('diagonal', [False, True])
@pytest.mark.parametrize('pair', [(0, 2), (1, 3), (0, 4), (3, 11)], ids=str)
def test_coefficients_agree_with_a_brute_force_rotation(pair, diagonal):
    sweeps, lagrangian = prepare(clifford(3), 3, 'cells:0,1', diagonal)
    quadratic, linear = sweeps.coefficients(*pair)
    before = lagrangian(sweeps.unitary[:, :4], 0.8, diagonal)[0]
    for theta, phi in np.random.default_rng(1).uniform(0, np.pi / 2, (6, 2)) * [1, 4]:
        rotation = np.eye(len(sweeps.unitary), dtype=complex)
        sine = np.exp(1j * phi) * np.sin(theta)
        rotation[np.ix_(pair, pair)] = [[np.cos(theta), sine], [-sine.conjugate(), np.cos(theta)]]
        after = lagrangian((sweeps.unitary @ rotation)[:, :4], 0.8, diagonal)[0]
        x = np.array([np.cos(2 * theta), np.sin(2 * theta) * np.cos(phi), np.sin(2 * theta) * np.sin(phi)])
        assert x @ quadratic @ x + linear @ x - quadratic[0, 0] - linear[0] == pytest.approx(after - before, abs=1e-10)
        rotated = copy.deepcopy(sweeps)
        rotated.rotate(*pair, x)
        assert rotated.value() == pytest.approx(after)


@pytest.mark.parametrize('diagonal', [False, True])
def test_sweeps_never_raise_the_lagrangian(diagonal):
    sweeps, lagrangian = prepare(kane_mele(), 9, 'shells:1', diagonal)
    found = sweeps.minimize(0, 25)
    assert np.diff(found.history).max() < 1e-11
    assert found.value == pytest.approx(lagrangian(found.point, 0.8, diagonal)[0])
    assert found.value < 0.8 * found.history[0]


@pytest.mark.parametrize('penalty', ['full', 'diagonal'])
def test_both_solvers_find_the_same_minimum(penalty):
    arrays = kane_mele().solve([15])
    common = {'orbitals': 'shells:1', 'lagrange': 1, 'plain': True, 'starts': 6, 'penalty': penalty}
    givens, lbfgs = (search(*arrays, SearchSettings(solver=name, **common)) for name in ('givens', 'lbfgs'))
    assert givens.best.lagrangian == pytest.approx(lbfgs.best.lagrangian, rel=1e-6)


def test_the_identity_serves_a_normal_insulator():
    settings = SearchSettings(solver='givens', initial='identity', plain=True)
    arrays = kane_mele(lambda_so=0.05).solve([9])
    assert search(*arrays, settings).best.omega_final == pytest.approx(search(*arrays).best.omega_final, rel=1e-3)


@pytest.mark.parametrize('scale', [0, 1e-9, 1, 100])
def test_no_point_of_the_sphere_is_lower_than_its_minimum(scale):
    rng = np.random.default_rng(4)
    points = rng.normal(size=(20_000, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    for quadratic, linear in [(np.diag([0.0, 1, 2]), np.array([0, 1.0, 0])), (np.cov(points[:4].T), points[5])]:
        x = minimum_on_sphere(quadratic, scale * linear)
        values = np.einsum('pi,ij,pj->p', points, quadratic, points) + points @ (scale * linear)
        assert np.linalg.norm(x) == pytest.approx(1)
        assert x @ quadratic @ x + scale * linear @ x <= values.min() + 1e-9
