"""Nodes that symmetry holds, in Weyl semimetals whose gaps are known."""

import numpy as np
import pytest

from aiida_opfm.core import Crystal
from aiida_opfm.core.gap.crossings import firmest_crossing
from aiida_opfm.core.gap.search import find_gap
from aiida_opfm.core.gap.settling import settle
from aiida_opfm.core.model.hamiltonian import hermitian
from aiida_opfm.core.model.tight_binding import TightBindingModel
from aiida_opfm.core.symmetry.space_group import PAULI
from tests.disguises import with_noise
from tests.semimetals import from_function

X, Y, Z = PAULI


def weyl(mass, field=0.0):
    """Its gap on the fourfold axis is 2 |mass - 2 - cos k_z|. A field moves the nodes off every axis and plane."""
    terms = [((0, 0, 0), (mass * Z + field * (X + 0.6 * Y)) / 2), ((0, 0, 1), -Z / 2)]
    terms += [((1, 0, 0), (-Z - 1j * X) / 2), ((0, 1, 0), (-Z - 1j * Y) / 2)]
    crystal = Crystal(np.diag([1.0, 1.0, 1.3]), ('A',), np.zeros((1, 3)))
    return TightBindingModel(crystal, hermitian(terms), np.zeros((2, 3)), ('A', 'A'), 1)


@pytest.mark.parametrize(('mass', 'depth'), [(2.5, 1.0), (2.97, 0.06)])
def test_the_depth_is_the_gap_where_the_two_nodes_would_meet(mass, depth):
    model = weyl(mass)
    assert firmest_crossing(model, find_gap(model)).depth == pytest.approx(depth, rel=0.1)


def test_an_insulator_has_none():
    assert firmest_crossing(weyl(3.5), find_gap(weyl(3.5))) is None


def test_nodes_that_no_symmetry_holds_have_none():
    model = weyl(2.5, field=0.3)
    search = find_gap(model)
    assert search.closed and firmest_crossing(model, search) is None


def double_weyl(height, bend=1.0):
    """The bands nearly touch on a whole surface, which the fourfold axis pierces at the nodes, as in Ag2O."""

    def hamiltonian(x, y, z):
        winding = 0.05 * (np.sin(x) + 1j * np.sin(y)) ** 2
        mass = bend * (2 - np.cos(x) - np.cos(y)) + np.cos(2 * np.pi * height) - np.cos(z)
        return winding.real * X + winding.imag * Y + mass * Z

    return from_function(hamiltonian, 1, cell=np.diag([1.0, 1.0, 1.3]))


def computed_gaps(model, truth, search, crossing):
    rounds = []
    while len((step := settle(model, search, 0.01, rounds, crossing))[1]):
        rounds.append(np.diff(truth.hamiltonian.energies(step[1]))[:, 0])
    return step[0], sum(map(len, rounds))


def test_a_held_node_is_confirmed_on_its_line_with_few_points():
    model = with_noise(double_weyl(0.15), 1e-5, np.random.default_rng(0))
    search = find_gap(model)
    (computed,), points = computed_gaps(model, double_weyl(0.153, 1.1), search, firmest_crossing(model, search))
    assert computed.gap < 1e-4 and computed.belongs_to(search.valleys[0])
    assert np.abs(computed.kpoint) == pytest.approx([0, 0, 0.153], abs=2e-5)
    assert points < 10


def test_a_node_that_has_left_the_line_is_still_found():
    model = weyl(2.5)
    search = find_gap(model)
    (computed,), _ = computed_gaps(model, weyl(2.5, field=0.003), search, firmest_crossing(model, search))
    assert computed.gap < 1e-4
