"""A ferromagnet from collinear states, against spinor pw.x."""

import functools
import shutil

import ase.build
import numpy as np
import pytest

from aiida_opfm.core.wannier.spread import invariant_spread
from aiida_opfm.formats.espresso.density import turn_to_spinors
from aiida_opfm.formats.espresso.save import SaveFolder
from tests.unfolding import SMEARING, SPIN_ORBIT, Case, scalar_file

ATOMS, OCCUPIED = ase.build.bulk('MnTe', 'zincblende', a=6.33), 13
SYSTEM = {'ecutwfc': 28, 'starting_magnetization(1)': 0.7} | SMEARING
#: The polar and the azimuthal angle of each axis, and how many of the 48 operations of the collinear states it keeps.
AXES = {(0, 0, 1): (0, 0, 8), (1, 1, 0): (90, 45, 4)}


#: A mesh that misses Γ, where this cutoff leaves almost no gap.
SHIFTED = 'automatic\n2 2 2 1 1 1\n'


def case(**system):
    pseudos = {name: scalar_file(name) for name in ('Mn', 'Te')} if 'nspin' in system else {}
    return Case(ATOMS, (2, 2, 2), 14, SYSTEM | system, pseudos, SHIFTED, conv_thr=1e-7)


@functools.cache
def collinear():
    return case(nspin=2)


@functools.cache
def spinors(axis):
    return case(**SPIN_ORBIT, **{'angle1(1)': AXES[axis][0], 'angle2(1)': AXES[axis][1]})


def at(states, kpoint):
    """Return the levels near the gap at a k-point, or at an image of it."""
    offsets = np.einsum('ki,gij->kgj', states.kpoints, states.operations.on_kpoints) - kpoint
    point = abs(offsets - offsets.round()).max(axis=2).min(axis=1).argmin()
    return states.energies[point, OCCUPIED - 3 : OCCUPIED + 1]


@pytest.mark.parametrize('axis', AXES)
def test_one_collinear_scf_gives_the_spinors_of_any_axis(axis):
    ours, theirs = (
        SaveFolder(collinear().irreducible).coupled_states(axis),
        SaveFolder(spinors(axis).irreducible).states(),
    )
    assert len(ours.operations) == len(theirs.operations) == AXES[axis][2]
    errors = np.array([at(ours, kpoint) - at(theirs, kpoint) for kpoint in theirs.kpoints])
    assert abs(errors).max() < 0.015
    one, other = (
        spinors(axis).unfolded(spinors(axis).irreducible, range(2), states=states) for states in (ours, theirs)
    )
    assert invariant_spread(one.overlaps) == pytest.approx(invariant_spread(other.overlaps), rel=0.005)


def test_the_axis_matters_more_than_that_error():
    levels = [at(SaveFolder(spinors(axis).irreducible).states(), np.array([0, 0.5, 0.5])) for axis in AXES]
    assert abs(levels[0] - levels[1]).max() > 0.03


def test_spinors_read_a_collinear_density_that_was_turned(tmp_path):
    axis = (1, 1, 0)
    turn_to_spinors(shutil.copytree(collinear().scf, tmp_path / 'aiida.save'), axis)
    found = SaveFolder(spinors(axis).pw((2, 2, 2), tmp_path / 'aiida.save', 1e-6)).run.energies
    assert abs(found - SaveFolder(spinors(axis).irreducible).run.energies)[:, : OCCUPIED + 1].max() < 0.015


def test_with_no_coupling_each_state_has_one_spin():
    save = SaveFolder(collinear().irreducible)
    states = save.states()
    both = np.sort(save.run.energies, axis=1)[0, : states.energies.shape[1]]
    assert np.array_equal(states.energies[0], both)
    weights = abs(spinors((0, 0, 1)).unfolded(collinear().irreducible, range(OCCUPIED)).projections.matrices) ** 2
    up, down = weights[..., ::2].sum(axis=2), weights[..., 1::2].sum(axis=2)
    assert np.minimum(up, down).max() < 1e-20 and ((up > down).sum(axis=1) == 9).all()
