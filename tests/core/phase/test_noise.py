"""Noise, weak magnets and awkward bases: `trivial` has to be earned."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from aiida_opfm.core import classify
from aiida_opfm.core.model import operators
from aiida_opfm.core.phase.evidence import judge_phase
from aiida_opfm.core.phase.from_model import examine_model
from aiida_opfm.core.phase.noise import symmetrized_form
from aiida_opfm.models import haldane, kane_mele, qhz, read_model
from tests.crystal_models import anonymous, snte, supercell
from tests.disguises import padded, reordered, turned, with_noise
from tests.random_models import random_model
from tests.semimetals import ONE, SKEWED, X, Y, Z, dirac, distance, from_function
from tests.support import ROOT, with_onsite

MODELS = ROOT / 'tests' / 'data' / 'models'


def verdict(model, **changes):
    return judge_phase(examine_model(replace(model, **changes), theta=False))


def noisy(model, size):
    return with_noise(model, size, np.random.default_rng(0))


@pytest.mark.parametrize(
    ('name', 'phase', 'axion'),
    [
        ('mixed-basis', 'qsh', None),
        ('noisy-qsh', 'qsh', None),
        ('axion', 'crystalline', True),
        ('noisy-axion', 'crystalline', True),
        ('rotation-axion', 'crystalline', True),
        ('noisy-mirror', 'crystalline', None),
        ('noisy-ring', 'gapless', None),
        ('noisy-dirac', 'gapless', None),
    ],
)
def test_models_that_were_taken_for_trivial_or_lost_a_node(name, phase, axion):
    result = verdict(read_model(MODELS / name / 'wt.in'))
    assert (result.phase, result.axion) == (phase, axion)
    if axion:  # θ was not asked for, but checks the parities.
        assert result.theta_over_pi == pytest.approx(1, abs=0.02)
    if name.startswith('noisy'):
        assert 'taken for noise' in result.phase_reason and 1e-4 < result.symmetry_error < 0.1
    if name == 'noisy-mirror':
        assert [abs(plane['number']) for plane in result.mirror_chern] == [2]
    if name == 'noisy-ring':
        assert result.nodes == () and 'along a line' in result.phase_reason
    if name == 'noisy-dirac':
        assert sorted(node.kpoint[2] for node in result.nodes) == pytest.approx([-1 / 6, 1 / 6], abs=2e-3)


@pytest.mark.parametrize(
    'seeds', [range(6), pytest.param(range(1000, 1400), marks=pytest.mark.slow)], ids=['few', 'many']
)
def test_no_disguise_changes_the_phase_of_a_random_model(seeds):
    counts, changed = Counter(), []
    for seed in seeds:
        model, rng = random_model(seed), np.random.default_rng(seed)
        clean = verdict(model)
        disguises = {
            'noise': with_noise(model, clean.minimum_gap / 10, rng),
            'basis': turned(model, rng.uniform(0.05, 0.6), rng),
            'spins': reordered(model, stated=seed % 4 < 2),
            'far bands': padded(
                model, 300 - len(model.labels), deep=20 * (seed % 4 == 0), coupling=0.003 * (seed % 3 == 1)
            ),
        }
        for name, disguised in disguises.items():
            result = verdict(disguised)
            phase, mesh = result.phase, rng.random((20_000, 3))
            if result.gap_bound is not None:  # Only noise changes the bands near the gap.
                same_bands = disguised if name == 'noise' else model
                kpoints = np.vstack([mesh, clean.gap_kpoint + 0.01 * (mesh[:2000] - 0.5)])
                assert (
                    result.gap_bound <= np.diff(same_bands.hamiltonian.energies(kpoints))[:, model.occupied - 1].min()
                )
            counts[name if phase == 'undecided' else 'decided'] += 1
            if phase not in (clean.phase, 'undecided'):
                changed.append((seed, name, clean.phase, phase))
    print(counts)
    assert changed == []
    assert counts['decided'] > 0.95 * counts.total()


@pytest.mark.parametrize(
    ('model', 'field', 'as_magnet'),
    [(qhz(), np.kron(ONE, Z), 'crystalline'), (kane_mele(), np.kron(ONE, X), 'trivial')],
)
def test_a_weak_field_is_a_magnet_and_noise_of_its_size_is_not_unless_the_user_says_so(model, field, as_magnet):
    clean, magnet = verdict(model), with_onsite(noisy(model, 0.002), 0.02 * field)
    found = verdict(magnet)
    assert (found.phase, found.z2) == (as_magnet, None) and 'give --time-reversal' in found.phase_reason
    assert verdict(magnet, time_reversal=True).phase == clean.phase

    found = verdict(noisy(model, 0.02))
    assert found.phase == clean.phase and 'give --no-time-reversal' in found.phase_reason
    assert found.symmetry_error == pytest.approx(0.02, rel=0.5)
    assert verdict(noisy(model, 0.02), time_reversal=False).z2 is None


def test_a_small_breaking_that_spares_a_rotation_is_no_noise():
    assert verdict(haldane(m=0, t2=0.002)).phase == 'chern'
    assert verdict(noisy(haldane(m=0, t2=0), 0.01)).phase == 'gapless'


def test_a_gap_within_the_noise_gives_no_index():
    result = verdict(noisy(qhz(-2.999), 0.05))
    assert (result.phase, result.z2) == ('undecided', None) and 'could have inverted' in result.phase_reason


def test_a_magnet_with_no_symmetry_that_fixes_theta_is_trivial_and_one_with_a_fourfold_axis_is_an_axion_insulator():
    result = classify(with_onsite(qhz(), 0.8 * np.kron(Y, ONE)))
    assert (result.phase, result.axion) == ('trivial', False) and 0.1 < abs(result.theta_over_pi - 1) < 0.9

    def hinged(x, y, z):
        """The chiral higher-order insulator of Schindler et al., Sci. Adv. 4, eaat0346, which has C₄T."""
        return qhz().hamiltonian.at(np.array([x, y, z]) / (2 * np.pi)) + 0.5 * (np.cos(x) - np.cos(y)) * np.kron(Y, ONE)

    result = verdict(from_function(hinged, 2, reach=1, spins=qhz().spins))
    assert (result.phase, result.axion, result.z2) == ('crystalline', True, None)


def test_mirror_chern_numbers_survive_noise_in_a_turned_basis():
    rng = np.random.default_rng(1)
    result = verdict(with_noise(turned(snte(), 0.2, rng), 0.01, rng))
    assert result.phase == 'crystalline' and max(abs(plane['number']) for plane in result.mirror_chern) == 2


def test_an_invariant_that_cannot_be_had_leaves_the_phase_undecided(monkeypatch):
    monkeypatch.setattr(operators, 'MAX_UNKNOWNS', 10)
    result = verdict(anonymous(snte(), [6, 6]))
    assert (result.phase, result.mirror_chern) == ('undecided', None)
    assert 'no mirror Chern number' in result.phase_reason and 'name them in a wt.in' in result.phase_reason


@pytest.mark.parametrize('named', [True, False])
def test_the_symmetrised_form_has_the_degeneracies_of_the_crystal_in_the_users_cell(named):
    clean = supercell(snte() if named else anonymous(snte(), [6, 6]), [[1, 0, 0], [1, 1, 0], [0, 0, 1]])
    given = noisy(clean, 0.02)
    symmetric = symmetrized_form(given)
    kpoint = np.array([0.11, 0.23, 0.37])
    turned_point = np.roll(kpoint @ clean.crystal.reciprocal, 1) @ np.linalg.inv(clean.crystal.reciprocal)
    for model, bounds in ((given, (1e-3, 1)), (symmetric, (0, 1e-8))):
        here, there = model.hamiltonian.energies([kpoint, turned_point])
        for difference in (here - there, here[::2] - here[1::2]):
            assert bounds[0] <= abs(difference).max() < bounds[1]
    assert np.linalg.norm(symmetric.hamiltonian.at(kpoint) - clean.hamiltonian.at(kpoint), 2) < 0.02


def test_a_noisy_dirac_point_is_one_node():
    nodes = verdict(noisy(dirac(), 0.01)).nodes
    assert (
        len(nodes) == 2 and max(min(distance(node.kpoint, [(0, 0, 0.1234), (0, 0, -0.1234)])) for node in nodes) < 0.01
    )


def test_a_ring_that_a_breaking_opens_unseen_by_the_bands_is_not_trivial():
    """With time reversal exact and no rotation, E(k) = E(-k) whether or not inversion holds."""

    def hamiltonian(x, y, z):
        return (
            (2.4 - np.cos(x) - 0.9 * np.cos(y) - 1.1 * np.cos(z)) * Z
            + np.sin(z) * Y
            + 1e-3 * (1 + 0.9 * np.cos(x - y)) * X
        )

    result = verdict(from_function(hamiltonian, 1, cell=SKEWED))
    assert result.phase == 'undecided' and 'may be noise' in result.phase_reason
