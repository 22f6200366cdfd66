"""θ where no symmetry quantises it, so that its sign and its scale both show."""

import itertools

import numpy as np
import pytest

from aiida_opfm.core.lattice.mesh import regular_kpoints
from aiida_opfm.core.numerics.linalg import dagger, polar
from aiida_opfm.core.topology.theta.on_mesh import chern_simons
from aiida_opfm.models import qhz
from tests.support import in_cell, with_onsite

#: The fifth Dirac matrix. A mass along it breaks time reversal and inversion.
GAMMA_5 = np.kron([[0, -1j], [1j, 0]], np.eye(2))


def trial_orbitals(mass):
    """Return the two states that the mass lowers. No occupied state is orthogonal to them."""
    return np.linalg.eigh(mass * GAMMA_5)[1][:, :2]


def theta_by_its_definition(model, orbitals, size=20, step=1e-4):
    """Integrate -(1/4π) ε tr(A ∂A - (2i/3) A A A), with finite differences far below the spacing of the points."""

    def states(kpoints):
        occupied = np.linalg.eigh(model.hamiltonian.at(kpoints))[1][..., :2]
        return occupied @ polar(dagger(occupied) @ orbitals)

    kpoints = regular_kpoints([size] * 3)
    slopes = [(states(kpoints + step * axis) - states(kpoints - step * axis)) / (2 * step) for axis in np.eye(3)]
    connection = [1j * dagger(states(kpoints)) @ slope for slope in slopes]
    total = 0
    for order in itertools.permutations(range(3)):
        i, j, k = order
        form = connection[i] @ (1j * dagger(slopes[j]) @ slopes[k] - 2j / 3 * connection[j] @ connection[k])
        total += np.linalg.det(np.eye(3)[list(order)]) * np.trace(form, axis1=1, axis2=2).mean().real
    return -total / (4 * np.pi)


@pytest.mark.parametrize('transform', [np.eye(3, dtype=int), np.diag([1, 1, -1])], ids=['right', 'left'])
@pytest.mark.parametrize('mass', [0.8, -0.8])
def test_a_mass_that_breaks_time_reversal_gives_the_closed_form_with_its_sign(mass, transform):
    model, orbitals = with_onsite(qhz(), mass * GAMMA_5), trial_orbitals(mass)
    expected = theta_by_its_definition(model, orbitals) / np.pi
    assert abs(expected) == pytest.approx(0.207, abs=1e-3)
    overlaps, projections = in_cell(model, transform).solve([20])
    theta = chern_simons(overlaps, polar(projections.matrices @ orbitals), np.zeros((2, 3)))
    assert theta.resolved
    assert theta.over_pi == pytest.approx(expected, abs=0.01)
