from dataclasses import replace

import numpy as np
import pytest

from aiida_opfm.core import InputError
from aiida_opfm.core.bloch import Projections
from aiida_opfm.core.fit import fit
from aiida_opfm.core.fit.orbitals import ModelOrbitals
from aiida_opfm.core.fit.subspace import disentangled, projected
from aiida_opfm.core.fit.upper_bands import shortened
from aiida_opfm.core.numerics.linalg import dagger
from aiida_opfm.core.wannier.disentangle import Windows, disentangle
from aiida_opfm.models import haldane, kane_mele

RANDOM = np.random.default_rng(0).random((17, 3)) * [1, 1, 0]


def two_bands(weight):
    """A smooth band, and a rougher one that has most of the ``weight`` that the two hold of an orbital."""
    overlaps = haldane().solve([4])[0]
    shape = overlaps.matrices.shape[:2]
    overlaps = replace(
        overlaps, matrices=np.tile(np.diag([1, 0.88 + 0j]), (*shape, 1, 1)), energies=np.zeros((shape[0], 2))
    )
    trial = weight**0.5 * np.tile([[0.4], [0.84**0.5 + 0j]], (shape[0], 1, 1))
    orbitals = ModelOrbitals(Projections(trial, np.zeros((1, 3)), ('A',)), np.ones(1, dtype=bool))
    return overlaps, orbitals, Windows(np.zeros((shape[0], 2), dtype=bool), np.ones((shape[0], 2), dtype=bool))


def test_a_subspace_that_would_lose_an_orbital_is_pulled_towards_it():
    overlaps, orbitals, windows = two_bands(weight=0.0025)
    trial, subspace = orbitals.projections.matrices, disentangled(overlaps, orbitals, windows)
    assert abs(dagger(disentangle(overlaps, trial, windows).point) @ trial) == pytest.approx(0.02, abs=1e-4)
    assert abs(dagger(subspace.gauge) @ trial) == pytest.approx(subspace.least)
    assert subspace.least > 0.03


def test_one_plane_of_a_bulk_crystal_gives_no_model():
    overlaps, projections = haldane().solve([4])
    bulk = replace(overlaps, crystal=replace(overlaps.crystal, pbc=(True, True, True)))
    with pytest.raises(InputError, match='one point along a direction that crosses no vacuum'):
        fit.fit_model(bulk, ModelOrbitals(projections, np.ones(2, dtype=bool)), 1, None)


def test_one_that_keeps_its_orbitals_is_left_alone():
    overlaps, orbitals, windows = two_bands(weight=1.0)
    smoothest = disentangle(overlaps, orbitals.projections.matrices, windows, max_iterations=30).point
    assert abs(disentangled(overlaps, orbitals, windows).gauge) == pytest.approx(abs(smoothest))


def three_of_four_bands(size):
    """A model, the overlaps of all its bands but the highest, and their projections on its four orbitals."""
    model = kane_mele(lambda_so=0.1, lambda_r=0.0, lambda_v=3.0)
    overlaps, projections = replace(model, occupied=3).solve([size])
    return model, overlaps, ModelOrbitals(projections, np.ones(4, dtype=bool))


def test_what_the_bands_lack_of_the_orbitals_is_filled_in():
    model, overlaps, orbitals = three_of_four_bands(6)
    subspace = projected(overlaps.energies, orbitals, overlaps.energies < 0)
    levels, states = np.linalg.eigh(model.hamiltonian.at(overlaps.mesh.kpoints))
    capped = (states * levels.clip(max=levels[:, 2].min())[:, None]) @ dagger(states)
    assert subspace.matrices == pytest.approx(capped, abs=1e-6) and subspace.least == pytest.approx(1)
    # Point-like orbitals have a position operator that is diagonal, and the same at every k.
    connection = subspace.connection(overlaps, orbitals, model.centres)
    expected = model.centres.T[:, None, :, None] * np.eye(4) + 0 * connection
    assert connection[:2] == pytest.approx(expected[:2], abs=1e-6)
    assert abs(replace(subspace, beyond=None).connection(overlaps, orbitals, model.centres) - expected).max() > 0.1


def test_rough_upper_bands_are_smoothed_and_the_lower_states_stay():
    model, overlaps, _ = three_of_four_bands(12)
    levels, states = np.linalg.eigh(model.hamiltonian.at(overlaps.mesh.kpoints))
    levels[:, 2:] += np.random.default_rng(0).random((len(levels), 1))
    rough = (states * levels[:, None]) @ dagger(states)
    interpolation = fit._Interpolation(overlaps, model.centres)

    def error(matrices):
        return abs(interpolation.hamiltonian(matrices).energies(RANDOM) - model.hamiltonian.energies(RANDOM))[
            :, :2
        ].max()

    *_, smooth = shortened(interpolation.mesh, model.centres, rough, lowest=0.0)
    assert error(smooth) < error(rough) / 5
    assert smooth @ states[..., :2] == pytest.approx(states[..., :2] * levels[:, None, :2], abs=1e-5)
