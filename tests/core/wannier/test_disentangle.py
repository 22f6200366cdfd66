"""Disentanglement, against wannier90.x on its own examples."""

from dataclasses import replace

import numpy as np
import pytest

from aiida_opfm.core import InputError, Overlaps
from aiida_opfm.core.bands import multiplet_means
from aiida_opfm.core.numerics.linalg import dagger
from aiida_opfm.core.wannier.disentangle import Windows, disentangle, reduced
from aiida_opfm.core.wannier.spread import invariant_spread
from aiida_opfm.formats.wannier90.amn import read_amn, read_eig
from aiida_opfm.formats.wannier90.mmn import read_mmn
from aiida_opfm.formats.wannier90.win import Win
from tests.support import copy_example, spreads_in, wannier90

#: The top of the frozen window and of the outer one, in eV, as in each example's .win.
EXAMPLES = {'example03': (6.4, 17.0), 'example04': (13.0, 38.0)}


@pytest.fixture(scope='module', params=EXAMPLES)
def example(request, tmp_path_factory):
    seed = copy_example(request.param, tmp_path_factory.mktemp(request.param))
    win = Win(seed.with_suffix('.win').read_text())
    mesh, matrices = read_mmn(seed.with_suffix('.mmn'), win.crystal().cell, *win.mesh())
    sizes = len(mesh), matrices.shape[-1]
    overlaps = Overlaps(win.crystal(), mesh, matrices, read_eig(seed.with_suffix('.eig'), *sizes))
    frozen, outer = EXAMPLES[request.param]
    windows = Windows(overlaps.energies <= frozen, overlaps.energies <= outer)
    return seed, overlaps, read_amn(seed.with_suffix('.amn'), *sizes), windows


def test_the_subspace_is_as_smooth_as_that_of_wannier90(example):
    seed, overlaps, trial, windows = example
    subspace = disentangle(overlaps, trial, windows)
    smaller, states = reduced(overlaps, subspace.point)
    assert subspace.converged and subspace.history[-1] < subspace.history[0]
    assert subspace.history[-1] == pytest.approx(invariant_spread(smaller), rel=1e-10)
    assert subspace.history[-1] == pytest.approx(spreads_in(wannier90(seed.parent, seed.name))[0], rel=1e-5)

    assert abs(dagger(states) @ states - np.eye(smaller.num_bands)).max() < 1e-10
    assert not subspace.point[~windows.allowed].any()
    frozen = windows.frozen[:, : smaller.num_bands]
    assert smaller.energies[frozen] == pytest.approx(overlaps.energies[windows.frozen])


def test_frozen_states_need_not_be_the_lowest(example):
    _, overlaps, trial, windows = example
    frozen = np.zeros_like(windows.frozen)
    frozen[::2, 1], frozen[::3, 5] = True, True
    subspace = disentangle(overlaps, trial, replace(windows, frozen=frozen), max_iterations=20)
    assert (abs(subspace.point[frozen]) ** 2).sum(axis=-1) == pytest.approx(1)
    assert subspace.history[-1] == pytest.approx(invariant_spread(reduced(overlaps, subspace.point)[0]), rel=1e-10)
    assert not subspace.converged and len(subspace.history) == 21


def test_windows_that_hold_no_subspace_are_refused(example):
    _, overlaps, trial, windows = example
    with pytest.raises(InputError, match='narrow the frozen window'):
        disentangle(overlaps, trial, Windows(np.ones_like(windows.frozen), windows.allowed))
    with pytest.raises(InputError, match='widen the outer window'):
        disentangle(overlaps, trial, Windows(windows.frozen, windows.frozen))


def test_a_multiplet_shares_one_value():
    energies, values = np.array([[0, 1, 1.0005, 2], [2, 2, 2, 3]]), np.array([[1.0, 2, 4, 8], [0, 3, 6, 1]])
    assert multiplet_means(energies, values).tolist() == [[1, 3, 3, 8], [3, 3, 3, 1]]
