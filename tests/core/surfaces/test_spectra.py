"""The spectra against closed forms, the textbook iteration and PythTB's slabs."""

from dataclasses import replace

import numpy as np
import pytest
import pythtb

from aiida_opfm.core import Hamiltonian
from aiida_opfm.core.phase.classification import Classification, Phase
from aiida_opfm.core.surfaces import cuts, green
from aiida_opfm.core.surfaces.layers import Stack
from aiida_opfm.core.surfaces.spectrum import surface_spectrum
from aiida_opfm.models import from_pythtb, kane_mele, qhz
from tests.semimetals import dirac, multiple_weyl
from tests.support import with_onsite
from tests.surfaces import PAULI, lopez_sancho, weyl


def spectrum_of(model, **settings):
    return surface_spectrum(model, **{'cuts': [], 'points': (6, 41)} | settings)


def random_stack(size=12, reach=3, decay=0.1):
    rng = np.random.default_rng(1)
    blocks = (
        rng.normal(size=(reach + 1, 1, size, size, 2)) @ (1, 1j) * (decay ** np.arange(reach + 1)).reshape(-1, 1, 1, 1)
    )
    return Stack(tuple(Hamiltonian(np.zeros((1, 3)), block) for block in blocks), 1, 1)


@pytest.mark.parametrize('count', [1, 20, 300])
def test_long_hoppings_give_the_spectrum_of_lopez_sancho(count, monkeypatch):
    stack, energies, channels, solve = random_stack(), np.linspace(-1, 1, count), [], green._at_all
    monkeypatch.setattr(green, 'TRUNCATION', 0)
    monkeypatch.setattr(green, '_at_all', lambda block, z: channels.append(block.up.shape[1]) or solve(block, z))
    values = green.surface_spectra(stack, np.zeros(2), energies, 0.01).values[:, ::7, 0]
    assert values == pytest.approx(lopez_sancho(stack.at(np.zeros(2)), energies[::7] + 0.01j), rel=1e-3)
    assert count == 1 or max(channels) < 24  # Of 36.


def test_too_few_channels_are_noticed(monkeypatch):
    stack, energies = random_stack(), np.linspace(-1, 1, 20)
    monkeypatch.setattr(green, 'TRUNCATION', 0)
    monkeypatch.setattr(green, '_THRESHOLDS', (0.5,))
    values = green.surface_spectra(stack, np.zeros(2), energies, 0.01).values[..., 0]
    assert values == pytest.approx(lopez_sancho(stack.at(np.zeros(2)), energies + 0.01j), rel=1e-5)


def test_the_hoppings_left_out_are_bounded():
    stack, energies = random_stack(decay=0.02, reach=5), np.linspace(-2, 2, 20)
    found = green.surface_spectra(stack, np.zeros(2), energies, 0.05)
    assert 0 < found.truncation <= 0.005
    exact = lopez_sancho(stack.at(np.zeros(2)), energies + 0.05j)
    assert found.values[..., 0] == pytest.approx(exact, rel=2 * found.truncation / 0.05)


@pytest.fixture(scope='module')
def polar():
    """A PythTB crystal with spins, two sites, and no symmetry."""
    rng = np.random.default_rng(0)
    lattice, sites = [[1, 0, 0], [0.2, 1.1, 0], [0.3, 0.1, 2.1]], [[0, 0, 0.3], [0.4, 0.3, 0.6]]
    model = pythtb.tb_model(3, 3, lattice, sites, nspin=2)
    model.set_onsite([0.5, -0.5])
    hops = [(0, 1, [0, 0, 0], 1), (1, 0, [0, 0, 1], 0.3), (0, 0, [1, 0, 0], 0.4), (1, 1, [0, 1, 0], 0.4)]
    for start, end, cell, size in [*hops, (0, 1, [1, -1, 1], 0.1), (1, 0, [0, 1, 2], 0.1)]:
        model.set_hop(size * (rng.normal(size=(2, 2, 2)) @ (1, 1j)) / 2, start, end, cell)
    return model


