"""The model of a run: real calculations at low cutoffs, judged by pw.x, by symmetry and in PythTB."""

import itertools
import re

import ase.build
import numpy as np
import pytest
from aiida import orm
from aiida.engine import run_get_node

from aiida_opfm.analysis.plots.run import available_plots
from aiida_opfm.espresso import model as choices
from aiida_opfm.formats.wannier90.real_space import read_tb
from aiida_opfm.models import read_model
from aiida_opfm.workflows import ModelWorkChain
from tests.support import (
    bands_in_pythtb,
    bilayer,
    cheap,
    debian_pseudo,
    jobs,
    silicon,
    steps,
    wannier90_in_gauge,
    write_case,
)
from tests.unfolding import execute

RANDOM = np.random.default_rng(1).random((6, 3))


def node_of(result):
    return orm.load_node(result['pk'])


@pytest.fixture(scope='module')
def layer(profile, cli, tmp_path_factory):
    """The Bi bilayer, with one atom on each side of the cell's boundary."""
    atoms = bilayer()
    atoms.translate(atoms.cell[2] / 2)
    atoms.wrap()
    case = write_case(tmp_path_factory.mktemp('layer'), atoms, cheap([3, 3, 1], 10))
    return cli('launch', *case, '--mesh', 6, 6, 1, '--unfold', '--check-bands', '--starts', 1)


def test_with_spin_orbit_coupling_a_run_has_a_model_that_follows_pw_across_the_gap(layer):
    run = node_of(layer)
    assert (layer['status'], layer['z2'], layer['num_wann'], layer['model_orbitals']) == ('localized', [1], 10, 16)
    assert len(steps(run, 'nscf')) == 1 and layer['model_error'] < layer['model_error_max']
    model, path = run.outputs.model.get_model(), run.outputs.dft_bands
    errors = model.hamiltonian.energies(path.get_kpoints())[:, :12] - path.get_bands()[:, :12]
    on_the_path = np.sqrt((errors**2).mean())
    assert on_the_path < 0.03 and on_the_path / 3 < layer['model_error'] < 3 * on_the_path
    assert model.topology().z2 == [1]


def test_the_model_finds_the_gap_that_the_path_shows_and_the_mesh_hides(cli, layer):
    assert (layer['phase'], layer['gap_from'], layer['nodes']) == ('qsh', 'model', None)
    assert layer['minimum_gap'] == pytest.approx(layer['path_gap'], abs=0.02)
    assert layer['minimum_gap'] < layer['direct_gap'] - 0.005
    assert 0 < layer['band_gap'] < min(layer['indirect_gap'], layer['minimum_gap']) - 0.005
    assert len(node_of(layer).outputs.invariants.get_array('flow_0')) > 20
    assert 'from the model' in cli('show', layer['pk'], as_json=False).stdout


def test_the_model_keeps_kramers_pairs_and_the_threefold_axis_and_leaves_the_vacuum_empty(layer):
    model = node_of(layer).outputs.model.get_model()
    energies = model.hamiltonian.energies(RANDOM)
    assert energies[:, ::2] == pytest.approx(energies[:, 1::2], abs=1e-3)
    assert model.hamiltonian.energies(RANDOM @ [[0, -1, 0], [1, -1, 0], [0, 0, 1]]) == pytest.approx(energies, abs=1e-3)
    assert model.crystal.pbc == (True, True, False) and not model.hamiltonian.cells[:, 2].any()
    assert np.ptp(model.centres[:, 2]) == pytest.approx(1.73)
    flip = np.kron(np.eye(8), [[0, -1], [1, 0]])  # Time reversal has its plain form, so the spins are true spins.
    assert flip @ model.hamiltonian.hoppings.conj() @ flip.T == pytest.approx(model.hamiltonian.hoppings, abs=1e-3)


