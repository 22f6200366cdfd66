"""The band gap, and the zero of energy that follows from it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from aiida_opfm.core import classify, surface_spectrum
from aiida_opfm.core.bands import MeshGap
from aiida_opfm.core.gap.edges import fermi_level, find_edges
from aiida_opfm.core.phase.evidence import Evidence, Finding, judge_phase
from aiida_opfm.core.phase.from_mesh import examine_mesh
from aiida_opfm.models import haldane
from tests.random_models import random_model
from tests.semimetals import from_function

#: Two edges that lie on no mesh: the valence band ends at -0.2 eV, and the conduction band starts at 0.3 eV.
INDIRECT = from_function(
    lambda x, y, z: np.diag(
        [
            np.cos(x - 0.5) + np.cos(y - 1.2) + np.cos(z + 0.17) - 3.2,
            3.3 - np.cos(x + 2.3) - np.cos(y - 0.17) - np.cos(z - 0.9),
        ]
    ),
    1,
)


def test_edges_between_the_points_of_the_mesh():
    edges = find_edges(INDIRECT)
    assert (edges.valence, edges.conduction) == pytest.approx((-0.2, 0.3), abs=1e-5)


def test_an_edge_beside_a_point_of_high_symmetry():
    """The band -(cos x - cos 0.15)² has a dip at Γ, and its top less than half a step of the mesh away."""
    model = from_function(
        lambda x, y, z: np.diag([np.cos(y) + np.cos(z) - 2 - 50 * (np.cos(x) - np.cos(0.15)) ** 2, 1.0]), 1
    )
    assert find_edges(model).valence == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize('seed', range(1000, 1004))
def test_random_models_do_no_worse_than_a_search_that_uses_no_slopes(seed):
    model = random_model(seed)
    kpoints, expected = np.random.default_rng(seed).random((3000, 3)), 0
    for band, sign in ((model.occupied - 1, -1), (model.occupied, 1)):

        def level(kpoint, band=band, sign=sign):
            return sign * model.hamiltonian.energies(kpoint)[..., band]

        expected += min(minimize(level, one, method='Nelder-Mead').fun for one in kpoints[level(kpoints).argsort()[:3]])
    assert find_edges(model).gap < expected + 1e-5


def test_the_band_gap_of_bands_that_touch_is_not_positive():
    assert classify(haldane(m=0, t2=0)).band_gap == pytest.approx(0, abs=1e-8)


def test_only_a_model_gives_a_band_gap_and_pw_can_narrow_it():
    gap = MeshGap(0.004, [0, 0, 0], -0.01)
    assert judge_phase(examine_mesh(gap, None)).band_gap is None
    assert judge_phase(Evidence(gap=Finding(gap, 'dft'))).band_gap == 0.004
    assert judge_phase(Evidence(gap=Finding(replace(gap, overlap=0.1), 'dft'))).band_gap == -0.1


@pytest.mark.parametrize(
    ('figures', 'expected'),
    [
        ({}, 0.05),
        ({'fermi_energy': 0.25}, 0.25),  # A file's.
        ({'fermi_energy': 0.35, 'error': 0.001}, 0.05),  # A run's, from a coarse mesh.
        ({'fermi_energy': -3.2, 'error': 0.001}, -3.2),  # A run's, in a half-filled band.
    ],
)
def test_the_fermi_level(figures, expected):
    assert fermi_level(replace(INDIRECT, **figures), find_edges(INDIRECT)) == pytest.approx(expected, abs=1e-5)


def test_a_surface_has_its_zero_in_the_band_gap():
    model = replace(INDIRECT, fermi_energy=0.35, error=0.001)
    spectrum = surface_spectrum(model, (0, 0, 1), points=(4, 4), cuts=[], hints=[(0, 0, 0)])
    assert spectrum.fermi_energy == pytest.approx(0.05, abs=1e-5)