def states_in_pythtb(model, layers, spectrum, index):
    """Return a slab's levels, and ⟨1, σx, σy, σz⟩ in its top and bottom layer, at a k-point of the spectrum."""
    wavevector = spectrum.path.at(spectrum.distances)[index] @ spectrum.surface.plane.reciprocal
    kpoint = model._lat[:2] @ wavevector / (2 * np.pi)
    levels, states = model.cut_piece(layers, 2).solve_one(kpoint, eig_vectors=True)
    ends = np.array([states[:, -2:], states[:, :2]])
    return levels, np.einsum('fjos,ast,fjot->fja', ends.conj(), [np.eye(2), *PAULI], ends).real


SAME = {'miller': (0, 0, 1), 'cell': 'model', 'path': '0.1,0.27 0.4,-0.2', 'fermi_energy': 0.0, 'points': (2, 41)}


def test_a_slab_has_the_bands_and_spins_of_pythtb(polar):
    found = spectrum_of(from_pythtb(polar, 2), slab=5, **SAME)
    levels, values = states_in_pythtb(polar, 5, found, 1)
    assert found.slab.energies[1] == pytest.approx(levels)
    assert found.slab.weights[:, 1] == pytest.approx(values[..., 0])
    assert found.slab.spins[:, 1] == pytest.approx(values[..., 1:])


def test_both_surfaces_have_the_spectrum_and_spin_of_a_thick_slab(polar):
    found = spectrum_of(from_pythtb(polar, 2), window=(-2, 2), broadening=0.1, **SAME)
    states, (levels, values) = found.half_infinite, states_in_pythtb(polar, 40, found, 0)
    expected = 0.1 / np.pi / ((states.energies[:, None] - levels) ** 2 + 0.1**2) @ values
    assert abs(expected[0] - expected[1]).max() > 0.3
    assert states.weights[:, 0] == pytest.approx(expected[..., 0], abs=2e-3)
    assert states.spins[:, 0] == pytest.approx(expected[..., 1:], abs=2e-3)


def test_the_cone_of_a_strong_insulator_is_sin_k_with_its_spin_across_k():
    model, phases = qhz(), np.array([1, 1, 1j, -1j])  # In this basis, the model's σ is the spin of Bi₂Se₃'s.
    hamiltonian = replace(model.hamiltonian, hoppings=phases[:, None] * model.hamiltonian.hoppings * phases.conj())
    found = spectrum_of(replace(model, hamiltonian=hamiltonian), path='0.05,0 0.1,0', points=(2, 201), window=(0, 1))
    states, peaks = found.half_infinite, found.half_infinite.weights[0].argmax(axis=1)
    assert states.energies[peaks] == pytest.approx(np.sin(2 * np.pi * np.array([0.05, 0.1])), abs=0.003)
    polarisation = states.spins[:, 0, peaks[0]] / states.weights[:, 0, peaks[0], None]
    assert abs(polarisation[0]) == pytest.approx([0, 1, 0], abs=0.01)
    assert polarisation[1] == pytest.approx(-polarisation[0], abs=1e-6)


def crossings(model):
    """Count the states that cross the Fermi energy between Γ and X, on each edge or surface."""
    found = spectrum_of(model, path='G X', points=(60, 3), window=(-0.05, 0.05), broadening=0.05)
    bright = found.half_infinite.weights[..., 1] > 1.5
    return list((np.diff(bright.astype(int), prepend=0) == 1).sum(axis=1))


def test_only_topological_models_have_a_state_that_joins_the_bands():
    assert crossings(kane_mele()) == crossings(qhz()) == [1, 1]
    assert crossings(kane_mele(lambda_so=0.05, lambda_r=0.05)) == crossings(qhz(-4)) == [0, 0]


def test_an_arc_joins_the_weyl_nodes(monkeypatch):
    monkeypatch.setattr(cuts, '_COARSE', 8)
    monkeypatch.setattr(cuts, '_FINE', 16)
    found = spectrum_of(weyl(), cuts=None, broadening=0.03)
    plane, [cut] = found.surface.plane, found.cuts
    assert plane.normal[2] == 0 and sorted(found.nodes[:, 2]) == [-1, 1]
    grid = np.stack(np.meshgrid(cut.axis, cut.axis, indexing='ij'), axis=-1) @ plane.axes[:2]
    on_arc = (abs(grid[..., :2]).max(axis=-1) < 1e-9) & (abs(grid[..., 2]) < 2 * np.pi * 0.19)
    # The state on the arc falls off by λ = 1 + cos z₀ − cos z in each layer, and two layers hold 1 − λ⁴ of it.
    inside = on_arc & (abs(grid[..., 2]) < 0.9)
    expected = (1 - (1 + np.cos(2 * np.pi * 0.19) - np.cos(grid[inside, 2])) ** 4) / (np.pi * 0.03)
    assert inside.sum() > 5 and cut.weights[0, inside] == pytest.approx(expected, rel=0.03)
    assert cut.weights[:, ~on_arc].max() < 0.5 * expected.min()


