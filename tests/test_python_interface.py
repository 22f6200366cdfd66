"""What a user does with a model in a notebook."""

import doctest
import importlib
from dataclasses import replace

import numpy as np
import pytest

from aiida_opfm.analysis.plots import plot_flow, plot_model_bands
from aiida_opfm.core import InputError, band_structure, classify, surface_spectrum
from aiida_opfm.core.model.tight_binding import in_basis
from aiida_opfm.core.symmetry.space_group import PAULI
from aiida_opfm.formats.phase_records import unpack_classification
from aiida_opfm.formats.records import pack_model, unpack_model
from aiida_opfm.models import haldane, kane_mele, qhz, read_model
from tests.support import ROOT

EXAMPLE = ROOT / 'examples' / 'model'


def test_the_page_runs(monkeypatch):
    monkeypatch.chdir(EXAMPLE)
    failed, tried = doctest.testfile(str(ROOT / 'docs' / 'python.md'), module_relative=False, encoding='utf-8')
    assert tried and not failed


@pytest.mark.parametrize(
    'path',
    [path for path in sorted((ROOT / 'aiida_opfm').rglob('*.py')) if '>>> ' in path.read_text(encoding='utf-8')],
    ids=lambda path: path.stem,
)
def test_the_examples_in_docstrings_run(path, monkeypatch):
    monkeypatch.chdir(EXAMPLE)
    failed, tried = doctest.testmod(importlib.import_module('.'.join(path.relative_to(ROOT).with_suffix('').parts)))
    assert tried and not failed


def test_a_notebook_shows_a_plot():
    assert plot_model_bands(haldane())._repr_png_()[1:4] == b'PNG'


@pytest.mark.parametrize('order', [[0, 1, 2, 3], [0, 2, 1, 3], [1, 3, 0, 2]])
def test_spins_and_weights_are_the_response_to_a_field_in_any_order_of_the_orbitals(order):
    model, kpoint, step = kane_mele(), [0.1, 0.27, 0], 1e-6
    matrix = model.hamiltonian.at(kpoint)

    def response(operator):
        return (np.linalg.eigvalsh(matrix + step * operator) - np.linalg.eigvalsh(matrix)) / step

    hamiltonian = replace(model.hamiltonian, hoppings=model.hamiltonian.hoppings[:, order][:, :, order])
    states = band_structure(
        replace(model, hamiltonian=hamiltonian, centres=model.centres[order], spins=model.spins[order]), kpoints=kpoint
    )
    assert pytest.approx(np.array([response(np.kron(np.eye(2), one)) for one in PAULI]), abs=1e-4) == states.spins[0].T
    assert (
        pytest.approx(np.array([response(np.diag(one)) for one in np.eye(4)[order]]), abs=1e-4) == states.weights[0].T
    )


def test_degenerate_states_share_their_spin_and_an_unknown_spin_is_not_zero():
    assert abs(band_structure(qhz()).spins).max() < 1e-9
    assert band_structure(replace(qhz(), spins=None)).spins is None


def test_a_result_is_stored_without_its_flows_and_its_phase_prints_as_the_word():
    result = classify(haldane())
    assert result.topology.flows and 'topology' not in result.figures()
    assert unpack_classification(result.figures()) == result
    assert f'{result.phase} {result.phase!s} {result.phase:>6}' == 'chern chern  chern'


def test_a_model_keeps_the_fermi_level_and_the_error_of_its_node():
    record = pack_model(haldane())
    assert unpack_model(record).fermi_energy is None
    record.attributes.update(fermi_energy=0.25, model_error=0.002, model_error_max=0.01)
    model = unpack_model(pack_model(in_basis(unpack_model(record), np.array([[1, 1, 0], [0, 1, 0], [0, 0, 1]]))))
    assert (model.fermi_energy, model.error, model.largest_error) == (0.25, 0.002, 0.01)
    assert 'at 0.250 eV' in repr(model) and 'error 2.0 meV, at most 10.0 meV' in repr(model)


@pytest.mark.parametrize(
    ('call', 'message'),
    [
        (lambda: read_model('nothing'), 'no model file `nothing`: name a wt.in'),
        (lambda: read_model(EXAMPLE / 'wt.in', 2.5), 'give a whole number'),
        (lambda: classify('wt.in'), 'a str is no model: take one from read_model'),
        (lambda: band_structure(qhz(), 'G K'), 'no point `K`: choose from Γ, M, R, X'),
        (lambda: band_structure(haldane(), ['G', (0.5, 0)]), 'as in 0.25,0,0'),
        (lambda: band_structure(qhz(), [(0, 0, 0)]), 'two or more corners'),
        (lambda: band_structure(qhz(), 'G X', kpoints=[0, 0, 0]), 'leave one out'),
        (lambda: band_structure(qhz(), kpoints=[0, 0]), 'three finite reduced coordinates'),
        (lambda: plot_model_bands(qhz(), 'G X'), "path='G X'"),
        (lambda: plot_model_bands(qhz(), spin='up'), "choose 'x', 'y' or 'z'"),
        (lambda: plot_model_bands(haldane(), spin='z'), 'does not say which spin'),
        (lambda: plot_flow(classify(haldane(m=0, t2=0))), 'the phase is gapless'),
        (lambda: plot_flow(haldane()), 'give the result of classify'),
        (lambda: surface_spectrum(qhz(), '001'), r'three whole numbers, as in \(0, 0, 1\)'),
        (lambda: surface_spectrum(qhz(), slab=2.5), 'a whole number of layers'),
        (lambda: surface_spectrum(qhz(), cuts=0.1), 'a list of energies'),
        (lambda: surface_spectrum(qhz(), layers=5), 'no setting `layers`: choose from'),
        (lambda: surface_spectrum(kane_mele(), termination=7), 'no termination `7`'),
    ],
)
def test_bad_input_names_its_cure(call, message):
    with pytest.raises(InputError, match=message):
        call()
