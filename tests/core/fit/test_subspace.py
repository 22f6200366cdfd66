from dataclasses import replace

import numpy as np
import pytest

from aiida_opfm.core import InputError
from aiida_opfm.core.fit import fit
from aiida_opfm.core.fit.orbitals import ModelOrbitals
from aiida_opfm.core.wannier.disentangle import Windows, disentangle
from aiida_opfm.models import haldane


def two_bands(weight):
    """A smooth band, and a rougher one that has most of the ``weight`` that the two hold of an orbital."""
    overlaps = haldane().solve([4])[0]
    shape = overlaps.matrices.shape[:2]
    overlaps = replace(overlaps, matrices=np.tile(np.diag([1, 0.88 + 0j]), (*shape, 1, 1)), energies=None)
    trial = weight**0.5 * np.tile([[0.4], [0.84**0.5 + 0j]], (shape[0], 1, 1))
    return overlaps, trial, Windows(np.zeros((shape[0], 2), dtype=bool), np.ones((shape[0], 2), dtype=bool))


def test_a_subspace_that_would_lose_an_orbital_is_pulled_towards_it():
    overlaps, trial, windows = two_bands(weight=0.0025)
    smoothest = disentangle(overlaps, trial, windows).point
    basis, least = fit._subspace(overlaps, trial, windows)
    assert abs(smoothest.conj().swapaxes(1, 2) @ trial) == pytest.approx(0.02, abs=1e-4)
    assert abs(basis.conj().swapaxes(1, 2) @ trial) == pytest.approx(least)
    assert least > 0.03


def test_one_plane_of_a_bulk_crystal_gives_no_model():
    overlaps, projections = haldane().solve([4])
    bulk = replace(overlaps, crystal=replace(overlaps.crystal, pbc=(True, True, True)))
    with pytest.raises(InputError, match='one point along a direction that crosses no vacuum'):
        fit.fit_model(bulk, ModelOrbitals(projections, np.ones(2, dtype=bool)), 1, None)


def test_one_that_keeps_its_orbitals_is_left_alone():
    arrays = two_bands(weight=1.0)
    assert fit._subspace(*arrays)[0] == pytest.approx(disentangle(*arrays, max_iterations=30).point)