@pytest.mark.parametrize('field', [0, 0.3])
def test_a_cut_equals_the_spectrum_on_a_path_through_it(field, monkeypatch):
    monkeypatch.setattr(cuts, '_COARSE', 5)
    monkeypatch.setattr(cuts, '_FINE', 10)
    model, same = with_onsite(qhz(), field * np.kron(np.eye(2), PAULI[0])), {'broadening': 0.15, 'miller': (0, 0, 1)}
    [cut] = spectrum_of(model, cuts=[0.6], **same).cuts
    assert not cut.computed.all()
    for x, y in np.random.default_rng(0).integers(len(cut.axis), size=(8, 2)):
        path = f'{cut.axis[x] / (2 * np.pi)},{cut.axis[y] / (2 * np.pi)} 1,1'
        exact = spectrum_of(model, path=path, window=(0.6, 1), points=(2, 2), **same).half_infinite
        tolerance = (1e-6 if cut.computed[x, y] else 0.15) * exact.weights[:, 0, 0].max()
        assert cut.weights[:, x, y] == pytest.approx(exact.weights[:, 0, 0], abs=tolerance)
        assert cut.spins[:, x, y] == pytest.approx(exact.spins[:, 0, 0], abs=tolerance)


def test_spins_may_come_in_blocks_and_a_wrong_pairing_gives_no_texture():
    model, order = kane_mele(), [0, 2, 1, 3]
    hamiltonian = replace(model.hamiltonian, hoppings=model.hamiltonian.hoppings[:, order][:, :, order])
    blocks = replace(model, hamiltonian=hamiltonian, centres=model.centres[order], spins=model.spins[order])
    assert spectrum_of(blocks).half_infinite.spins == pytest.approx(spectrum_of(model).half_infinite.spins)
    for wrong in replace(blocks, spins=model.spins), replace(model, spins=None), replace(qhz(), spins=blocks.spins):
        found = spectrum_of(wrong)
        assert found.half_infinite.spins is None and 'no spin texture' in found.notes[0]


def test_an_antiferromagnet_keeps_its_spins_although_its_bands_come_in_pairs():
    layer = kane_mele(lambda_so=0, lambda_r=0, lambda_v=0)
    magnet = with_onsite(layer, np.diag(layer.spins * [1.0, 1, -1, -1]))
    moments = np.array([[0, 0, 1.0], [0, 0, -1.0]])
    told = replace(magnet, crystal=replace(magnet.crystal, moments=moments))
    assert spectrum_of(told).half_infinite.spins is not None and spectrum_of(magnet).half_infinite.spins is None


def test_layers_that_do_not_touch_have_the_levels_of_one():
    found = spectrum_of(replace(kane_mele(), crystal=replace(kane_mele().crystal, pbc=(True,) * 3)), path='G M')
    levels = kane_mele().hamiltonian.energies(np.zeros((1, 3))) - found.fermi_energy
    expected = -(1 / (found.half_infinite.energies[:, None] + 1j * found.broadening - levels)).imag.sum(axis=1) / np.pi
    assert found.half_infinite.weights[0, 0] == pytest.approx(found.surface.depth * expected)


def test_nodes_of_charge_two_have_it_on_the_surface():
    nodes = spectrum_of(multiple_weyl(2), miller=(1, 0, 0), points=(3, 3)).nodes
    assert sorted(nodes[:, -1]) == [-2, 2]


def test_a_node_that_only_pw_has_found_is_on_the_surface():
    verdict = Classification(phase=Phase.GAPLESS, minimum_gap=0.0, gap_kpoint=[0, 0, 0.12], gap_from='dft')
    (node,) = spectrum_of(dirac(0.05), miller=(1, 0, 0), points=(3, 3), verdict=verdict).nodes
    assert abs(node[:2]).max() == pytest.approx(0.12)
    assert np.isnan(node[2])
