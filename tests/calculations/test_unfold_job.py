"""The unfolding as a job, on the folder of a real PwCalculation."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from aiida import orm
from aiida.engine import run_get_node
from aiida.plugins import CalculationFactory
from aiida_pseudo.data.pseudo import UpfData

from aiida_opfm.calculations.unfold import covers_mesh
from aiida_opfm.core.wannier.spread import invariant_spread
from aiida_opfm.data.structures import kpoints_mesh
from tests.unfolding import CASES

CASE = replace(CASES['silicon'], scf_shape=(4, 4, 4))
OPTIONS = {'options': {'resources': {'num_machines': 1}}}
SELECTION = {'bands': [1, 4], 'spinors': False, 'direct_gap': 2.5, 'indirect_gap': 0.5}


@pytest.fixture(scope='module')
def scf(profile):
    """A run in another basis than that of the results."""
    atoms = CASE.atoms.copy()
    atoms.cell = np.array([[1, 0, 0], [-1, 1, 0], [0, 0, 1]]) @ atoms.cell.array
    parameters = {'CONTROL': {'calculation': 'scf'}, 'SYSTEM': {'ecutwfc': 8, 'nbnd': 6}}
    _, job = run_get_node(
        CalculationFactory('quantumespresso.pw'),
        code=orm.load_code('pw@localhost'),
        structure=orm.StructureData(ase=atoms),
        pseudos={'Si': UpfData(CASE.pseudos['Si'])},
        kpoints=kpoints_mesh(CASE.shape),
        parameters=orm.Dict(parameters | {'ELECTRONS': {'diago_full_acc': True}}),
        metadata=OPTIONS,
    )
    assert job.is_finished_ok
    return job


def unfold(scf, **changes):
    inputs = {
        'code': orm.load_code('unfold@localhost'),
        'parent_folder': scf.outputs.remote_folder,
        'structure': orm.StructureData(ase=CASE.atoms),
        'kpoints': kpoints_mesh(CASE.shape),
        'selection': orm.Dict(SELECTION),
        'metadata': OPTIONS,
    }
    return run_get_node(CalculationFactory('opfm.unfold'), **inputs | changes).node


def test_the_job_stores_overlaps_and_projections_and_no_wavefunction(scf):
    job = unfold(scf)
    assert job.is_finished_ok
    figures, overlaps = job.outputs.overlaps.figures, job.outputs.overlaps.get_overlaps()
    assert {key: figures[key] for key in SELECTION} == SELECTION
    np.testing.assert_array_equal(overlaps.mesh.cell, CASE.atoms.cell)
    assert invariant_spread(overlaps) == pytest.approx(invariant_spread(CASE.expected()[0]), rel=1e-3)
    assert job.outputs.projections.get_projections().labels == CASE.expected()[1].labels
    parameters = job.outputs.output_parameters.get_dict()
    assert parameters.pop('symmetry_defect') < 2e-3
    assert parameters == {'num_operations': 96, 'num_irreducible': 8, 'hydrogenic': False}
    assert Path(job.get_remote_workdir(), 'aiida.save').is_symlink()
    stored = [str(path) for node in (job, job.outputs.retrieved) for path in node.base.repository.glob()]
    assert 'aiida.out' in stored and not [name for name in stored if 'wfc' in name or 'result' in name]

    job.outputs.remote_folder._clean()
    assert list(Path(scf.get_remote_workdir(), 'out', 'aiida.save').glob('wfc1.*'))


def test_hydrogenic_orbitals_on_request(scf):
    assert unfold(scf, hydrogenic=orm.Bool(True)).outputs.output_parameters['hydrogenic']


def test_a_mesh_that_the_run_does_not_cover(scf):
    structure = orm.StructureData(ase=CASE.atoms)
    assert [covers_mesh(scf, structure, [size] * 3) for size in (2, 4, 6)] == [True, True, False]
    assert not covers_mesh(scf, orm.StructureData(ase=CASE.atoms.repeat((2, 1, 1))), [2, 4, 4])
    job = unfold(scf, kpoints=kpoints_mesh([6, 6, 6]))
    assert job.exit_status == job.process_class.exit_codes.ERROR_SYMMETRY_BROKEN.status
    assert '6x6x6 mesh' in job.exit_message and 'overlaps' not in job.outputs


def test_a_truncated_wavefunction_file_ends_the_job_with_its_name(scf, tmp_path):
    [path] = shutil.copytree(scf.get_remote_workdir(), tmp_path / 'run').glob('out/aiida.save/wfc5.*')
    path.write_bytes(path.read_bytes()[:3000])
    job = unfold(scf, parent_folder=orm.RemoteData(str(tmp_path / 'run'), computer=scf.computer))
    assert job.exit_status == 320 and path.name in job.exit_message and 'is truncated' in job.exit_message


def test_a_folder_that_is_gone_ends_the_job_with_its_cause(scf, tmp_path):
    job = unfold(scf, parent_folder=orm.RemoteData(str(tmp_path / 'gone'), computer=scf.computer))
    assert job.exit_status == 320 and 'data-file-schema.xml' in job.exit_message


def test_wrong_inputs_are_refused_before_anything_runs(scf):
    shifted = orm.KpointsData()
    shifted.set_kpoints_mesh([4, 4, 4], [0.5, 0.5, 0.5])
    elsewhere = orm.Computer('elsewhere-unfold', 'localhost', '', 'core.local', 'core.direct').store()
    for cause, change in {
        'no offset': {'kpoints': shifted},
        'the first and the last band': {'selection': orm.Dict({'bands': [4, 1], 'spinors': False})},
        'spinors': {'selection': orm.Dict({'bands': [1, 4]})},
        'are on elsewhere-unfold': {'parent_folder': orm.RemoteData('/nowhere', computer=elsewhere)},
    }.items():
        with pytest.raises(ValueError, match=cause):
            unfold(scf, **change)
