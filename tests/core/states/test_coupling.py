"""Spin-orbit coupling added to scalar states, against spinor pw.x on the same density."""

import functools
from dataclasses import replace

import ase.build
import numpy as np
import pytest

from aiida_opfm.core import InputError
from aiida_opfm.core.states import coupling
from aiida_opfm.core.states.coupling import SpinOrbit
from aiida_opfm.core.states.waves import Waves
from aiida_opfm.core.symmetry.harmonics import angular_momentum
from aiida_opfm.core.symmetry.space_group import PAULI
from aiida_opfm.core.wannier.spread import invariant_spread
from aiida_opfm.formats.espresso.save import SaveFolder
from aiida_opfm.formats.espresso.scalar import obstacle, parse_projectors, scalar_part
from aiida_opfm.formats.espresso.upf import parse_radials, parse_upf
from tests.support import debian_pseudo, silicon
from tests.unfolding import SMEARING, SPIN_ORBIT, Case, demo_pseudo, projectabilities, scalar_file

#: Strong coupling, and no inversion that would pair the bands by itself.
ATOMS = ase.build.bulk('InBi', 'zincblende', a=6.7)
SYSTEM = {'ecutwfc': 10} | SMEARING
SPINORS = Case(ATOMS, (3, 3, 3), 14, SYSTEM | SPIN_ORBIT)


@functools.cache
def scalar_case():
    return Case(ATOMS, (3, 3, 3), 14, SYSTEM, {element: scalar_file(element) for element in ('In', 'Bi')})


@functools.cache
def spinor_folder():
    return SPINORS.pw(SPINORS.shape, scalar_case().scf)


def unfolded(states):
    return SPINORS.unfolded(scalar_case().irreducible, bands=range(2), states=states)


@pytest.mark.parametrize('momentum', range(4))
def test_the_angular_momentum_has_its_algebra(momentum):
    x, y, z = angular_momentum(momentum)
    np.testing.assert_allclose(x @ y - y @ x, 1j * z, atol=1e-12)
    np.testing.assert_allclose(x @ x + y @ y + z @ z, momentum * (momentum + 1) * np.eye(len(x)), atol=1e-12)


def test_the_energies_are_those_of_spinors_and_owe_that_to_the_bands_that_were_not_computed(monkeypatch):
    save, expected = SaveFolder(scalar_case().irreducible), SaveFolder(spinor_folder()).run.energies[:, :10]

    def error(energies):
        return np.sqrt(np.mean((energies[:, :10] - expected) ** 2))

    folded = error(save.coupled_states().energies)
    monkeypatch.setattr(coupling, '_LEAST_DISTANCE', np.inf)
    assert folded < 0.012 and error(save.coupled_states().energies) > 2 * folded
    assert error(np.repeat(save.run.energies, 2, axis=1)) > 0.2


def test_the_states_keep_the_symmetry_and_give_the_overlaps_and_projections_of_spinors():
    states = SaveFolder(scalar_case().irreducible).coupled_states()
    ours, theirs = unfolded(states), SPINORS.unfolded(spinor_folder(), bands=range(2))
    assert ours.num_operations == 48 and ours.defect < 1e-5
    assert abs(states.energies[0, :20:2] - states.energies[0, 1:20:2]).max() < 1e-5  # Kramers pairs at Γ.
    assert invariant_spread(ours.overlaps) == pytest.approx(invariant_spread(theirs.overlaps), rel=0.005)
    np.testing.assert_allclose(projectabilities(ours.projections), projectabilities(theirs.projections), atol=0.01)


def test_mixtures_give_what_the_whole_spinors_give():
    states = SaveFolder(scalar_case().irreducible).coupled_states()

    def read(point, bands):
        mixed = states.read(point, bands)
        return Waves(mixed.kpoint, mixed.miller, mixed.mixtures @ mixed.coefficients[:, 0])

    ours, whole = unfolded(states), unfolded(replace(states, read=read))
    np.testing.assert_allclose(ours.overlaps.matrices, whole.overlaps.matrices, atol=1e-12)
    np.testing.assert_allclose(ours.projections.matrices, whole.projections.matrices, atol=1e-12)


