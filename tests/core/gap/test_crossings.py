"""The depth of a crossing, in Weyl semimetals whose gaps are known."""

import numpy as np
import pytest

from aiida_opfm.core import Crystal
from aiida_opfm.core.gap.crossings import crossing_depth
from aiida_opfm.core.gap.search import find_gap
from aiida_opfm.core.model.hamiltonian import hermitian
from aiida_opfm.core.model.tight_binding import TightBindingModel
from aiida_opfm.core.symmetry.space_group import PAULI

X, Y, Z = PAULI


def weyl(mass, field=0.0):
    """Its gap on the fourfold axis is 2 |mass - 2 - cos k_z|. A field moves the nodes off every axis and plane."""
    terms = [((0, 0, 0), (mass * Z + field * (X + 0.6 * Y)) / 2), ((0, 0, 1), -Z / 2)]
    terms += [((1, 0, 0), (-Z - 1j * X) / 2), ((0, 1, 0), (-Z - 1j * Y) / 2)]
    crystal = Crystal(np.diag([1.0, 1.0, 1.3]), ('A',), np.zeros((1, 3)))
    return TightBindingModel(crystal, hermitian(terms), np.zeros((2, 3)), ('A', 'A'), 1)


@pytest.mark.parametrize(('mass', 'depth'), [(2.5, 1.0), (2.97, 0.06), (3.5, 0.0)])
def test_it_is_the_gap_where_the_two_nodes_would_meet(mass, depth):
    model = weyl(mass)
    assert crossing_depth(model, find_gap(model)) == pytest.approx(depth, rel=0.1)


def test_nodes_that_no_symmetry_holds_have_none():
    model = weyl(2.5, field=0.3)
    search = find_gap(model)
    assert search.closed and crossing_depth(model, search) == 0
