"""θ of a model, against the closed form for Dirac matrices and against finite differences."""

from dataclasses import replace

import numpy as np
import pytest

from aiida_opfm.core.gap.search import find_gap
from aiida_opfm.core.lattice.crystal import Crystal
from aiida_opfm.core.lattice.mesh import regular_kpoints
from aiida_opfm.core.model.hamiltonian import hermitian
from aiida_opfm.core.model.tight_binding import TightBindingModel
from aiida_opfm.core.numerics.linalg import polar, random_semiunitary
from aiida_opfm.core.opfm.orbitals import OrbitalSet
from aiida_opfm.core.opfm.trial import TrialSpace
from aiida_opfm.core.topology.theta import of_model as module
from aiida_opfm.core.topology.theta.density import OccupiedStates, ProjectedGauge, grid_points
from aiida_opfm.core.topology.theta.gauge import least_singular_value
from aiida_opfm.core.topology.theta.of_model import model_theta
from aiida_opfm.core.topology.theta.on_mesh import chern_simons
from aiida_opfm.models import haldane, qhz
from tests.core.topology.test_chern_simons import GAMMA_5, theta_by_its_definition, trial_orbitals
from tests.support import in_cell, with_onsite

GAMMA = np.zeros((1, 3))


def assert_theta(theta, expected):
    """The value is converged, and right to within its own error, modulo 2π."""
    assert theta.converged
    assert -0.5 <= theta.over_pi < 1.5
    assert abs((theta.over_pi - expected + 1) % 2 - 1) < theta.error + 2e-4


def closed_form(m, mass, size=32):
    """Return |θ|/π of `qhz` with a mass along Γ₅, from the integral of Li, Wang, Qi and Zhang over the Dirac vector."""
    angles = 2 * np.pi * regular_kpoints([size] * 3)
    sines, cosines = np.sin(angles), np.cos(angles)
    fourth = m + cosines.sum(axis=1)
    length = np.sqrt((sines**2).sum(axis=1) + fourth**2 + mass**2)
    others = np.roll(cosines, 1, axis=1) * np.roll(cosines, 2, axis=1)
    volume = fourth * cosines.prod(axis=1) + (sines**2 * others).sum(axis=1)
    return abs(2 * np.pi * np.mean((2 * length + mass) / ((length + mass) ** 2 * length**3) * volume))


def shifted(model, kpoint):
    """Return the model with what it had at Γ moved to ``kpoint``. θ stays as it is."""
    hamiltonian = model.hamiltonian
    phases = np.exp(-2j * np.pi * hamiltonian.cells @ kpoint)[:, None, None]
    return replace(model, hamiltonian=replace(hamiltonian, hoppings=hamiltonian.hoppings * phases))


def with_images(model, moves):
    """Return the same crystal with each orbital named in another cell."""
    size, terms = len(moves), []
    for cell, hoppings in zip(model.hamiltonian.cells, model.hamiltonian.hoppings, strict=True):
        for row, column in np.ndindex(size, size):
            term = np.zeros_like(hoppings)
            term[row, column] = hoppings[row, column] / 2
            terms.append((tuple(cell + moves[row] - moves[column]), term))
    return replace(model, hamiltonian=hermitian(terms), centres=model.centres + moves @ model.crystal.cell)


def without_symmetry(occupied):
    """Return four orbitals at random places in a triclinic cell, with random complex hoppings."""
    rng = np.random.default_rng(3)
    cell = np.eye(3) + 0.15 * rng.normal(size=(3, 3))
    terms = [((0, 0, 0), np.diag(np.where(np.arange(4) < occupied, -1.0, 1.0)))]
    for step in ((0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)):
        terms.append((step, 0.12 * (rng.normal(size=(4, 4)) + 1j * rng.normal(size=(4, 4)))))
    if occupied == 2:
        # On top of an inversion, so that θ is large and the connection far from Abelian.
        base = with_onsite(qhz(), 1.2 * GAMMA_5).hamiltonian
        terms = [*zip(map(tuple, base.cells), base.hoppings / 2, strict=True), *((at, t / 3) for at, t in terms[1:])]
    centres = rng.random((4, 3)) @ cell
    return TightBindingModel(Crystal(cell, ('X',) * 4, centres), hermitian(terms), centres, ('X',) * 4, occupied)


