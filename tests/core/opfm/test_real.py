"""Without spin the functions are real, where time reversal allows."""

from dataclasses import replace

import numpy as np
import pytest

from aiida_opfm.core import SearchSettings, wannierize
from aiida_opfm.core.lattice.crystal import Crystal
from aiida_opfm.core.model.hamiltonian import hermitian
from aiida_opfm.core.model.tight_binding import TightBindingModel
from aiida_opfm.core.opfm.real import orbital_phases
from aiida_opfm.formats.wannier90.seed import read_seed
from aiida_opfm.models import haldane, kane_mele
from tests.support import copy_example, in_random_gauge


def layer(phases):
    """Return five orbitals with random real hoppings, three of them low, each then given a phase."""
    rng = np.random.default_rng(0)
    terms = [((0, 0, 0), np.diag([-2.0, -2.3, -1.7, 2, 2]))]
    terms += [(cell, 0.2 * rng.normal(size=(5, 5))) for cell in ((0, 0, 0), (1, 0, 0), (0, 1, 0))]
    hamiltonian = hermitian((cell, phases.conj()[:, None] * matrix * phases) for cell, matrix in terms)
    centres = rng.random((5, 3)) * [3, 3, 0]
    crystal = Crystal(3 * np.eye(3), ('X',) * 5, centres, (True, True, False))
    return TightBindingModel(crystal, hamiltonian, centres, tuple('abcde'), 3)


@pytest.mark.parametrize('phases', [np.ones(5), np.exp(1j * np.arange(5))], ids=['real orbitals', 'with phases'])
def test_the_hamiltonian_is_real_and_the_spread_no_higher(phases, monkeypatch):
    overlaps, projections = layer(phases).solve([8])
    real = wannierize(overlaps, projections).functions
    monkeypatch.setattr('aiida_opfm.core.opfm.real._ASYMMETRY', np.nan)  # Nothing passes the test of time reversal.
    free = wannierize(overlaps, projections).functions
    assert abs(real.hamiltonian.hoppings.imag).max() < 1e-4 < 1e-2 < abs(free.hamiltonian.hoppings.imag).max()
    assert real.spread.total <= free.spread.total * (1 + 1e-4)


def test_time_reversal_is_seen_in_any_gauge_and_only_without_spin():
    assert orbital_phases(*in_random_gauge(*layer(np.ones(5)).solve([6]), 0)) == pytest.approx(np.ones(5))
    assert orbital_phases(*haldane(m=1.2).solve([6])) is None
    overlaps, projections = kane_mele().solve([6])
    assert orbital_phases(replace(overlaps, spinors=False), projections) is None


def test_real_functions_that_lead_to_a_higher_spread_are_not_taken(tmp_path):
    outcome = wannierize(*read_seed(copy_example('example02', tmp_path)), SearchSettings(plain=True))
    assert outcome.functions.spread.total == pytest.approx(7.7513, abs=1e-3)
