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
from aiida_opfm.formats.wannier90.real_space import read_hr
from tests.support import ROOT

ARCHIVES = sorted((ROOT / 'tests' / 'data').glob('format-*.aiida'))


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
    assert classes >= set(data.__all__) - {'SurfaceData'}  # The first release had no surfaces.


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
