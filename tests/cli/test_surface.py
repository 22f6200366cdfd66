import json
import os
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
from aiida import orm
from aiida.manage.caching import enable_caching

from aiida_opfm.analysis.plots import plot_surface
from aiida_opfm.analysis.report import surface as report
from aiida_opfm.calculations.phase import classify_model, stored_phase
from aiida_opfm.calculations.surface import compute_surface
from aiida_opfm.core.surfaces import cuts, progress, spectrum
from aiida_opfm.data import ModelData
from aiida_opfm.data.surface import SurfaceData
from aiida_opfm.models import haldane, kane_mele
from tests.support import STRUCTURES


def test_a_run_gets_its_spectrum_as_a_node_and_as_files(cli, profile, tmp_path):
    run = orm.load_node(cli('model', 'haldane', '--mesh', 6, status=1)['pk'])
    stored, plain = (
        cli('surface', run.pk, '--points', 9, 11, '--out', tmp_path, *flag) for flag in ([], ['--no-store'])
    )
    assert stored.keys() == plain.keys() and plain['pk'] is None
    assert all(stored[key] == plain[key] for key in ('miller', 'top', 'path', 'window', 'broadening'))
    assert [Path(name).name for name in stored['files']] == [
        f'opfm-{stored["pk"]}-surface.{end}' for end in ('png', 'npz')
    ]
    assert 'no termination' in cli('surface', run.pk, '--termination', 9, '--out', tmp_path, status=2)['message']
    [node] = SurfaceData.of_model(run.inputs.model)
    assert node.pk == stored['pk'] and 'no spin texture' in stored['warnings'][0]
    with np.load(plain['files'][-1]) as arrays:
        assert arrays['weights'].shape == (2, 9, 11)
        assert arrays['weights'] == pytest.approx(node.get_spectrum().half_infinite.weights)
        assert json.loads(str(arrays['attributes']))['miller'] == stored['miller']


def test_a_label_names_its_run_beside_the_structure_file_and_after_a_surface(cli, profile, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = Path(shutil.copy(STRUCTURES / 'silicon.cif', 'beside.cif')).name
    assert 'there is no run' in cli('surface', name, status=2)['message']
    run = orm.load_node(cli('model', 'haldane', '--mesh', 6, status=1)['pk'])
    run.label = name
    cli('surface', name, '--points', 3, 3)
    assert cli('show', name, status=1)['pk'] == run.pk


def test_the_fermi_energy_of_a_run_is_the_zero_and_a_repeat_is_cached(profile):
    model = ModelData(kane_mele())
    model.base.attributes.set('fermi_energy', 0.25)
    with enable_caching():
        first, second = (compute_surface(model, orm.Dict({'points': [3, 3]})) for _ in range(2))
    assert first.figures['fermi_energy'] == 0.25 and second.creator.base.caching.is_created_from_cache


def test_the_nodes_of_a_run_are_not_searched_for_again(cli, profile, tmp_path, monkeypatch):
    run = orm.load_node(cli('model', 'haldane', '--set', 'm=0', '--set', 't2=0', '--mesh', 4, status=1)['pk'])
    monkeypatch.setattr(spectrum, 'form_to_judge', None)
    for flag in ([], ['--no-store']):
        with np.load(cli('surface', run.pk, '--points', 3, 3, '--out', tmp_path, *flag)['files'][-1]) as arrays:
            assert len(arrays['nodes']) == 2
    monkeypatch.setattr(spectrum, 'nodes_among', None)
    monkeypatch.setattr(report, 'POINTS', (3, 3))
    assert not report.surface_picture(run, run.outputs.phase.get_dict()).reason


def test_the_verdict_that_pw_has_checked_is_the_one_that_counts(profile):
    model = ModelData(haldane()).store()
    assert stored_phase(model) is None
    checked, _ = classify_model(model, computed_gaps=orm.List([])), classify_model(model)
    assert stored_phase(model).pk == checked['phase'].pk


@pytest.mark.slow
def test_a_slab_with_a_cut_and_progress(cli, profile, tmp_path, monkeypatch):
    for module, name, value in (cuts, '_COARSE', 3), (cuts, '_FINE', 4), (progress, '_INTERVAL', 0):
        monkeypatch.setattr(module, name, value)
    options = ['--miller', '0', '-1', '1', '--slab', '3', '--cut', '0.5', '--points', '8', '2', '--format', 'pdf']
    result = cli('surface', 'qhz', *options, '--out', tmp_path, as_json=False)
    assert '(0 -1 1) in the conventional cubic cell' in result.stdout and "in the model's cell" in result.stdout
    assert 'slab: k-point 4 of 8' in result.stderr
    assert sorted(path.name.split('-')[2] for path in tmp_path.iterdir()) == ['cut+0.5.pdf', 'slab3.npz', 'slab3.pdf']


def test_a_model_is_drawn_with_no_storage():
    figure = plot_surface(haldane(), title='Haldane')
    assert figure.get_suptitle() == 'Haldane: (100) zigzag edge'


@pytest.mark.parametrize(
    ('arguments', 'message'),
    [
        ('qhz --miller 0 0 0', 'not all zero'),
        ('qhz --miller 1 0 900', 'indices up to'),
        ('kane-mele --miller 0 0 1', 'cuts the vacuum'),
        ('kane-mele --termination Se', '1 (B), 2 (A)'),
        ('kane-mele --termination 3', '1 (B), 2 (A)'),
        ('kane-mele --cut 0', 'leave out --cut'),
        ('kane-mele --path K', 'choose from Γ, X'),
        ('kane-mele --path G', 'two or more corners'),
        ('kane-mele --slab 1000000', 'fewer layers'),
        ('kane-mele --slab 0', '1 or more'),
        ('kane-mele --points 100000 100000', 'fewer --points'),
        ('kane-mele --window 1 -1', 'lowest energy'),
        ('kane-mele --broadening 0', 'too small'),
        ('kane-mele --broadening nan', 'finite'),
        ('qhz --cut 0 --no-cut', 'contradict'),
    ],
)
def test_bad_input_is_named_with_its_cure(cli, tmp_path, arguments, message):
    assert message in cli('surface', *arguments.split(), '--no-store', '--out', tmp_path, status=2)['message']
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
@pytest.mark.skipif('WANNIERTOOLS_EXAMPLES' not in os.environ, reason='needs the examples of WannierTools')
def test_bi2se3_of_wanniertools_has_one_cone(cli, tmp_path):
    example = Path(os.environ['WANNIERTOOLS_EXAMPLES'], 'Bi2Se3')
    (tmp_path / 'wt.in').write_text((example / 'wt.in').read_text())
    with tarfile.open(example / 'Bi2Se3_hr.tar.gz') as archive:
        archive.extractall(tmp_path, filter='data')
    found = cli('surface', tmp_path / 'wt.in', '--no-store', '--no-cut', '--points', 100, 60, '--out', tmp_path)
    assert (found['miller'], found['top'], found['path']) == ([0, 0, 1], 'Se', list('KΓMK'))
    with np.load(found['files'][-1]) as arrays:
        bright = arrays['weights'][0, :, abs(arrays['energies']).argmin()] > 3
    assert (np.diff(bright.astype(int)) == 1).sum() == 2  # Once on each side of Γ.
