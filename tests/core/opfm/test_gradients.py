from functools import partial

import numpy as np
import pytest

from aiida_opfm.core.numerics.linalg import dagger, inner, polar, random_semiunitary
from aiida_opfm.core.opfm.lagrangian import Lagrangian
from aiida_opfm.core.opfm.orbitals import build_set
from aiida_opfm.core.opfm.refine import lowdin_spread
from aiida_opfm.core.opfm.trial import TrialSpace, retract, tangent
from aiida_opfm.core.wannier.links import Links
from aiida_opfm.core.wannier.spread import spread, spread_and_gradient
from aiida_opfm.models import kane_mele, qhz
from tests.support import in_cell

STEP = 1e-6


@pytest.fixture(params=['2D', '3D'])
def problem(request):
    model = kane_mele() if request.param == '2D' else in_cell(qhz(), [[1, 1, 0], [0, 1, 0], [0, 1, 1]])
    overlaps, projections = model.solve([5])
    orbitals = build_set('shells:1', projections.centres, overlaps.mesh)
    weights = random_semiunitary(np.random.default_rng(1), len(orbitals), 2)
    return overlaps, projections, TrialSpace(overlaps.mesh, projections, orbitals), weights


def check_on_manifold(objective, weights):
    direction = tangent(weights, random_semiunitary(np.random.default_rng(2), *weights.shape))
    ahead, behind = (objective(retract(weights, sign * STEP * direction))[0] for sign in (1, -1))
    assert inner(objective(weights)[1], direction) == pytest.approx((ahead - behind) / (2 * STEP), rel=1e-5)


@pytest.mark.parametrize('diagonal', [False, True])
def test_gradient_of_the_lagrangian(problem, diagonal):
    overlaps, _, space, weights = problem
    check_on_manifold(partial(Lagrangian(overlaps, space), lagrange=0.7, diagonal=diagonal), weights)


def test_gradient_of_the_lowdin_spread(problem):
    overlaps, _, space, weights = problem
    objective = partial(lowdin_spread, Links(overlaps.mesh, overlaps.matrices, complex), space)
    assert objective(weights)[0] == pytest.approx(spread(overlaps, polar(space.project(weights))).total)
    check_on_manifold(objective, weights)


def test_gradient_of_the_spread(problem):
    overlaps, _, space, weights = problem
    links, rows = Links(overlaps.mesh, overlaps.matrices, complex), polar(space.rows(weights))
    direction = random_semiunitary(np.random.default_rng(3), *rows.shape)
    ahead, behind = (spread_and_gradient(links, rows + sign * STEP * direction)[0] for sign in (1, -1))
    assert inner(spread_and_gradient(links, rows)[1], direction) == pytest.approx((ahead - behind) / 2 / STEP, rel=1e-5)


def test_lagrangian_equals_the_papers_formula_written_out(problem):
    overlaps, projections, space, weights = problem
    mesh, orbitals = overlaps.mesh, space.orbitals
    full = (
        projections.matrices[:, :, orbitals.orbitals] * np.exp(-2j * np.pi * mesh.kpoints @ orbitals.cells.T)[:, None]
    )
    nearest, expected = polar(full), 0.0
    for step, weight in enumerate(mesh.weights):
        x = dagger(nearest) @ overlaps.matrices[:, step] @ nearest[mesh.ahead[:, step]]
        expected += weight * (1 - abs(np.einsum('in,kij,jn->kn', weights.conj(), x, weights)) ** 2).sum()
    excess = dagger(weights) @ (dagger(full) @ full - np.eye(len(orbitals))) @ weights
    expected += 0.7 * mesh.weights.sum() * (abs(excess) ** 2).sum()
    assert Lagrangian(overlaps, space)(weights, 0.7)[0] == pytest.approx(expected / len(mesh))
