"""The unfolding against pw2wannier90.x and projwfc.x on the whole mesh, and its check of itself."""

from dataclasses import replace
from pathlib import Path

import ase.build
import numpy as np
import pytest

from aiida_opfm.core import InputError
from aiida_opfm.core.bands import BandSelection
from aiida_opfm.core.errors import SymmetryError
from aiida_opfm.core.lattice.cells import change_basis
from aiida_opfm.core.numerics.linalg import dagger, polar
from aiida_opfm.core.states.shells import Shell, hydrogenic_radial
from aiida_opfm.core.states.sources import find_sources
from aiida_opfm.core.states.unfold import _trusted_bands
from aiida_opfm.core.symmetry.space_group import SpaceGroup
from aiida_opfm.core.wannier.spread import spread
from aiida_opfm.formats.espresso.save import SaveFolder
from tests.unfolding import CASES, SPIN_ORBIT, Case, assert_same, between_orbitals, projectabilities, rows

SILICON = CASES['silicon']


def covers(*arguments):
    return find_sources(*arguments).num_missing == 0


def sources_of(case):
    run = SaveFolder(case.irreducible).run
    return run, find_sources(run.kpoints, run.operations, run.crystal.cell, case.crystal.cell, case.shape)


def used_operations(name):
    run, sources = sources_of(CASES[name])
    return run.operations[np.unique(sources.operations)]


def bond_gauge(overlaps, projections):
    """Return the spread of silicon's four bonds, projected from pairs of sp³ hybrids in the order s, z, x, y."""
    weights = np.zeros((len(overlaps.mesh), 8, 4), dtype=complex)
    crystal = overlaps.crystal
    bonds = 5.431 / 4 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    for number, bond in enumerate(bonds):
        cell = (crystal.positions[0] + bond - crystal.positions[1]) @ np.linalg.inv(crystal.cell)
        lobe = np.sign(bond[[2, 0, 1]])
        weights[:, :4, number] = [1, *lobe]
        weights[:, 4:, number] = overlaps.mesh.phases(np.rint([cell])) * [1, *-lobe]
    return spread(overlaps, polar(projections.matrices @ weights)), crystal.positions[0] + bonds / 2


