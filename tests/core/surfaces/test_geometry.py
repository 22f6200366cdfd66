"""The choice of plane, termination and path, and what it must not depend on."""

from dataclasses import replace

import ase.build
import ase.io
import numpy as np
import pytest
from ase.neighborlist import neighbor_list

from aiida_opfm.core import Crystal, InputError
from aiida_opfm.core.model.hamiltonian import hermitian
from aiida_opfm.core.model.tight_binding import TightBindingModel
from aiida_opfm.core.surfaces.spectrum import surface_spectrum
from aiida_opfm.models import kane_mele, qhz
from tests.support import STRUCTURES, in_cell


def spectrum_of(model, **settings):
    return surface_spectrum(model, **{'cuts': [], 'points': (5, 5)} | settings)


def bonded(atoms, reach):
    """One orbital on each atom, with hoppings that fall off with distance."""
    size, terms = len(atoms), [((0, 0, 0), np.diag(atoms.numbers / 100))]
    for start, end, cell, distance in zip(*neighbor_list('ijSd', atoms, reach), strict=True):
        terms.append((tuple(cell), np.outer(np.eye(size)[start], np.eye(size)[end]) * np.exp(3 - distance) / 2))
    symbols = tuple(atoms.get_chemical_symbols())
    crystal = Crystal(atoms.cell.array, symbols, atoms.positions)
    return TightBindingModel(crystal, hermitian(terms), atoms.positions.copy(), symbols, 1)


def bi2se3():
    return ase.io.read(STRUCTURES / 'bi2se3.vasp')


def zincblende():
    return ase.build.bulk('GaAs', 'zincblende', 5.65)


@pytest.mark.parametrize(
    ('atoms', 'reach', 'indices', 'lattice', 'top', 'spacing', 'corners'),
    [
        (bi2se3(), 3.7, [0, 0, 1], 'hexagonal', 'Se', 28.64 / 3, 'ΓMK'),
        (ase.build.bulk('SnTe', 'rocksalt', 6.3), 3.2, [0, 0, 1], 'cubic', 'SnTe', 3.15, 'ΓXM'),
        (ase.build.bulk('Si', a=5.43), 2.5, [1, 1, 1], 'cubic', 'Si', 5.43 / 3**0.5, 'ΓMK'),
        (zincblende(), 2.5, [0, 1, 1], 'cubic', 'AsGa', 5.65 / 8**0.5, 'ΓXSY'),
    ],
)
def test_crystals_cleave_where_they_do_in_nature(atoms, reach, indices, lattice, top, spacing, corners):
    found = spectrum_of(bonded(atoms, reach))
    surface = found.surface
    assert (sorted(map(abs, surface.conventional_miller)), surface.lattice) == (indices, lattice)
    assert (surface.atoms, set(found.path.names)) == ((top, top), set(corners))
    assert surface.plane.spacing == pytest.approx(spacing, rel=1e-3)


def test_indices_refer_to_either_cell_and_their_sign_swaps_the_surfaces():
    model = bonded(zincblende(), 2.5)
    assert abs(spectrum_of(model, miller=(0, 0, 2)).surface.plane.normal) == pytest.approx([0, 0, 1])
    own = spectrum_of(model, miller=(0, 0, 1), cell='model').surface
    assert own.plane.normal == pytest.approx(np.array([1, 1, -1]) / 3**0.5)
    up, down = (spectrum_of(model, miller=(sign,) * 3, path='G M') for sign in (1, -1))
    assert up.surface.atoms == down.surface.atoms[::-1] == ('Ga', 'As')  # ASE's bond from Ga to As points along [111].
    assert up.half_infinite.weights == pytest.approx(down.half_infinite.weights[::-1])
    for name in ('as', '2'):
        other = spectrum_of(model, miller=(1, 1, 1), termination=name).surface
        assert other.atoms == ('As', 'Ga')
        assert other.terminations[1]['bonds'] == pytest.approx(3 * other.terminations[0]['bonds'])