def test_a_band_that_cuts_a_multiplet_breaks_no_symmetry():
    save = SaveFolder(scalar_case().irreducible)
    levels = save.run.energies[0]
    cut = next(band for band in range(6, 16) if levels[band] - levels[band - 1] < 1e-4)
    scalar = replace(save.states(), energies=save.run.energies[:, :cut])
    energies = coupling.with_coupling([scalar], spin_orbit(save)).energies[0]
    sizes = np.diff(np.flatnonzero(np.diff(energies[:10], prepend=-np.inf, append=np.inf) > 1e-5))
    assert sorted(sizes) == [2, 2, 2, 4]


def spin_orbit(save, **options):
    files = [save.path / save.run.pseudo_files[name] for name in save.run.crystal.symbols]
    return SpinOrbit(save.run.crystal, [parse_projectors(path.read_text()) for path in files], **options)


def test_collinear_states_are_coupled_along_any_axis():
    """With the same states for both spins, an exchange splitting is a Zeeman term."""
    save, axis, splitting = SaveFolder(scalar_case().irreducible), np.array([2, -1, 2]) / 3, 0.4
    levels, waves = save.run.energies[2], save.states().read(2, range(16))
    energies, mixtures = spin_orbit(save).solve([(levels, waves)])
    zeeman = -splitting * np.einsum('msb,st,ntb->mn', mixtures.conj(), np.tensordot(axis, PAULI, 1), mixtures)
    channels = [(levels - splitting, waves), (levels + splitting, waves)]
    found, spinors = spin_orbit(save, axis=axis).solve(channels)
    np.testing.assert_allclose(found, np.linalg.eigvalsh(np.diag(energies) + zeeman), atol=1e-9)
    assert np.einsum('sb,ast,tb->a', spinors[0].conj(), PAULI, spinors[0]).real @ axis > 0.95


def test_the_scalar_part_has_the_bands_of_the_average_that_pw_takes_and_the_same_orbitals():
    cases = [Case(silicon(), (2, 2, 2), 4, SYSTEM, pseudos) for pseudos in ({'Si': scalar_file('Si')}, {})]
    ours, theirs = (SaveFolder(case.scf).run.energies for case in cases)
    assert 0 < abs(ours - theirs).max() < 1e-3
    whole, part = demo_pseudo('Bi').read_text(), scalar_file('Bi').read_text()
    assert parse_upf(part) == replace(parse_upf(whole), relativistic=False)
    for one, other in zip(parse_radials(whole), parse_radials(part), strict=True):
        np.testing.assert_allclose(one.values, other.values, atol=1e-12)


def test_projectors_need_no_partner_of_their_sign():
    """The d channel of this Tl has strengths of opposite signs, as PseudoDojo's Hg has, which pw.x cannot average."""
    assert sorted(np.sign([one.strength for one in parse_projectors(scalar_file('Tl').read_text())[-2:]])) == [-1, 1]
    case = Case(ase.build.bulk('Tl', 'fcc', a=4.9), (2, 2, 2), 6, SYSTEM, {'Tl': scalar_file('Tl')})
    assert np.isfinite(SaveFolder(case.scf).run.energies).all()


@pytest.mark.parametrize(
    ('name', 'reason'),
    [('Si.pz-vbc.UPF', 'scalar-relativistic'), ('Pt.rel-pz-n-rrkjus.UPF', 'ultrasoft or PAW')],
)
def test_a_file_that_cannot_be_split_says_why(name, reason):
    text = debian_pseudo(name).read_text()
    assert reason in obstacle(text)
    with pytest.raises(InputError, match=reason):
        scalar_part(text)


def test_states_from_other_files_have_no_coupling():
    with pytest.raises(InputError, match='spinors already'):
        SaveFolder(spinor_folder()).coupled_states()
    with pytest.raises(InputError, match='not the scalar part'):
        parse_projectors(demo_pseudo('Bi').read_text())