def test_the_exported_files_give_the_same_bands_with_nothing_else(cli, layer, tmp_path):
    model = node_of(layer).outputs.model.get_model()
    files = cli('export', layer['pk'], '--model', '--out', tmp_path, '--seedname', 'bi')['files']
    assert [name.rpartition('/')[2] for name in files] == [
        'bi.win',
        'bi_centres.xyz',
        'bi_hr.dat',
        'bi_tb.dat',
        'wt.in',
    ]
    assert bands_in_pythtb(tmp_path, 'bi', RANDOM) == pytest.approx(model.hamiltonian.energies(RANDOM), abs=1e-6)
    _, hamiltonian, centres = read_tb(tmp_path / 'bi_tb.dat')
    assert hamiltonian.at(RANDOM) == pytest.approx(model.hamiltonian.at(RANDOM), abs=1e-6)
    assert centres == pytest.approx(model.centres, abs=0.5)  # An orbital leans towards its neighbours.
    again = read_model(tmp_path / 'wt.in')
    assert (again.occupied, again.labels, again.spins.tolist()) == (10, model.labels, model.spins.tolist())
    assert again.centres == pytest.approx(model.centres)
    assert 'Bi s pz px py' in (tmp_path / 'wt.in').read_text()


def test_the_position_matrix_is_that_of_wannier90_in_the_same_gauge(cli, layer, tmp_path):
    """The two put a matrix element on other images, so they are compared on the mesh."""
    node = node_of(layer).outputs.model
    wannier90_in_gauge(node, tmp_path, {'write_tb': True})
    cli('export', layer['pk'], '--model', '--out', tmp_path, '--seedname', 'ours')
    kpoints = node.creator.inputs.overlaps.get_array('kpoints')
    ours, theirs = (connection_in(tmp_path / f'{seed}_tb.dat', kpoints) for seed in ('ours', 'theirs'))
    between = ~np.eye(16, dtype=bool)
    assert abs(ours[:, between]).max() > 0.3
    assert ours[:, between] == pytest.approx(theirs[:, between], abs=1e-4)


def connection_in(path, kpoints):
    """Return the Fourier sum of the position operator in a _tb.dat, shape (k, n, n, 3), read with no code of ours."""
    numbers = np.array(path.read_text().split('\n', 4)[4].split(), dtype=float)
    size, count = numbers[:2].astype(int)
    blocks = numbers[-count * (3 + 8 * size**2) :].reshape(count, -1)
    parts = blocks[:, 3:].reshape(count, size, size, 8)
    phases = np.exp(2j * np.pi * kpoints @ blocks[:, :3].T) / numbers[2 : 2 + count]
    return np.tensordot(phases, parts[..., 2::2] + 1j * parts[..., 3::2], 1)


def test_the_plot_has_the_computed_bands_on_the_models(layer):
    axes = available_plots(node_of(layer))['model']().axes[0]
    dots = np.array([line.get_xydata() for line in axes.lines])
    lines = np.array(axes.collections[0].get_segments())[:, 0].reshape(-1, 16, 2)
    assert len(dots[0]) >= len(node_of(layer).outputs.dft_bands.get_kpoints())
    for band in (9, 10):
        assert abs(np.interp(dots[band, :, 0], *lines[:, band].T) - dots[band, :, 1]).mean() < 0.03
    assert lines[:, 9, 1].max() < 0 < lines[:, 10, 1].min()
    interpolated = available_plots(node_of(layer))['bands']().axes[0]
    assert interpolated.lines[9].get_ydata() == pytest.approx(
        node_of(layer).outputs.dft_bands.get_bands()[:, 9] - node_of(layer).outputs.model.figures['fermi_energy']
    )


def test_the_model_is_made_again_with_no_dft_and_can_be_found_by_its_error(cli, layer):
    outputs, node = run_get_node(ModelWorkChain.get_builder_from_run(node_of(layer)))
    assert not jobs(node) and outputs['model'].figures['model_error'] == pytest.approx(layer['model_error'])
    again = cli('launch', layer['pk'])
    assert again['model_error'] == pytest.approx(layer['model_error'])
    assert [job.process_label for job in jobs(node_of(again))] == ['Wannier90Calculation']
    assert 'model_from' not in cli('launch', layer['pk'], '--no-model', '--dry-run')['inputs']
    for factor, listed in ((1.01, True), (0.99, False)):
        rows = cli('list', '--max-model-error', factor * layer['model_error'])
        assert (layer['pk'] in [row['pk'] for row in rows]) == listed


