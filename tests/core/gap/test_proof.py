import itertools
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

from aiida_opfm.core import Hamiltonian
from aiida_opfm.core.errors import InputError
from aiida_opfm.core.gap.boxes import BoxBounds
from aiida_opfm.core.gap.direct_gap import DirectGap
from aiida_opfm.core.gap.equivalence import lattice_rotations
from aiida_opfm.core.gap.nodes import find_nodes
from aiida_opfm.core.gap.proof import prove_gap
from aiida_opfm.core.gap.search import GapSearch, Valley, find_gap
from aiida_opfm.core.gap.wedge import Wedge
from aiida_opfm.core.model.tight_binding import in_basis
from aiida_opfm.core.symmetry.space_group import SpaceGroup
from aiida_opfm.formats.phase_records import pack_gap_search, unpack_gap_search
from aiida_opfm.models import TightBindingModel, haldane
from tests.random_models import random_model
from tests.semimetals import X, Y, Z, dirac, distance, from_function, shifted, weyl

REVERSAL = np.array([np.eye(3), -np.eye(3)], dtype=int)
SKEW = np.array([[1, 2, 0], [0, 1, 0], [-1, 1, 1]])


def gaps_of(model, kpoints):
    return np.diff(model.hamiltonian.energies(kpoints))[..., model.occupied - 1]


def densely_searched(model, points, starts):
    """Return the least gap on random points, and after Nelder and Mead's method from the best of them."""
    kpoints = np.random.default_rng(0).random((points, 3))
    best = kpoints[gaps_of(model, kpoints).argsort()[:starts]]
    return min(scipy.optimize.minimize(lambda k: gaps_of(model, k), one, method='Nelder-Mead').fun for one in best)


def blind_search(model):
    """Return a search that has looked at one point only."""
    kpoint = np.array([[0.31, 0.43, 0.27]]) * model.crystal.pbc
    return GapSearch((Valley(kpoint, float(gaps_of(model, kpoint)[0]), 0.0),), overlap=0.0, noise=0.0)