def in_our_signs(projections):
    """projwfc.x has i^l for (-i)^l, and harmonics with the factor (-1)^m. Without spin the order is the same."""
    signs = []
    while len(signs) < projections.num_orbitals:
        momentum = 'spdf'.index(projections.labels[len(signs)][-1])
        signs += [(-1) ** (momentum + (place + 1) // 2) for place in range(2 * momentum + 1)]
    return replace(projections, matrices=projections.matrices * signs)


@pytest.mark.parametrize('name', CASES)
def test_both_routes_agree(name):
    case = CASES[name]
    unfolded = case.unfolded()
    assert unfolded.num_irreducible < np.prod(case.shape) and 0 < unfolded.defect < 1e-5
    # The orbitals of Ga are still large where the radial integral ends, so its last point shows.
    assert_same(unfolded, *case.expected(), orbital_tolerance=3e-3 if 'Ga' in case.atoms.symbols else 1e-3)


def test_the_cases_need_what_they_are_named_for():
    thirds = used_operations('screw axis').translations[:, 2]
    assert np.isclose(abs(thirds), 1 / 3).any() and used_operations('silicon').translations.any()
    assert used_operations('time reversal alone').reversals.tolist() == [False, True]
    for name in ('ferromagnet', 'non-collinear magnet'):
        operations = used_operations(name)
        reversing = operations.rotations[operations.reversals]
        assert len(reversing) and not (reversing == np.eye(3)).all(axis=(1, 2)).any()
    run, sources = sources_of(CASES['sources off the mesh'])
    scaled = run.kpoints[sources.points] * CASES['sources off the mesh'].shape
    assert abs(scaled - np.rint(scaled)).max() > 0.1
    assert {'C d', 'Fe f'} <= {label for name in ('d', 'f') for label in CASES[f'{name} orbitals'].expected()[1].labels}


@pytest.mark.parametrize('name', ['silicon', 'd orbitals', 'f orbitals'])
def test_each_orbital_is_that_of_projwfc(name):
    unfolded, (overlaps, projections) = CASES[name].unfolded(), CASES[name].expected()
    assert unfolded.projections.labels == projections.labels and unfolded.projections.spin is None
    expected = between_orbitals(overlaps, in_our_signs(projections))
    np.testing.assert_allclose(between_orbitals(unfolded.overlaps, unfolded.projections), expected, atol=5e-4)


def test_hybrids_of_the_orbitals_give_the_bonds_of_silicon():
    unfolded, (overlaps, projections) = SILICON.unfolded(), SILICON.expected()
    ours, midpoints = bond_gauge(unfolded.overlaps, unfolded.projections)
    assert ours.total == pytest.approx(bond_gauge(overlaps, in_our_signs(projections))[0].total, rel=1e-4)
    np.testing.assert_allclose(ours.centres, midpoints, atol=1e-4)


def test_spinor_orbitals_have_spin_up_and_then_down():
    projections = CASES['ferromagnet'].unfolded().projections
    assert projections.labels == ('Sb s',) * 2 + ('Sb p',) * 6
    np.testing.assert_array_equal(projections.spin, np.diag([1, -1] * 4))
    density = (dagger(projections.matrices) @ projections.matrices).mean(axis=0)
    moment = 2 * np.trace(density[1::2, ::2])  # ⟨σ_x⟩ + i⟨σ_y⟩
    assert abs(moment) > 2 and np.angle(moment, deg=True) == pytest.approx(45, abs=0.1)


def test_the_results_are_in_the_cell_and_at_the_atoms_of_the_structure():
    cell = np.array([[1, 1, 0], [0, 1, 0], [-1, 0, 1]]) @ SILICON.crystal.cell
    crystal = replace(SILICON.crystal, cell=cell, positions=SILICON.crystal.positions + np.array([[0, 0, 0], cell[2]]))
    unfolded, (overlaps, projections) = SILICON.unfolded(crystal=crystal), SILICON.expected()
    mesh = unfolded.overlaps.mesh
    same_points = overlaps.mesh.index(np.rint(4 * change_basis(mesh.kpoints, cell, overlaps.mesh.cell)).astype(int))
    np.testing.assert_allclose(unfolded.overlaps.energies, overlaps.energies[same_points], atol=1e-5)
    np.testing.assert_array_equal(unfolded.projections.centres, np.repeat(crystal.positions, 4, axis=0))
    ours, midpoints = bond_gauge(unfolded.overlaps, unfolded.projections)
    assert ours.total == pytest.approx(bond_gauge(overlaps, in_our_signs(projections))[0].total, rel=1e-4)
    np.testing.assert_allclose(ours.centres, midpoints, atol=1e-4)


def test_bands_above_the_first():
    case, bands = CASES['GaAs'], range(2, 8)
    assert_same(case.unfolded(bands=bands), *case.expected(bands), orbital_tolerance=3e-3)


def test_a_run_on_the_whole_mesh_needs_no_symmetry():
    case = CASES['layer']
    unfolded = case.unfolded(case.whole)
    assert (unfolded.num_operations, unfolded.num_irreducible, unfolded.defect) == (1, 9, 0)
    # These are the very states that pw2wannier90.x has read, so the gauge is the same too.
    np.testing.assert_allclose(unfolded.overlaps.matrices, case.expected()[0].matrices, atol=1e-9)


@pytest.mark.parametrize(('name', 'size'), [('silicon', 3), ('silicon', 6), ('GaAs', 7), ('screw axis', 20)])
def test_a_cut_multiplet_gives_the_overlaps_of_the_rotated_states(name, size):
    """The last two sizes of silicon and selenium reach the last computed band."""
    case, bands = CASES[name], range(size)
    (run, sources), states = sources_of(case), SaveFolder(case.irreducible).states()
    if size < run.energies.shape[1]:
        assert abs(run.energies[:, size] - run.energies[:, size - 1]).min() < 1e-5
    pairs = zip(sources.points, sources.operations, strict=True)
    rotated = [states.read(point, bands).image(run.operations[number]) for point, number in pairs]
    everywhere = replace(
        states,
        kpoints=np.array([waves.kpoint for waves in rotated]),
        energies=run.energies[sources.points],
        operations=run.operations[:1],
        read=lambda point, _: rotated[point],
    )
    ours, direct = case.unfolded(bands=bands), case.unfolded(bands=bands, states=everywhere)
    np.testing.assert_allclose(ours.overlaps.matrices, direct.overlaps.matrices, atol=1e-9)
    np.testing.assert_allclose(ours.projections.matrices, direct.projections.matrices, atol=1e-9)


def test_a_multiplet_that_the_last_computed_band_cuts_raises_no_alarm():
    folder = SILICON.pw(SILICON.shape, SILICON.scf, threshold=1e-6, nbnd=5)
    assert np.ptp(SaveFolder(SILICON.irreducible).run.energies[0, 4:6]) < 1e-5
    assert SILICON.unfolded(folder, range(5)).defect < 5e-4


def with_operations(case, folder, rotations, translations, reversals):
    states = SaveFolder(folder).states()
    operations = SpaceGroup.spinless(rotations, translations, reversals)
    return replace(states, operations=operations.on_spinors(states.crystal.cell) if case.spinors else operations)


@pytest.mark.parametrize(
    ('name', 'rotation', 'reversal', 'cause'),
    [
        ('GaAs', -1, False, r'the rotation \[\[-1, 0, 0\].* is not a symmetry'),
        ('ferromagnet', 1, True, '^time reversal is not a symmetry'),
        ('non-collinear magnet', 1, True, '^time reversal is not a symmetry'),
    ],
)
def test_a_false_operation_is_caught(name, rotation, reversal, cause):
    case = CASES[name]
    true = SaveFolder(case.irreducible).run.operations
    rotations = np.concatenate([true.rotations, [rotation * np.eye(3, dtype=int)]])
    translations = np.concatenate([true.translations, np.zeros((1, 3))])
    states = with_operations(case, case.irreducible, rotations, translations, np.append(true.reversals, reversal))
    with pytest.raises(SymmetryError, match=cause + r' of the states at k = \(0, 0, 0\)'):
        case.unfolded(states=states)


def test_a_screw_of_the_wrong_hand_is_caught():
    case = CASES['screw axis']
    true = SaveFolder(case.irreducible).run.operations
    states = with_operations(case, case.irreducible, true.rotations, -true.translations, true.reversals)
    with pytest.raises(SymmetryError, match='is not a symmetry'):
        case.unfolded(states=states)


def test_an_atom_that_is_off_by_a_thousandth_of_an_angstrom_is_caught():
    atoms, symmetric = SILICON.atoms.copy(), SaveFolder(SILICON.irreducible).run
    atoms.positions[1, 0] += 1e-3
    case = replace(SILICON, atoms=atoms)
    card = 'crystal\n8\n' + rows(np.column_stack([symmetric.kpoints, np.ones(8)]))
    states = SaveFolder(case.pw(card, case.scf, nosym=True, noinv=True)).states()
    with pytest.raises(SymmetryError, match='misses by'):
        case.unfolded(states=replace(states, operations=symmetric.operations))


def test_which_meshes_a_run_covers():
    run, cell = SaveFolder(SILICON.irreducible).run, SILICON.crystal.cell
    shapes = [(4, 4, 4), (2, 2, 2), (4, 2, 1), (3, 3, 3), (4, 4, 8)]
    assert [covers(run.kpoints, run.operations, cell, cell, shape) for shape in shapes] == [True] * 3 + [False] * 2
    assert not covers(run.kpoints, run.operations[:1], cell, cell, (4, 4, 4))
    with pytest.raises(SymmetryError, match='miss 26 points of the 3x3x3 mesh'):
        SILICON.unfolded(shape=(3, 3, 3))


def test_the_shells_are_the_callers_to_choose():
    shells = SaveFolder(SILICON.irreducible).shells(('Si', 'Si'))[0]
    plain = SILICON.unfolded().projections
    more = SILICON.unfolded(
        shells=[*shells, Shell(1, hydrogenic_radial(2)), Shell(0, hydrogenic_radial(2))]
    ).projections
    assert more.labels == plain.labels + ('Si d',) * 10
    gains = projectabilities(more).sum(axis=1) - projectabilities(plain).sum(axis=1)
    assert gains.min() > -1e-9 and gains.max() > 0.01
    assert np.linalg.eigvalsh(more.matrices @ dagger(more.matrices)).max() < 1 + 1e-9


def test_input_that_does_not_fit_the_run_is_refused():
    crystal, shells = SILICON.crystal, SaveFolder(SILICON.irreducible).shells(('Si', 'Si'))[0]
    for cause, change in {
        'another lattice': {'crystal': replace(crystal, cell=crystal.cell * [[2], [1], [1]])},
        'other atomic positions': {'crystal': replace(crystal, positions=crystal.positions + 0.01)},
        'but 6 were computed': {'bands': range(7)},
        'an atom lacks a shell': {'shells': shells[:3]},
        'linearly dependent': {'shells': shells * 2},
    }.items():
        with pytest.raises(InputError, match=cause) as caught:
            SILICON.unfolded(**change)
        assert not isinstance(caught.value, SymmetryError), 'the whole mesh would not cure it'


@pytest.mark.slow
def test_molybdenum_disulphide_with_semicore_and_d_shells(request):
    folder = request.config.getoption('--pseudodojo')
    if not folder:
        pytest.skip('needs --pseudodojo FOLDER')
    atoms = ase.build.mx2('MoS2', vacuum=3.0)
    atoms.pbc = True
    pseudos = {element: Path(folder, f'{element}.upf') for element in ('Mo', 'S')}
    case = Case(atoms, (3, 3, 1), 26, {'ecutwfc': 30} | SPIN_ORBIT, pseudos, (3, 3, 1), average_j=False)
    unfolded = case.unfolded()
    assert unfolded.projections.labels.count('Mo d') == 10
    assert_same(unfolded, *case.expected(), orbital_tolerance=0.03)


def test_only_the_spare_bands_of_a_model_are_left_out_of_the_check():
    def trusted(bands, occupied, computed):
        selection = BandSelection(bands=bands, spinors=True, direct_gap=None, indirect_gap=None, num_occupied=occupied)
        return _trusted_bands(selection, computed)

    assert trusted(range(2, 30), 8, 32) == range(2, 30)
    assert trusted(range(2, 32), 8, 32) == range(2, 24)
    assert trusted(range(32), 28, 32) == range(28)