def test_the_model_command_takes_a_run(cli, layer):
    result = cli('model', layer['pk'], '--mesh', 6, '--starts', 1)
    assert (result['z2'], result['num_wann'], result['overlaps_from']) == ([1], 10, 'model')
    assert node_of(result).inputs.model.uuid == node_of(layer).outputs.model.uuid


def test_pw2wannier90_gives_the_same_model_in_the_same_orbitals_and_the_same_functions(cli, layer):
    scf = steps(node_of(layer), 'scf')[0]
    other = cli('launch', scf.pk, '--mesh', 6, 6, 1, '--starts', 1)
    assert other['overlaps_from'] == 'pw2wannier90' and other['omega_i'] == pytest.approx(layer['omega_i'], rel=1e-4)
    ours, theirs = (node_of(one).outputs.model.get_model() for one in (layer, other))
    assert ours.labels == theirs.labels
    # The occupied bands and the first empty pair. The routes' models are each 6 to 7 meV from pw.x there. The upper
    # bands follow the gauge.
    errors = abs(theirs.hamiltonian.energies(RANDOM) - ours.hamiltonian.energies(RANDOM))
    assert errors[:, :12].max() < 0.008 and errors.max() < 0.2
    assert other['minimum_gap'] == pytest.approx(layer['minimum_gap'], abs=5e-4)
    # projwfc.x has a radial function for each j, and the unfolding their mean: the gauges differ by a few per cent.
    assert theirs.hamiltonian.at(RANDOM) == pytest.approx(ours.hamiltonian.at(RANDOM), abs=0.25)


def test_a_metal_gets_a_model_in_a_launch_but_not_with_the_cheap_exits(cli, tmp_path):
    atoms, options = ase.build.bulk('Al', a=4.05), ('--mesh', 5, 5, 5, '--no-soc', '--model', '--unfold')
    result = cli('launch', *write_case(tmp_path, atoms, cheap([4, 4, 4], 10)), *options, status=1)
    assert (result['status'], result['model_orbitals'], result['omega_final']) == ('not_isolated', 4, None)
    assert '3 electrons' in result['message'] and result['overlaps_from'] == 'symmetry'
    assert bool(result['warnings']) == (result['model_error'] > 0.01)
    node = node_of(result).outputs.model
    energies = node.get_model().hamiltonian.energies(
        np.array(list(itertools.product(np.arange(10) / 10 + 0.03, repeat=3)))
    )
    assert (energies < node.figures['fermi_energy']).sum() / 1000 == pytest.approx(1.5, abs=0.1)
    assert abs(node.get_array('hoppings').imag).max() < 1e-3
    assert cli('plot', result['pk'], '--out', tmp_path)['files'] == [str(tmp_path / f'opfm-{result["pk"]}-model.png')]
    assert 'export its model' in cli('export', result['pk'], '--out', tmp_path, status=2)['message']

    early = cli('launch', *write_case(tmp_path, atoms, {'model_metals': False}), *options, status=1)
    assert (early['model_error'], jobs(node_of(early))) == (None, [])
    assert (result['phase'], early['phase'], early['gap_from']) == ('metal', 'metal', None)


@pytest.mark.slow
def test_hydrogenic_orbitals_stand_in_for_a_shell_that_the_pseudopotential_lacks(cli, family, tmp_path):
    """Magnesium's file, less its empty p orbital. The mesh is too coarse for its wide bands, and the run says so."""
    text = (debian_pseudo('Mg.pz-n-vbc.UPF')).read_text()
    (tmp_path / 'Mg.upf').write_text(re.sub(r'(<PP_CHI\.2[^>]*occupation=")[^"]*', r'\g<1>-1.0', text))
    case = write_case(tmp_path, ase.build.bulk('Mg', 'fcc', a=4.5), cheap([4, 4, 4], 8))
    options = ('--mesh', 4, 4, 4, '--model')
    first = cli('launch', *case, *options, '--unfold', '--pseudo-family', family(tmp_path / 'Mg.upf'), status=1)
    second = cli('launch', steps(node_of(first), 'scf')[0].pk, *options, status=1)
    assert second['model_error'] == pytest.approx(first['model_error'], rel=0.1)
    for result in (first, second):
        node = node_of(result).outputs.model
        assert node.get_model().labels == ('Mg s', 'Mg p', 'Mg p', 'Mg p')
        assert node.creator.inputs.atomic.figures['labels'] == ['Mg s']
        assert result['warnings'] == ['the model is far from the computed bands: use a finer mesh']
        assert len(node.figures['tried']) > 3
        energies = node.get_model().hamiltonian.energies
        assert energies(RANDOM[:, [1, 2, 0]]) == pytest.approx(energies(RANDOM), abs=5e-3)
        assert energies(np.zeros((1, 3)))[0, 0] == pytest.approx(
            node.creator.inputs.reference.get_bands()[0, 0], abs=1e-3
        )


