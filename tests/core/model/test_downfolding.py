from dataclasses import replace

import numpy as np
import pytest

from aiida_opfm.core.model.downfolding import without_far_orbitals
from aiida_opfm.core.model.tight_binding import changed
from aiida_opfm.core.symmetry.space_group import SpaceGroup
from tests.disguises import mixed, padded
from tests.random_models import random_model

KPOINTS = np.random.default_rng(1).random((40, 3))


@pytest.mark.parametrize(
    'options',
    [{}, {'deep': 10, 'hopping': 0.02}, {'coupling': 0.01}, {'deep': 7, 'coupling': 0.01, 'hopping': 0.02}],
    ids=str,
)
@pytest.mark.parametrize('seed', [4, 1049])
def test_the_levels_are_within_the_bound_and_closer_than_without_the_second_order(seed, options):
    original, deep = random_model(seed), options.get('deep', 0)
    model = padded(original, 30, paired=deep % 2 == 0, **options)
    small, bound = without_far_orbitals(model)
    assert (small.occupied, small.labels) == (original.occupied, original.labels)
    exact = model.hamiltonian.energies(KPOINTS)[:, deep : deep + len(small.labels)]
    error = abs(small.hamiltonian.energies(KPOINTS) - exact).max()
    assert error <= bound + 1e-12
    if 'coupling' in options:
        assert bound < 50 * error < 25 * abs(original.hamiltonian.energies(KPOINTS) - exact).max()
    else:
        assert bound == 0


def test_what_the_model_was_told_is_kept():
    model = padded(random_model(0), 30)
    group = SpaceGroup.of_crystal(model.crystal, 1e-3)
    small = without_far_orbitals(changed(model, symmetry=group))[0]
    assert small.symmetry is group
    assert small.spins.tolist() == random_model(0).spins.tolist()


def cut_pair(model):
    return replace(model, spins=np.repeat([1, -1], len(model.spins) // 2))


def cut_shell(model):
    count = len(model.labels)
    return replace(model, labels=(*('X f',) * (count - 1), 'X s'), centres=np.zeros((count, 3)), spins=None)


@pytest.mark.parametrize(
    'make',
    [
        lambda model: padded(model, 30, coupling=0.3),
        lambda model: padded(model, 30, hopping=2.0),
        lambda model: mixed(padded(model, 30)),
        lambda model: cut_pair(padded(model, 30)),
        lambda model: cut_shell(padded(model, 22 - len(model.labels))),
    ],
    ids=['strong coupling', 'wide bands', 'mixed', 'half a pair', 'part of a shell'],
)
def test_a_model_stays_as_it_is_if_no_orbitals_can_go(make):
    model = make(random_model(4))
    assert without_far_orbitals(model) == (model, 0.0)