def slow(values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


@pytest.mark.parametrize('seed', [0, 4, 6, 9, 11, 12, *slow(range(100, 130))])
def test_the_bound_is_below_the_least_gap_and_owes_nothing_to_the_search(seed):
    model = random_model(seed)
    proof = prove_gap(model, blind_search(model))
    least = densely_searched(model, *((3000, 2) if seed < 100 else (30_000, 10)))
    if proof.search.closed:
        assert proof.bound is None
        assert gaps_of(model, proof.search.valleys[0].kpoints).max() < 1e-6
    else:
        assert proof.search.valleys[0].gap / 2 < proof.bound < min(least, find_gap(model).valleys[0].gap)


@pytest.mark.parametrize('seed', [1, 4, 9])
@pytest.mark.parametrize('side', [0.3, 0.05, 0.005])
def test_no_point_of_a_box_has_a_gap_below_its_bound(seed, side):
    direct_gap, rng = DirectGap(random_model(seed)), np.random.default_rng(0)
    boxes, sides = BoxBounds(direct_gap), side * np.array([1, 0.7, 1.2])[: direct_gap.dimension]
    centres = rng.integers(-200, 200, (30, len(sides))) * sides
    inside = centres[:, None] + np.clip(rng.normal(0, 0.6, (60, len(sides))), -0.5, 0.5) * sides
    least = direct_gap.gaps(inside.reshape(-1, len(sides)) @ direct_gap.vectors).reshape(30, -1).min(axis=1)
    slack = least - boxes.examine(centres, sides)[1] + boxes.error(sides)
    assert 0 < slack.min() < 200 * side**2


def test_a_dip_that_neither_the_centre_nor_the_corners_show_is_bounded():
    model = from_function(lambda x, y, z: (1 + 0.9 * np.cos(x)) * Z, 1, pbc=(True, False, False))
    boxes, sides = BoxBounds(DirectGap(model)), np.array([0.1])
    interpolated = boxes.examine(np.array([[0.48]]), sides)[1][0]
    assert interpolated - 0.03 > 0.99 * 0.2
    assert 0.1 < interpolated - boxes.error(sides) < 0.2


def hidden(steep, flat=0.1, count=5):
    """Return the model with flat bands in its gap, which are more than the search looks behind."""
    cells, size = steep.hamiltonian.cells, len(steep.centres) + 2 * count
    levels = np.diag(np.repeat([flat, -flat], count))
    blocks = [
        scipy.linalg.block_diag(10 * block, levels * (not cell.any()))
        for cell, block in zip(cells, steep.hamiltonian.hoppings, strict=True)
    ]
    hamiltonian = Hamiltonian(cells, np.array(blocks))
    return TightBindingModel(steep.crystal, hamiltonian, np.zeros((size, 3)), ('X',) * size, steep.occupied + count)


@pytest.mark.parametrize('seed', [0, *slow(range(1, 6))])
def test_nodes_that_the_search_misses_are_found_and_leave_no_bound(seed):
    place = np.random.default_rng(seed).random(3)
    model = hidden(shifted(weyl(), place))
    search = find_gap(model)
    assert seed or not search.closed
    proof = prove_gap(model, search, effort=0.2)
    assert proof.bound is None
    nodes = sorted(find_nodes(model, proof.search).nodes, key=lambda node: node.chirality)
    assert [node.chirality for node in nodes] == [-1, 1]
    assert distance([node.kpoint for node in nodes], place + np.outer([-1, 1], [0, 0, 0.1234])).max() < 1e-6


def test_a_narrow_open_valley_that_the_search_misses_is_handed_back():
    model = hidden(shifted(haldane(m=1e-3, t2=0), (0.0731, -0.2917, 0)), flat=0.03)
    search = find_gap(model)
    assert search.valleys[0].gap == pytest.approx(0.06)
    proof = prove_gap(model, search)
    assert proof.search.valleys[0].gap == pytest.approx(0.02)
    assert 0.01 < proof.bound < 0.02


def test_a_budget_that_ends_early_leaves_a_lower_bound_and_then_none():
    model = random_model(9)
    search = find_gap(model)
    bounds = [prove_gap(model, search, effort=boxes / 60_000).bound for boxes in (100, 900, 3000)]
    assert bounds[0] is None
    assert 0 < bounds[1] < search.valleys[0].gap / 2 < bounds[2]


CELLS = {
    'face-centred': 1 - np.eye(3),
    'body-centred': 1 - 2 * np.eye(3),
    'hexagonal': np.array([[1, 0, 0], [-0.5, 0.75**0.5, 0], [0, 0, 3]]),
    'rhombohedral': np.eye(3) + 2,
}


@pytest.mark.parametrize('name', CELLS)
def test_the_wedge_holds_one_image_of_every_point(name):
    model = in_basis(weyl(cell=CELLS[name]), SKEW)
    direct_gap = DirectGap(model)
    wedge = Wedge(direct_gap, np.unique(SpaceGroup.of_crystal(model.crystal, 1e-5).on_kpoints, axis=0))
    images = np.random.default_rng(0).random((10, 3)) @ lattice_rotations(direct_gap) % 1
    images = (images[:, None] + np.array(list(itertools.product(range(-2, 2), repeat=3)))[:, None]).reshape(-1, 10, 3)
    inside = wedge.meets(images.reshape(-1, 3), np.zeros(3)).reshape(-1, 10)
    assert inside.sum(axis=0).tolist() == [1] * 10
    assert (abs(images[inside]) <= wedge.reach).all()


def test_symmetry_saves_boxes_and_its_error_is_paid_for():
    model = in_basis(dirac(0.3), SKEW)
    search, rotations = find_gap(model), SpaceGroup.of_crystal(model.crystal, 1e-5).on_kpoints
    axis = np.array([0, 0, 1]) @ SKEW.T
    rotations = rotations[(abs(axis @ rotations) == abs(axis)).all(axis=1)]
    gap, whole = search.valleys[0].gap, prove_gap(model, search)
    exact, rough, poor = (prove_gap(model, search, rotations, share * gap) for share in (0, 0.1, 0.2))
    assert exact.boxes < whole.boxes / 3
    assert gap / 2 < exact.bound < gap
    assert gap / 4 < rough.bound < 0.6 * gap
    assert (poor.bound, poor.boxes) == (whole.bound, whole.boxes)


@pytest.mark.parametrize('sign', [1, -1])
def test_the_bound_holds_in_the_half_of_the_zone_that_was_not_looked_at(sign):
    def hamiltonian(x, y, z):
        return np.cos(x) * X + np.sin(y) * Y + (0.2 + sign * 0.02 * np.sin(x)) * Z

    model = from_function(hamiltonian, 1, pbc=(True, True, False))
    assert 0 < prove_gap(model, blind_search(model), REVERSAL, 0.02).bound < 0.36 - 0.08


def test_rotations_that_are_no_group_are_refused():
    with pytest.raises(InputError, match='not a group'):
        prove_gap(dirac(0.3), blind_search(dirac(0.3)), REVERSAL[1:])


def test_the_bound_is_stored_and_is_absent_from_an_older_search():
    values = pack_gap_search(replace(blind_search(dirac()), bound=0.25))
    assert unpack_gap_search(values).bound == 0.25
    del values['bound']
    assert unpack_gap_search(values).bound is None
