import re
from dataclasses import replace

import ase.build
import ase.spacegroup
import numpy as np
import pytest

from aiida_opfm.core.lattice.crystal import Crystal
from aiida_opfm.core.symmetry.crystals import primitive, space_group
from aiida_opfm.core.symmetry.idealization import symmetrized
from tests.structures import crystal_of, dry_run, pw_input
from tests.support import bilayer, silicon


def expanded(number, parameters, **sites):
    return crystal_of(ase.spacegroup.crystal(list(sites), list(sites.values()), spacegroup=number, cellpar=parameters))


def perovskite(shift=0.0, c=4.0):
    fractional = np.array([[0, 0, 0], [0.5, 0.5, 0.5 + shift], [0.5, 0.5, 0], [0.5, 0, 0.5], [0, 0.5, 0.5]])
    cell = np.diag([4.0, 4.0, c])
    return Crystal(cell, ('Ba', 'Ti', 'O', 'O', 'O'), fractional @ cell)


def placed(crystal, fractional):
    return replace(crystal, positions=np.array(fractional) @ crystal.cell)


def with_rounded_vectors(crystal, digits):
    return placed(replace(crystal, cell=crystal.cell.round(digits)), crystal.fractional.round(digits))


CRYSTALS = {
    194: expanded(194, [2.286, 2.286, 3.584, 90, 90, 120], Si=(1 / 3, 2 / 3, 0.25)),
    186: crystal_of(ase.build.bulk('SiC', 'wurtzite', a=3.08, c=5.05, u=0.37612)),
    166: expanded(166, [4.143, 4.143, 28.636, 90, 90, 120], Si=(0, 0, 0.40081), C=(0, 0, 0)),
    164: crystal_of(bilayer('Si').repeat((3, 1, 1))),
    154: expanded(154, [4.916, 4.916, 5.405, 90, 90, 120], Si=(0.4697, 0, 2 / 3), C=(0.4135, 0.2669, 0.7858)),
    62: expanded(62, [8.48, 5.40, 6.96, 90, 90, 90], Si=(0.1885, 0.25, 0.1675), C=(0.0825, 0.0265, 0.8095)),
}
ROUNDINGS = {
    'three digits': lambda crystal: placed(crystal, crystal.fractional.round(3)),
    'four digits': lambda crystal: placed(crystal, crystal.fractional.round(4)),
    'vectors too': lambda crystal: with_rounded_vectors(crystal, 4),
    'Cartesian': lambda crystal: replace(crystal, cell=crystal.cell.round(3), positions=crystal.positions.round(3)),
}
#: The last crystal has no thirds, and four digits hold it exactly.
CASES = [(number, name) for number in CRYSTALS for name in ROUNDINGS if number != 62 or name == 'three digits']


def operations_in_pw(crystal):
    """Return how many operations pw.x finds in the primitive cell."""
    crystal = primitive(crystal) or crystal
    rows = [
        f'{name} {x:.10f} {y:.10f} {z:.10f}' for name, (x, y, z) in zip(crystal.symbols, crystal.positions, strict=True)
    ]
    cell = '\n'.join(['CELL_PARAMETERS angstrom', *(f'{x:.10f} {y:.10f} {z:.10f}' for x, y, z in crystal.cell)])
    text = pw_input('ibrav = 0', rows, cell, 'angstrom').replace('ecutwfc = 1', 'ecutwfc = 5')
    return int(re.search(r'(\d+) Sym\. Ops', dry_run(text))[1])


@pytest.mark.parametrize(('number', 'rounding'), CASES)
def test_rounded_numbers_go_to_their_symmetric_places(number, rounding):
    exact = CRYSTALS[number]
    rounded = ROUNDINGS[rounding](exact)
    restored = symmetrized(rounded)
    assert space_group(restored) == space_group(exact) == number
    assert restored.symbols == rounded.symbols
    assert restored.cell == pytest.approx(rounded.cell, abs=1e-3)
    assert restored.fractional == pytest.approx(rounded.fractional, abs=1e-3)
    assert len((primitive(restored) or restored).symbols) == len((primitive(exact) or exact).symbols)
    assert symmetrized(restored) is None


@pytest.mark.parametrize(('number', 'rounding'), CASES)
def test_pw_finds_the_restored_symmetry(number, rounding):
    restored = symmetrized(ROUNDINGS[rounding](CRYSTALS[number]))
    assert operations_in_pw(restored) == operations_in_pw(CRYSTALS[number])


def test_thirds_that_are_cut_short_become_thirds():
    rounded = placed(CRYSTALS[194], [[0.333, 0.666, 0.25], [0.666, 0.333, 0.75]])
    assert space_group(rounded) != 194
    assert symmetrized(rounded).fractional == pytest.approx(np.array([[4, 8, 3], [8, 4, 9]]) / 12, abs=1e-9)


@pytest.mark.parametrize('number', CRYSTALS)
def test_a_symmetric_crystal_is_left_alone(number):
    assert symmetrized(CRYSTALS[number]) is None


@pytest.mark.parametrize(
    ('crystal', 'number'),
    [
        pytest.param(perovskite(shift=0.001), 99, id='polar by the last of three digits'),
        pytest.param(perovskite(shift=0.00052), 99, id='polar by 0.002 Å'),
        pytest.param(perovskite(c=4.001), 123, id='strained by the last digit'),
        pytest.param(placed(crystal_of(silicon()), [[0, 0, 0], [0.251, 0.251, 0.251]]), 166, id='frozen phonon'),
        pytest.param(placed(crystal_of(silicon()), [[0, 0, 0], [0.252, 0.25, 0.25]]), 12, id='one coordinate'),
        pytest.param(placed(crystal_of(bilayer(c=20)), [[0, 0, 0.412], [1 / 3, 2 / 3, 0.413]]), 164, id='buckled'),
    ],
)
def test_an_intended_distortion_survives(crystal, number):
    assert space_group(crystal) == number
    assert symmetrized(crystal) is None


def test_a_distortion_survives_beside_rounded_thirds():
    layer = placed(crystal_of(bilayer(c=20)), [[0.333, 0.667, 0.499], [0.667, 0.333, 0.501]])
    restored = symmetrized(replace(layer, pbc=(True, True, False)))
    assert restored.fractional == pytest.approx(np.array([[1 / 3, 2 / 3, 0.499], [2 / 3, 1 / 3, 0.501]]), abs=1e-9)
    assert restored.pbc == (True, True, False)


@pytest.mark.parametrize(('height', 'number'), [(5, 123), (30, 99)])
def test_a_miss_by_a_whole_digit_is_rounding_only_if_it_is_small(height, number):
    cell = np.diag([3.0, 3.0, height])
    crystal = Crystal(cell, ('C', 'Si', 'Si'), np.array([[0, 0, 0], [0.5, 0.5, 0.124], [0.5, 0.5, 0.877]]) @ cell)
    assert space_group(symmetrized(crystal) or crystal) == number


def test_kinds_of_one_element_stay_different():
    rounded = replace(ROUNDINGS['three digits'](CRYSTALS[194]), symbols=('Si1', 'Si2'))
    assert space_group(symmetrized(rounded)) == 187


def test_the_noise_of_a_relaxation_goes():
    exact = CRYSTALS[186]
    noisy = replace(exact, positions=exact.positions + np.random.default_rng(0).uniform(-1e-4, 1e-4, (4, 3)))
    assert space_group(noisy) != 186
    assert space_group(symmetrized(noisy)) == 186