CARBON = """&input zed=6, rel=0, config='[He] 2s2 2p2', iswitch=3, dft='PZ' /
&inputp pseudotype=1, lloc=1, tm=.true., file_pseudopw='C.upf' /
2
2S 1 0 2.00 0.00 1.9 1.9
2P 2 1 2.00 0.00 1.9 1.9
"""


@pytest.mark.slow
def test_graphene_gets_a_good_model_although_its_antibonding_orbitals_lie_above_the_bands(cli, family, tmp_path):
    execute('ld1.x', tmp_path, CARBON)
    case = write_case(tmp_path, ase.build.graphene(vacuum=7.0), cheap([3, 3, 1], 25) | {'num_check_points': 6})
    options = ('--mesh', 9, 9, 1, '--model', '--unfold', '--pseudo-family', family(tmp_path / 'C.upf'))
    node = node_of(cli('launch', *case, *options, status=1)).outputs.model
    assert node.figures['thresholds']['projected'] and node.figures['model_error'] < 0.01
    assert node.figures['tried'][0]['error'] > 0.02
    energies = node.get_model().hamiltonian.energies
    assert energies(RANDOM[:, [1, 0, 2]]) == pytest.approx(energies(RANDOM), abs=2e-3)


def test_a_model_that_fails_costs_the_run_nothing_else(cli, tmp_path, monkeypatch):
    case = write_case(tmp_path, silicon(), cheap([2, 2, 2], 10))
    options = ('--mesh', 2, 2, 2, '--no-soc', '--unfold')
    plain = cli('launch', *case, *options)
    assert (plain['model_error'], steps(node_of(plain), 'model')) == (None, [])

    scf = steps(node_of(plain), 'scf')[0]
    monkeypatch.setattr('aiida_opfm.jobs.steps.fit_model', lambda *_: 1 / 0)
    broken = cli('launch', scf.pk, *options[:4], '--unfold', '--model')
    monkeypatch.setattr(choices, 'last_band', lambda *_: 900)  # More bands than plane waves, so that pw.x stops.
    too_many = cli('launch', scf.pk, *options[:4], '--unfold', '--model')
    for result, cause in ((broken, 'ZeroDivisionError'), (too_many, 'The NSCF failed')):
        assert (result['status'], result['model_error']) == ('localized', None)
        assert result['omega_final'] == pytest.approx(plain['omega_final'], rel=1e-4)
        assert any('no model could be made' in warning and cause in warning for warning in result['warnings'])


NEON = """&input zed=10, rel=0, config='[He] 2s2 2p6', iswitch=3, dft='PZ' /
&inputp pseudotype=1, lloc=1, tm=.true., file_pseudopw='Ne.upf' /
2
2S 1 0 2.00 0.00 1.9 1.9
2P 2 1 6.00 0.00 1.9 1.9
"""


def test_a_noble_gas_gets_an_empty_s_orbital_for_its_conduction_band(cli, family, tmp_path):
    execute('ld1.x', tmp_path, NEON)
    case = write_case(tmp_path, ase.build.bulk('Ne', 'fcc', a=4.4), cheap([2, 2, 2], 20) | {'num_check_points': 6})
    options = ('--mesh', 4, 4, 4, '--model', '--unfold', '--pseudo-family', family(tmp_path / 'Ne.upf'))
    node = node_of(cli('launch', *case, *options)).outputs.model
    model, computed = node.get_model(), node.creator.inputs.reference.get_bands()
    assert model.labels.count('Ne s') == len(model.labels) - 3
    at_gamma = model.hamiltonian.energies(np.zeros((1, 3)))[0]
    assert at_gamma[-1] - at_gamma[-2] == pytest.approx(computed[0, 4] - computed[0, 3], abs=0.01)
