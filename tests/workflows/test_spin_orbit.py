"""One real run with spin-orbit coupling, the Bi bilayer at a low cutoff, and all that can be done with it."""

import subprocess

import numpy as np
import pytest
from aiida import orm
from aiida.manage.caching import enable_caching
from matplotlib.figure import Figure
from matplotlib.image import imread

from aiida_opfm.analysis import origin_of, runs_for_structure
from aiida_opfm.core.numerics.linalg import dagger
from aiida_opfm.formats.wannier90.real_space import read_hr
from tests.support import bands_in_pythtb, bilayer, cheap, jobs, spreads_in, steps, wannier90, write_case


@pytest.fixture(scope='module')
def arguments(tmp_path_factory):
    atoms = bilayer()
    atoms.positions += np.array([[2, -1, 0], [0, 1, -1]]) @ atoms.cell.array
    case = write_case(tmp_path_factory.mktemp('bilayer'), atoms, cheap([4, 4, 1]))
    return ('launch', *case, '--mesh', 3, 3, 1, '--max-refinements', 1, '--check-bands', '--no-model')


@pytest.fixture(scope='module')
def result(profile, cli, arguments):
    return cli(*arguments)


@pytest.fixture
def run(result):
    return orm.load_node(result['pk'])


def test_the_bilayer_is_a_localized_topological_insulator(result):
    assert (result['status'], result['z2'], result['chern'], result['num_wann']) == ('localized', [1], [0], 10)
    assert result['omega_i'] < result['omega_final'] < result['omega_0'] < 1.02 * result['omega_final']
    assert result['theta_over_pi'] is None


def test_a_mesh_too_coarse_for_a_verdict_was_refined(result, run):
    verdicts = [node.outputs.result.figures for node in steps(run) if node.process_label == 'compute_topology']
    assert sorted((one['mesh'][0], one['too_coarse']) for one in verdicts) == [(3, True), (6, False)]
    assert result['mesh'] == [6, 6, 1]


def test_our_spreads_are_those_of_wannier90(result, run):
    log = jobs(run)[-2].outputs.retrieved.get_object_content('aiida.wout')
    assert [result[key] for key in ('omega_i', 'omega_0', 'omega_final')] == pytest.approx(spreads_in(log), rel=1e-6)


def test_the_interpolated_bands_follow_the_computed_ones(result, run):
    errors = abs(run.outputs.interpolated_bands.get_bands() - run.outputs.dft_bands.get_bands()[:, :10])
    assert errors[0].max() < 2e-3  # Γ is on the mesh.
    assert errors.mean() == pytest.approx(result['band_error_mean']) and errors.mean() < 0.05
    assert 0.2 < result['path_gap'] <= result['direct_gap'] + 1e-3


def test_the_graph_leads_from_the_hamiltonian_back_to_the_structure(run):
    wannier90_job = run.outputs.wannier.creator
    search = wannier90_job.inputs.start.creator
    assert search.inputs.overlaps.uuid == wannier90_job.inputs.overlaps.uuid
    nscf = search.inputs.overlaps.creator.inputs.parent_folder.creator
    assert search.inputs.projections.creator.inputs.parent_folder.creator.uuid == nscf.uuid
    scf = nscf.inputs.parent_folder.creator
    assert scf.inputs.structure.uuid == run.inputs.structure.uuid
    assert not any('magnetization' in key for key in scf.inputs.parameters['SYSTEM'])

    origin = origin_of(run.outputs.wannier)
    assert origin['structure'].uuid == run.inputs.structure.uuid
    assert origin['pseudos']['Bi'].uuid == scf.inputs.pseudos.Bi.uuid
    assert all(step['code_version'] for step in origin['codes'] if step['code'])
    assert run.uuid in [node.uuid for node in runs_for_structure(run.inputs.structure.clone().store())]


def test_no_large_text_is_stored(run):
    for job in jobs(run):
        names = job.base.repository.list_object_names() + job.outputs.retrieved.list_object_names()
        assert not [name for name in names if name.endswith(('.mmn', '.amn', '.mat', 'proj.xml'))]
    overlaps = run.outputs.overlaps
    overlaps.get_overlaps()
    assert not overlaps._cached_arrays


def test_with_caching_a_second_launch_runs_no_code(cli, arguments, result):
    with enable_caching():
        again = cli(*arguments)
    calculations = [n for n in orm.load_node(again['pk']).called_descendants if isinstance(n, orm.CalculationNode)]
    assert len(calculations) > 10
    assert all(node.base.caching.is_created_from_cache for node in calculations)
    assert again['omega_final'] == result['omega_final']


def test_the_search_as_a_job_gives_the_same_from_stored_arrays(cli, result, run):
    again = orm.load_node(cli('launch', result['pk'], '--opfm-code', 'opfm@localhost')['pk'])
    assert [job.process_label for job in jobs(again)] == ['OpfmCalculation', 'Wannier90Calculation']
    assert again.outputs.opfm.figures['attempts'] == run.outputs.opfm.figures['attempts']
    assert again.outputs.opfm.get_array('weights') == pytest.approx(run.outputs.opfm.get_array('weights'))
    assert 'cannot change' in cli('launch', result['pk'], '--mesh', 8, 8, 1, status=2)['message']


