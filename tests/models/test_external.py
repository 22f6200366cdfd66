import numpy as np
import pytest
import pythtb

from aiida_opfm.core import Hamiltonian, InputError, wannierize
from aiida_opfm.models import TightBindingModel, from_pythtb, from_wannier90, kane_mele
from tests.support import copy_example, wannier90

KPOINTS = np.random.default_rng(0).random((5, 3))
LATTICE, ORBITALS = [[1, 0], [0.5, 3**0.5 / 2]], [[1 / 3, 1 / 3], [2 / 3, 2 / 3]]
VERSION_2 = hasattr(pythtb, 'TBModel')


def new_model(periodic, spinful):
    if VERSION_2:
        return pythtb.TBModel(pythtb.Lattice(LATTICE, ORBITALS, periodic_dirs=periodic), spinful=spinful)
    return pythtb.tb_model(len(periodic), 2, LATTICE, ORBITALS, per=periodic, nspin=1 + spinful)


def energies(model, kpoints):
    return model.solve_ham(kpoints) if VERSION_2 else model.solve_all(kpoints).T


@pytest.mark.parametrize('periodic', [[0, 1], [1]])
@pytest.mark.parametrize('spinful', [False, True])
def test_a_pythtb_model_keeps_its_bands(periodic, spinful):
    model, rng = new_model(periodic, spinful), np.random.default_rng(1)
    model.set_onsite([[1, 0.1, 0.2, 0.3], -1] if spinful else [1, -1])
    for start, end, cell in [(0, 1, [0, 0]), (1, 0, [0, 1]), (0, 0, [0, 1]), (1, 0, [1, 0])][: 2 + len(periodic)]:
        amplitude = rng.normal(size=(2, 2)) + 1j * rng.normal(size=(2, 2))
        model.set_hop(amplitude if spinful else amplitude[0, 0], start, end, cell)
    ours = from_pythtb(model, 1 + spinful)
    assert ours.hamiltonian.energies(KPOINTS) == pytest.approx(energies(model, KPOINTS[:, periodic]))
    assert ours.centres[0] == pytest.approx([0.5, 3**-0.5 / 2, 0])
    assert ours.crystal.pbc == (0 in periodic, True, False)


def test_a_chain_is_localized():
    model = new_model([1], False)
    model.set_hop(1.0, 0, 1, [0, 0])
    model.set_hop(0.4, 1, 0, [0, 1])
    summary = wannierize(*from_pythtb(model, 1).solve([12])).summary
    assert (summary['status'], summary['chern'], summary['z2']) == ('localized', None, None)


def test_an_hr_dat_gives_the_bands_that_wannier90_interpolates(tmp_path):
    seedname = copy_example('example02', tmp_path)
    extra = 'write_hr = true\nwrite_xyz = true\nbands_plot = true\nbands_num_points = 7\n'
    path = 'begin kpoint_path\nG 0 0 0 X 0.5 0.2 0.1\nend kpoint_path\n'
    (tmp_path / 'lead.win').write_text((tmp_path / 'lead.win').read_text() + extra + path)
    wannier90(tmp_path, 'lead')
    kpoints = np.loadtxt(tmp_path / 'lead_band.kpt', skiprows=1)[:, :3]
    expected = np.loadtxt(tmp_path / 'lead_band.dat')[:, 1].reshape(4, -1).T
    assert from_wannier90(seedname, 1).hamiltonian.energies(kpoints) == pytest.approx(expected, abs=2e-4)
    centres = from_wannier90(seedname, 1).centres
    (tmp_path / 'lead_centres.xyz').unlink()
    assert from_wannier90(seedname, 1).centres == pytest.approx(centres, abs=1e-5)  # Those of the .wout.


def test_a_model_must_be_hermitian():
    model = kane_mele()
    lopsided = Hamiltonian(model.hamiltonian.cells[:2], model.hamiltonian.hoppings[:2])
    with pytest.raises(InputError, match='not Hermitian'):
        TightBindingModel(model.crystal, lopsided, model.centres, model.labels, 2)
