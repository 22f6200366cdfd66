"""Every run of pw.x has the Hamiltonian of the SCF, or the work chain says that it has not."""

import numpy as np
import pytest
from aiida import orm
from aiida.plugins import SchedulerFactory

from aiida_opfm.analysis.report.methods import methods_of
from aiida_opfm.analysis.report.steps import steps_of
from aiida_opfm.core.bands import largest_difference
from aiida_opfm.core.errors import InputError
from aiida_opfm.espresso import hamiltonian, interface
from aiida_opfm.formats.overrides import merged
from tests.support import ROOT, cheap, debian_pseudo, jobs, silicon, steps, write_case

INPUTS = ROOT / 'tests' / 'data' / 'dft'


def step(result, name):
    return steps(orm.load_node(result['pk']), name)[-1]


def test_an_electric_field_reaches_the_nscf_and_the_methods(cli, monkeypatch):
    """The field nearly cancels the gap of silicene. With its screening charge alone, the gap would be 0.27 eV."""
    options = ('--overrides', INPUTS / 'electric-field.yaml', '--mesh', 6, 6, 1, '--starts', 1, '--no-model')
    result = cli('launch', INPUTS / 'silicene.xyz', *options)
    assert result['direct_gap'] == pytest.approx(0.044, abs=0.002)
    run = orm.load_node(result['pk'])
    text = methods_of(run, result, steps_of(run), False).text
    assert 'field of 0.7713 V/Å along the reciprocal vector 3, with the dipole correction' in text
    assert all(part in text for part in ('eamp = 0.015', 'emaxpos = 0.95', 'eopreg = 0.1', 'dipfield = True'))

    monkeypatch.setattr(hamiltonian, '_CARRIED', {})
    lost = cli('launch', step(result, 'scf').pk, '--mesh', 2, 2, 1, status=1)
    assert (lost['status'], orm.load_node(lost['pk']).exit_status, lost['z2']) == ('failed', 408, None)
    assert 'at the same k-points' in lost['message']


@pytest.fixture(scope='module')
def unusual(profile, cli, tmp_path_factory):
    """Silicon with another functional than its pseudopotential's, and a changed kinetic energy."""
    overrides = cheap([4, 4, 4], 10, input_dft='pz', qcutz=2.0, ecfixed=3.0, q2sigma=1.0, nosym_evc=False)
    overrides = merged(overrides, {'scf': {'pw': {'parameters': {'ELECTRONS': {'real_space': False}}}}})
    case = write_case(tmp_path_factory.mktemp('unusual'), silicon(), overrides)
    return cli('launch', *case, '--mesh', 2, 2, 2, '--no-soc', '--check-bands')


def test_the_nscf_and_the_band_check_get_what_defines_the_hamiltonian(unusual):
    scf = step(unusual, 'scf')
    for name in ('nscf', 'bands'):
        later = step(unusual, name)
        parameters = later.inputs.pw.parameters
        assert parameters['SYSTEM']['input_dft'] == 'pz' and 'real_space' in parameters['ELECTRONS']
        assert 'nosym_evc' not in parameters['SYSTEM']
        assert later.outputs.output_parameters['fft_grid'] == scf.outputs.output_parameters['fft_grid']
        at_gamma = [node.outputs.output_band.get_bands()[0, :4] for node in (scf, later)]
        assert at_gamma[0] == pytest.approx(at_gamma[1], abs=2e-3)


def test_a_band_check_with_another_hamiltonian_fails_the_run_and_keeps_the_functions(cli, unusual, monkeypatch):
    monkeypatch.setattr(hamiltonian, '_OWN_TO_A_RUN', hamiltonian._OWN_TO_A_RUN | {'qcutz'})
    lost = cli('launch', step(unusual, 'nscf').pk, '--check-bands', '--max-refinements', 0, status=1)
    run = orm.load_node(lost['pk'])
    assert (run.exit_status, lost['band_error_mean'], 'wannier' in run.outputs) == (408, None, True)
    assert lost['pseudo_family'] == 'opfm-demo'


def test_the_user_may_give_the_nscf_another_hamiltonian(cli, unusual, tmp_path):
    (tmp_path / 'o.yaml').write_text('nscf: {pw: {parameters: {SYSTEM: {qcutz: 0.0}}}}')
    options = ('--overrides', tmp_path / 'o.yaml', '--mesh', 2, 2, 2, '--only-topological')
    result = cli('launch', step(unusual, 'scf').pk, *options, status=1)
    assert orm.load_node(result['pk']).exit_status == 504
    assert abs(result['direct_gap'] - unusual['direct_gap']) > 0.05