@pytest.mark.parametrize('transform', [np.eye(3, dtype=int), [[1, 0, 0], [3, 1, 0], [-2, 1, -1]]], ids=['cube', 'left'])
@pytest.mark.parametrize('mass', [0.8, -0.8])
def test_a_mass_that_breaks_time_reversal_gives_the_closed_form_with_its_sign(mass, transform):
    model = with_onsite(qhz(), mass * GAMMA_5)
    sign = np.sign(theta_by_its_definition(model, trial_orbitals(mass), size=6))
    assert closed_form(-2, 0.8) == pytest.approx(0.207, abs=1e-3)
    assert_theta(model_theta(in_cell(model, transform), GAMMA), sign * closed_form(-2, 0.8))


@pytest.mark.parametrize(('m', 'expected'), [(-2, 1), (0.5, 0), (-4, 0)])
def test_strong_insulators_have_pi_and_weak_and_trivial_ones_zero(m, expected):
    assert_theta(model_theta(qhz(m), regular_kpoints([2] * 3)), expected)


@pytest.mark.parametrize(('m', 'expected', 'named'), [(-2.998, 1, False), (-3.002, 0, True)])
def test_a_narrow_valley_off_every_mesh_decides_theta(m, expected, named):
    valley = np.array([[0.137, 0.291, 0.413]])
    model = shifted(qhz(m), valley[0])
    assert_theta(model_theta(model, valley if named else find_gap(model).kpoints), expected)


@pytest.mark.slow
def test_the_gauge_may_change_between_layers_that_are_far_apart():
    model = qhz()
    assert_theta(model_theta(replace(model, crystal=replace(model.crystal, cell=np.diag([1.0, 1, 9]))), GAMMA), 1)


@pytest.mark.parametrize(
    ('occupied', 'orbitals', 'tolerance'), [(1, np.eye(4, 1), 1e-4), (2, trial_orbitals(1), 2e-3)], ids=['one', 'two']
)
def test_the_positions_of_the_orbitals_count_as_in_finite_differences(occupied, orbitals, tolerance, monkeypatch):
    monkeypatch.setattr(module, 'TOLERANCE', tolerance)
    model = without_symmetry(occupied)
    overlaps, projections = model.solve([24])
    expected = chern_simons(overlaps, polar(projections.matrices @ orbitals), model.centres[:1].repeat(occupied, 0))
    expected = expected.over_pi
    assert model_theta(model, GAMMA).over_pi == pytest.approx(expected, abs=tolerance)
    assert abs(model_theta(replace(model, centres=0 * model.centres), GAMMA).over_pi - expected) > 3 * tolerance

    other = in_cell(with_images(model, np.array([[0, 0, 0], [2, 0, -1], [0, -3, 0], [1, 1, 1]])), np.eye(3)[[1, 0, 2]])
    assert model_theta(other, GAMMA).over_pi == pytest.approx(expected, abs=tolerance)


def test_the_trial_functions_that_are_returned_give_that_theta_in_the_users_cell():
    model = in_cell(with_onsite(qhz(), 0.8 * GAMMA_5), [[1, 0, 0], [1, 1, 0], [0, 0, 1]])
    theta = model_theta(model, GAMMA, seed=5)
    overlaps, projections = model.solve([16])
    trial = TrialSpace(overlaps.mesh, projections, theta.orbitals).project(theta.weights)
    assert np.linalg.svd(trial, compute_uv=False).min() == pytest.approx(theta.min_singular_value, abs=0.02)
    assert chern_simons(overlaps, polar(trial), np.zeros((2, 3))).over_pi == pytest.approx(theta.over_pi, abs=0.01)
    assert model_theta(model, GAMMA, seed=5).over_pi == theta.over_pi