def test_the_export_serves_pythtb_and_wannier90(cli, result, run, tmp_path):
    cli('export', result['pk'], '--out', tmp_path, '--seedname', 'bi')
    overlaps = run.outputs.overlaps.get_overlaps()
    assert bands_in_pythtb(tmp_path, 'bi', overlaps.mesh.kpoints) == pytest.approx(overlaps.energies, abs=1e-5)
    assert 'nothing is overwritten' in cli('export', run.pk, '--out', tmp_path, '--seedname', 'bi', status=2)['message']

    ours = read_tb(tmp_path / 'bi_tb.dat')
    kpoints = np.random.default_rng(0).random((5, 3)) * [1, 1, 0]
    bands = read_hr(tmp_path / 'bi_hr.dat', tmp_path / 'bi_wsvec.dat').at(kpoints)
    text = (tmp_path / 'bi.win').read_text().replace('num_iter = 2000', 'num_iter = 0')
    (tmp_path / 'bi.win').write_text(text + 'write_hr = true\nwrite_tb = true\nwrite_xyz = true\n')
    assert spreads_in(wannier90(tmp_path, 'bi'))[1] == pytest.approx(result['omega_final'], rel=1e-7)
    assert read_hr(tmp_path / 'bi_hr.dat', tmp_path / 'bi_wsvec.dat').at(kpoints) == pytest.approx(bands, abs=1e-4)
    (mine, my_position), (other, other_position) = ours, read_tb(tmp_path / 'bi_tb.dat')
    assert mine == pytest.approx(other, abs=1e-4)
    # Wannier90 takes the diagonal from the logarithm's principal branch, which fails far from the origin.
    diagonal = my_position[:, 0] == my_position[:, 1]
    other_position[:, 6:] *= -1  # Across the vacuum its sign is wrong for a layer in the middle of the cell.
    assert my_position[~diagonal] == pytest.approx(other_position[~diagonal], abs=1e-4)
    at_home = my_position[diagonal].reshape(-1, 10, 8)[diagonal.sum() // 20]
    assert at_home[:, 2::2] == pytest.approx(run.outputs.wannier.get_array('centres'), abs=1e-5)


def read_tb(path):
    """Return the rows of H(R) and of the position operator."""
    rows = [line.split() for line in path.read_text().splitlines()[4:] if '.' in line]
    return [np.array([row for row in rows if len(row) == width], dtype=float) for width in (4, 8)]


def test_the_plots_of_a_run_show_its_own_data(cli, result, run, tmp_path, monkeypatch):
    figures, save = {}, Figure.savefig

    def save_and_keep(figure, path, **options):
        figures[path.stem.rpartition('-')[2]] = figure
        save(figure, path, **options)

    monkeypatch.setattr(Figure, 'savefig', save_and_keep)
    files = cli('plot', result['pk'], '--out', tmp_path)['files']
    assert sorted(figures) == ['amplitudes', 'bands', 'convergence', 'flow', 'overlap', 'weights']
    assert all(imread(name).std() > 0.05 for name in files)
    assert figures['flow'].get_suptitle() == 'Z₂ = [1], Chern = [0]'

    axes = figures['bands'].axes[0]
    dots = np.array([line.get_xydata() for line in axes.lines])
    assert np.ptp(dots[..., 1].T - run.outputs.dft_bands.get_bands()) < 1e-9
    lines = np.array(axes.collections[0].get_segments())[:, 0].reshape(-1, 10, 2)
    for band in range(10):
        assert abs(np.interp(dots[band, :, 0], *lines[:, band].T) - dots[band, :, 1]).mean() < 0.05


def test_the_spin_of_the_projections_is_that_of_pw2wannier90(run, tmp_path):
    """The .spn file has the Pauli matrices between the Bloch states, which the orbitals nearly span."""
    job = run.outputs.overlaps.creator
    (tmp_path / 'bi.nnkp').write_text(job.inputs.nnkp_file.get_content())
    namelist = (
        f"&inputpp outdir='{job.inputs.parent_folder.get_remote_path()}/out', prefix='aiida', seedname='bi', "
        'write_mmn=.false., write_amn=.false., write_spn=.true., spn_formatted=.true. /\n'
    )
    subprocess.run(['pw2wannier90.x'], input=namelist, text=True, cwd=tmp_path, check=True, capture_output=True)
    expected = np.loadtxt(tmp_path / 'bi.spn', skiprows=2).view(complex).reshape(36, -1, 3)[..., 2]

    projections = run.outputs.projections.get_projections()
    assert set(projections.labels) == {'Bi s', 'Bi p'}
    spin = projections.matrices @ projections.spin @ dagger(projections.matrices)
    columns, rows = np.tril_indices(10)
    assert spin[:, rows, columns] == pytest.approx(expected, abs=0.1)  # The two j differ in their radial parts.
