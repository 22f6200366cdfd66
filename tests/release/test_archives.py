"""What users have stored must open in every later release."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
from aiida import orm
from aiida.tools.archive import create_archive, import_archive

from aiida_opfm import data
from aiida_opfm.analysis import runs_for_structure
from aiida_opfm.analysis.plots import plot_surface
from aiida_opfm.formats.wannier90.real_space import read_hr
from aiida_opfm.models import from_wanniertools
from tests.semimetals import distance
from tests.support import ROOT

ARCHIVES = sorted((ROOT / 'tests' / 'data').glob('format-*.aiida'))
WITH_MODELS = ROOT / 'tests' / 'data' / 'release-67c264b.aiida'


@pytest.mark.parametrize('archive', ARCHIVES, ids=lambda path: path.stem)
def test_the_archive_of_each_format_opens_whole(cli, profile, archive, tmp_path):
    """Beside each archive is what `list --json` printed when it was made."""
    import_archive(archive)
    expected = json.loads(archive.with_suffix('.json').read_text())
    listed = {row['uuid']: row for row in cli('list', '--group', archive.stem)}
    classes = set()
    for row in expected:
        found, run = listed[row['uuid']], orm.load_node(row['uuid'])
        assert found.items() >= (row | {'pk': run.pk}).items()
        assert {found[key] for key in found.keys() - row.keys()} <= {None}  # The keys of later releases.
        assert cli('show', row['uuid']) == found
        assert len(cli('plot', row['uuid'], '--out', tmp_path)['files']) == 6
        cli('export', row['uuid'], '--out', tmp_path, '--seedname', f'run{run.pk}')
        overlaps = run.outputs.overlaps.get_overlaps()
        assert read_hr(tmp_path / f'run{run.pk}_hr.dat').energies(overlaps.mesh.kpoints) == pytest.approx(
            overlaps.energies, abs=1e-6
        )
        assert run.outputs.topology.get_topology().z2 == row['z2']
        assert run.outputs.opfm.get_result().spread.total == pytest.approx(row['omega_0'])
        assert np.sum(run.outputs.wannier.get_functions().spread.spreads) == pytest.approx(row['omega_final'])
        linked = run.base.links.get_outgoing().all_nodes() + run.base.links.get_incoming().all_nodes()
        classes |= {type(node).__name__ for node in linked}
    assert classes >= set(data.__all__) - {'SurfaceData', 'RealSpaceData'}  # The first release had neither.


def test_an_imported_run_can_be_found_and_repeated_with_the_local_codes(cli, profile):
    import_archive(ARCHIVES[0])
    [row] = cli('list', '--group', ARCHIVES[0].stem, '--elements', 'Si')
    assert row['pk'] in [run.pk for run in runs_for_structure(orm.load_node(row['pk']).inputs.structure)]
    plain = cli('launch', row['pk'], '--plain', '--starts', 2)
    assert plain['omega_final'] == pytest.approx(row['omega_final'], rel=1e-4)
    inputs = cli('launch', plain['pk'], '--seed', 1, '--dry-run')['inputs']
    assert inputs['opfm']['settings'] == {'plain': True, 'starts': 2, 'seed': 1}
    assert inputs['wannier90']['code'] == 'wannier90@localhost'


def test_a_run_of_the_first_shape_shows_its_provenance(cli, profile):
    """Its jobs hang from the run itself, with no inner work chains between."""
    import_archive(ARCHIVES[0])
    [row] = cli('list', '--group', ARCHIVES[0].stem, '--elements', 'Si')
    origin = cli('show', row['pk'], '--provenance')['provenance']
    assert origin['structure'] == orm.load_node(row['pk']).outputs.structure.pk
    assert list(origin['pseudos']) == ['Si']
    codes = {step['code'].partition('@')[0] for step in origin['codes'] if step['code']}
    assert codes == {'pw', 'pw2wannier90', 'projwfc', 'wannier90'}


def test_results_are_the_same_in_an_empty_profile(cli, profile, tmp_path):
    import_archive(ARCHIVES[0])
    fresh = cli('model', 'kane-mele', '--mesh', 8)
    group = orm.Group('moved').store()
    group.add_nodes([*orm.load_group(ARCHIVES[0].stem).nodes, orm.load_node(fresh['pk'])])
    create_archive([group], tmp_path / 'moved.aiida')

    def elsewhere(*command):
        environment = {**os.environ, 'AIIDA_PATH': str(tmp_path)}
        return subprocess.run(list(map(str, command)), env=environment, check=True, capture_output=True).stdout

    def contents(files):
        return [Path(name).read_bytes() for name in files]

    elsewhere('verdi', 'presto', '--no-broker')
    elsewhere('verdi', 'archive', 'import', tmp_path / 'moved.aiida')
    there = json.loads(elsewhere('aiida-opfm', 'list', '--json', '--sort', 'uuid'))
    here = cli('list', '--group', 'moved', '--sort', 'uuid')
    assert [row | {'pk': 0} for row in there] == [row | {'pk': 0} for row in here]
    uuid = next(row['uuid'] for row in here if row['formula'])
    assert json.loads(elsewhere('aiida-opfm', 'show', uuid, '--json')) in there
    for command in ('plot', 'export'):
        theirs = json.loads(elsewhere('aiida-opfm', command, uuid, '--out', tmp_path / 'there', '--json'))['files']
        assert contents(theirs) == contents(cli(command, uuid, '--out', tmp_path / 'here')['files'])


@pytest.fixture(scope='module')
def released(profile):
    """What the release that made the archive printed: for `list`, by phase, and for its `surface`."""
    import_archive(WITH_MODELS)
    printed = json.loads(WITH_MODELS.with_suffix('.json').read_text())
    return {row['phase']: row for row in printed['list']} | {'surface': printed['surface']}


@pytest.mark.parametrize(('phase', 'status'), [('crystalline', 0), ('gapless', 1)])
def test_a_run_with_a_model_and_a_phase_opens_whole(cli, released, phase, status, tmp_path):
    row, run = released[phase], orm.load_node(released[phase]['uuid'])
    [found] = cli('list', '--group', WITH_MODELS.stem, '--phase', phase)
    assert found.items() >= (row | {'pk': run.pk}).items()
    assert cli('show', run.uuid, '--provenance', status=status).items() > found.items()
    kinds = ('--kind', 'model') if phase == 'gapless' else ()  # The report draws the others that it needs.
    assert len(cli('plot', run.uuid, *kinds, '--out', tmp_path)['files']) == (1 if kinds else 7)

    page = Path(cli('report', run.uuid, '--out', tmp_path / 'run.html')['files'][0]).read_text(encoding='utf-8')
    assert page.count('src="data:image') == (5 if phase == 'crystalline' else 4) and 'Error' not in page
    assert ('Mirror Chern numbers' in page, 'Parities' in page, 'Nodes' in page) == (not status, not status, status)

    said = cli('export', run.uuid, '--model', '--out', tmp_path / 'model', as_json=False).stderr
    assert 'holds only its centres' in said and 'launch PK' in said
    for model in (run.outputs.model.get_model(), from_wanniertools(tmp_path / 'model' / 'wt.in')):
        [energies] = model.hamiltonian.energies(np.array([row['gap_kpoint']]))
        assert np.diff(energies)[model.occupied - 1] == pytest.approx(row['minimum_gap'], abs=1e-3)


def test_a_stored_surface_opens_and_is_what_its_model_gives_today(cli, released, tmp_path):
    old, run = released['surface'], orm.load_node(released['crystalline']['uuid'])
    node = data.SurfaceData.of_model(run.outputs.model)[-1]
    assert node.uuid == old['uuid']
    stored = node.get_spectrum()
    assert plot_surface(stored).axes

    # The stored zero is the middle of the gap on the mesh, and the default one that of the band gap.
    new = cli('surface', run.uuid, '--points', 16, 16, '--fermi-energy', old['fermi_energy'], '--out', tmp_path)
    for key in ('miller', 'model_miller', 'lattice', 'termination', 'top', 'bottom', 'path', 'occupied', 'slab'):
        assert new[key] == old[key], key
    for key in ('spacing', 'depth', 'window', 'broadening', 'fermi_energy'):
        assert new[key] == pytest.approx(old[key], abs=1e-4), key
    today = orm.load_node(new['pk']).get_spectrum()
    assert today.distances == pytest.approx(stored.distances, abs=1e-4)
    assert today.half_infinite.weights == pytest.approx(stored.half_infinite.weights, rel=0.01)


def test_a_stored_model_gives_the_stored_phase_with_its_parities_and_mirror_chern_number(cli, released):
    row = released['crystalline']
    again = cli('model', row['uuid'], '--mesh', 6, '--starts', 1)
    assert [plane['number'] for plane in row['mirror_chern']] == [-2] and len(row['parities']) == 4
    for key in ('phase', 'z2', 'chern', 'mirror_chern', 'parities'):
        assert again[key] == row[key], key
    assert again['minimum_gap'] == pytest.approx(row['minimum_gap'], abs=1e-3)


def test_a_stored_model_gives_the_stored_nodes(cli, released):
    row = released['gapless']
    again = cli('model', row['uuid'], '--mesh', 4, '--starts', 1, status=1)
    assert (again['phase'], len(again['nodes'])) == ('gapless', len(row['nodes']))
    found = np.array([node['kpoint'] for node in again['nodes']])
    assert max(distance(node['kpoint'], found).min() for node in row['nodes']) < 1e-3