def test_a_vortex_between_the_points_is_found():
    # Four orbitals of one cell cannot give a strong insulator a smooth gauge.
    home = OrbitalSet('cells:0', np.arange(4), np.zeros((4, 3), dtype=int))
    gauge = ProjectedGauge(OccupiedStates(qhz()), home, random_semiunitary(np.random.default_rng(0), 4, 2))
    grid = np.tile(np.arange(4) / 4 + 0.07, (1, 3, 1))
    singular = gauge.on(grid).singular
    assert singular.min() > 0.03
    assert least_singular_value(gauge, grid_points(grid)[singular.argsort()[:4]]) < 2e-3


def test_a_chern_insulator_has_no_smooth_gauge(monkeypatch):
    monkeypatch.setattr(module, '_POINTS', (3_000, 10_000))
    layer = haldane()
    assert any(layer.topology().chern)
    assert model_theta(replace(layer, crystal=replace(layer.crystal, pbc=(True,) * 3)), GAMMA) is None


def test_too_small_a_budget_is_not_taken_for_convergence(monkeypatch):
    monkeypatch.setattr(module, '_POINTS', (3_000, 8_000))
    theta = model_theta(qhz(-2.998), GAMMA)
    assert not theta.converged
    assert theta.points <= 8_000


def test_bands_that_touch_give_no_converged_theta(monkeypatch):
    monkeypatch.setattr(module, '_POINTS', (3_000, 10_000))
    theta = model_theta(qhz(-3), GAMMA)
    assert theta is None or not theta.converged


def perturbed(seed):
    """Return `qhz` with random terms that keep time reversal, whose θ is that of its mass term, and that θ/π."""
    rng = np.random.default_rng(seed)
    m = rng.choice([-3, -1, 1, 3]) + rng.choice([-1, 1]) * 10 ** rng.uniform(-2.5, -0.2)
    model, reversal = qhz(m), np.kron(np.eye(2), [[0, 1], [-1, 0]])
    gap, terms = abs(abs(abs(m) - 2) - 1), []
    speeds = np.eye(3) + 0.4 * rng.normal(size=(3, 3))
    speeds /= min(np.linalg.svd(speeds)[1].min(), 1)
    dirac = [model.hamiltonian.at(np.eye(3)[[axis]] / 4)[0] for axis in range(3)]
    dirac = np.array([matrix - np.diag(matrix.diagonal()) for matrix in dirac])
    mass = np.diag([1.0, 1, -1, -1])
    for step, speed in zip(np.eye(3, dtype=int), speeds, strict=True):
        noise = rng.normal(size=(4, 4)) + 1j * rng.normal(size=(4, 4))
        noise += reversal @ noise.conj() @ reversal.T
        # Too weak to close the gap.
        noise *= 0.1 * min(gap, 0.5) / np.linalg.norm(noise, 2)
        terms.append((tuple(step), mass / 2 + np.tensordot(speed, dirac, 1) / 2j + noise))
    model = replace(model, hamiltonian=hermitian([((0, 0, 0), m / 2 * mass), *terms]))
    model = replace(model, centres=np.repeat(rng.random((2, 3)), 2, axis=0))
    shift = rng.random(3)
    return shifted(model, shift), regular_kpoints([2] * 3) + shift, float(1 < abs(m) < 3)


@pytest.mark.parametrize('seed', [0, 2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, *range(3, 40)))])
def test_a_converged_theta_is_right_in_skewed_valleys(seed):
    model, valleys, expected = perturbed(seed)
    theta = model_theta(model, valleys, seed)
    assert abs((theta.over_pi - expected + 1) % 2 - 1) < max(2 * theta.error, 0.005)
    assert theta.converged or seed >= 3