@pytest.mark.parametrize(
    ('make', 'reach', 'miller'), [(bi2se3, 3.7, None), (bi2se3, 3.7, (1, 0, 4)), (zincblende, 4.1, (1, 1, 1))]
)
def test_the_cell_and_the_images_of_the_atoms_do_not_matter(make, reach, miller):
    model, moved = bonded(make(), reach), make()
    moved.positions += np.random.default_rng(0).integers(-2, 3, (len(moved), 3)) @ moved.cell.array
    only_named = replace(model, crystal=replace(model.crystal, positions=moved.positions), centres=moved.positions)
    expected = spectrum_of(model, miller=miller)
    for other in in_cell(model, [[0, 1, 0], [1, 3, 0], [-2, 1, 1]]), bonded(moved, reach), only_named:
        found = spectrum_of(other, miller=miller)
        assert found.surface.conventional_miller == expected.surface.conventional_miller
        assert found.surface.plane.vectors == pytest.approx(expected.surface.plane.vectors)
        assert found.half_infinite.weights == pytest.approx(expected.half_infinite.weights, rel=1e-4)


def test_the_edges_of_a_layer():
    model = kane_mele()
    zigzag, skewed = spectrum_of(model), spectrum_of(in_cell(model, [[2, 1, 0], [1, 0, 0], [0, 0, 1]]))
    assert zigzag.half_infinite.spins == pytest.approx(skewed.half_infinite.spins)
    assert (zigzag.surface.plane.area, zigzag.surface.terminations[0]['gap']) == pytest.approx((1, 3**-0.5))
    armchair = spectrum_of(model, miller=(1, -1, 0)).surface
    assert (armchair.plane.area, armchair.atoms) == (pytest.approx(3**0.5), ('AB', 'AB'))


def test_the_path_passes_a_hint_and_every_kind_of_invariant_point():
    found = spectrum_of(qhz(), hints=[(0.31, 0.12, 0.4), (-0.31, -0.12, -0.4), (0.2, 0, 0)])
    assert found.path.names.count('P') == 1
    assert found.path.corners[found.path.names.index('P')] == pytest.approx([0.31, 0.12])
    model = qhz()
    stretched = model.hamiltonian.hoppings * (1 + 0.5 * abs(model.hamiltonian.cells[:, :1, None]))
    uneven = replace(model, hamiltonian=replace(model.hamiltonian, hoppings=stretched))
    assert set(spectrum_of(uneven, miller=(0, 0, 1)).path.names) == set('ΓXMY')


@pytest.mark.parametrize('pbc', [(True, False, False), (False,) * 3])
def test_a_chain_has_no_surface(pbc):
    with pytest.raises(InputError, match='no surface and no edge'):
        spectrum_of(replace(qhz(), crystal=replace(qhz().crystal, pbc=pbc)))


@pytest.mark.parametrize(
    ('atoms', 'miller', 'names'),
    [
        (ase.build.graphene(vacuum=5), (1, 0, 0), {'zigzag', 'bearded'}),
        (ase.build.graphene(vacuum=5), (1, 1, 0), {'armchair'}),
        (ase.build.graphene(vacuum=5), (2, 1, 0), {None}),
        (ase.build.fcc100('Cu', (1, 1, 2), a=3.3, vacuum=5), (1, 0, 0), {None}),
        (ase.build.mx2(vacuum=5), (0, 1, 0), {'zigzag', 'bearded'}),
    ],
)
def test_the_edges_of_a_honeycomb_have_their_names(atoms, miller, names):
    model = bonded(atoms, 2.5)
    model = replace(model, crystal=replace(model.crystal, pbc=(True, True, False)))
    default = spectrum_of(model, miller=miller).surface
    cuts = range(1, len(default.terminations) + 1)
    assert {spectrum_of(model, miller=miller, termination=cut).surface.edge for cut in cuts} == names
    assert default.edge != 'bearded'