@pytest.mark.parametrize(
    ('text', 'cause'),
    [
        ((INPUTS / 'hybrid.yaml').read_text(), 'exact exchange'),
        ('scf: {pw: {parameters: {control: {lelfield: true}}}}', '`lelfield` cannot be carried'),
        ('scf: {pw: {parameters: {system: {lgcscf: true}}}}', '`lgcscf` cannot be carried'),
        ('scf: {pw: {settings: {environ: {env_static_permittivity: 80}}}}', 'ENVIRON'),
    ],
    ids=['hybrid', 'berry', 'grand-canonical', 'environ'],
)
def test_what_cannot_be_carried_is_refused_before_anything_runs(cli, tmp_path, text, cause):
    (tmp_path / 'o.yaml').write_text(text)
    before = orm.Node.collection.count()
    assert cause in cli('launch', INPUTS / 'si.xyz', '--overrides', tmp_path / 'o.yaml', status=2)['message']
    assert orm.Node.collection.count() == before


def test_hybrids_are_told_from_other_functionals(cli, family, tmp_path):
    for name in [
        'PBE0',
        'hse',
        'HSE06',
        'gau-pbe',
        'B3LYP-V1R',
        'x3lyp',
        'hf',
        'scan0',
        'BHandHLYP',
        'vdW-DF-cx0p',
        'vdw-df2-0',
        'pbesol-ah',
    ]:
        with pytest.raises(InputError, match='exact exchange'):
            hamiltonian.check_functional(name, 'input_dft')
    for name in [
        'PBE',
        'pbesol',
        'lda',
        'SLA+PW+PBX+PBC',
        'blyp',
        'B86bPBE',
        'scan',
        'r2scan',
        'tb09',
        'vdw-df-cx',
        'vdW-DF2-C09',
        'rvv10',
        'hcth',
    ]:
        hamiltonian.check_functional(name, 'input_dft')
    text = (debian_pseudo('Si.pz-vbc.UPF')).read_text().replace('SLA  PZ   NOGX NOGC', 'PB0X PW   PB0X PBC')
    (tmp_path / 'Si.upf').write_text(text)
    case = write_case(tmp_path, silicon(), cheap([2, 2, 2]))
    message = cli('launch', *case, '--pseudo-family', family(tmp_path / 'Si.upf'), status=2)['message']
    assert 'the pseudopotential of Si' in message and 'exact exchange' in message


def test_bands_are_compared_at_equivalent_points_only():
    kpoints, energies = np.array([[-1e-17, 0, 0], [-0.25, 0.5, 0], [0.1, 0, 0]]), np.array([[1.0], [2.0], [9.0]])
    assert largest_difference(kpoints, energies, kpoints[[1, 0]] + 1, np.array([[2.5, 7], [1.0, 7]])) == 0.5
    assert largest_difference(kpoints, energies, kpoints + 0.01, energies) is None


def test_a_finer_mesh_is_one_that_the_cheaper_cell_keeps(cli):
    options = ('--overrides', INPUTS / 'coarse.yaml', '--mesh', 2, 2, 4, '--max-refinements', 1, '--only-topological')
    result = cli('launch', INPUTS / 'si-skewed.xyz', *options, '--no-model', status=1)
    assert (result['mesh'], result['z2']) == ([4, 4, 8], [0, 0, 0, 0])
    assert step(result, 'scf').inputs.pw.structure.creator.process_label == 'change_cell'


@pytest.mark.parametrize(
    ('scheduler', 'resources'),
    [
        ('core.slurm', {'num_machines': 2, 'num_mpiprocs_per_machine': 128}),
        ('core.slurm', {'num_machines': 32, 'num_mpiprocs_per_machine': 4}),
        ('core.slurm', {'num_machines': 2, 'tot_num_mpiprocs': 96}),
        ('core.sge', {'parallel_env': 'mpi', 'tot_num_mpiprocs': 64}),
    ],
)
def test_the_codes_that_read_the_states_get_no_more_processes_than_planes(unusual, scheduler, resources):
    nscf, overlaps = jobs(step(unusual, 'nscf'))[0], step(unusual, 'pw2wannier90')
    planes = nscf.outputs.output_parameters['smooth_fft_grid'][2]
    given = {'code': overlaps.inputs.code, 'selection': {}, 'metadata': {'options': {'resources': resources}}}
    for inputs in (interface.pw2wannier90_inputs(given, nscf, None, False), interface.projwfc_inputs(given, nscf)):
        asked = SchedulerFactory(scheduler).create_job_resource(**inputs['metadata']['options']['resources'])
        assert planes - 4 < asked.get_tot_num_mpiprocs() <= planes
