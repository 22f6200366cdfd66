"""Real runs of magnets. Atoms of the nitrogen group that are far apart are the cheapest: each has 3 μB."""

import json

import ase.build
import numpy as np
import pytest
from aiida import orm
from aiida_quantumespresso.data.hubbard_structure import HubbardStructureData
from ase import Atoms

from aiida_opfm.analysis.report.crystal import atoms_table, crystal_of
from aiida_opfm.data.structures import load_structure
from tests.support import STRUCTURES, cheap, jobs, silicon, write_case

MNTE, ONE_START = STRUCTURES / 'mnte.mcif', ('--starts', 1)


def lattice(element, moments, a=4.4):
    """One atom in a cubic cell, or two as in CsCl."""
    return Atoms(
        [element] * len(moments), [[0, 0, 0], [a / 2] * 3][: len(moments)], cell=[a] * 3, magmoms=moments, pbc=True
    )


def close_packed(element, moments, a):
    atoms = ase.build.bulk(element, 'hcp', a=a, c=1.63 * a)
    atoms.set_initial_magnetic_moments(moments)
    return atoms


def pw_jobs(run):
    return [job for job in jobs(run) if job.process_label == 'PwCalculation']


def system_of(job):
    return job.inputs.parameters['SYSTEM']


@pytest.fixture(scope='module')
def mnte(profile, cli, newest_codes, tmp_path_factory):
    overrides = tmp_path_factory.mktemp('mnte') / 'overrides.yaml'
    overrides.write_text(json.dumps(cheap([2, 2, 2], 33) | {'primitive': True, 'num_check_points': 4}))
    options = '--overrides', overrides, '--mesh', 4, 4, 4, '--hubbard', 'Mn-3d=4'
    return cli('launch', MNTE, '--protocol', 'survey', *options, *newest_codes, *ONE_START)


def test_a_magnet_goes_from_its_file_to_its_phase(mnte):
    assert (mnte['phase'], mnte['status'], mnte['magnetic_group']) == ('trivial', 'localized', '119.319')
    assert mnte['phase_reason'].endswith('time reversal is broken by the moments')
    assert (mnte['num_wann'], mnte['chern'], mnte['z2'], mnte['axion']) == (13, [0, 0, 0], None, False)
    assert mnte['soc_from'] == 'states' and mnte['soc_error'] < 0.015
    assert mnte['moments'][0][:2] == [0, 0] and 4 < mnte['moments'][0][2] < 5
    run = orm.load_node(mnte['pk'])
    assert [system_of(job).get('nspin') for job in pw_jobs(run)] == [2, 2, 2, None]
    assert len(run.outputs.model.get_model().symmetry) == 8 and mnte['symmetry_error'] < 2e-3
    assert atoms_table(crystal_of(run)).rows[0][-1].startswith('(0.00, 0.00, 4.')


@pytest.mark.slow
def test_another_axis_needs_no_other_scf(cli, mnte):
    turned = cli('launch', mnte['pk'], '--axis', 1, 1, 1, '--no-model')
    assert turned['magnetic_group'] == '160.67' and turned['soc_error'] < 0.015
    assert np.allclose(turned['moments'][0], mnte['moments'][0][2] / np.sqrt(3), atol=1e-3)
    assert [job.inputs.parameters['CONTROL']['calculation'] for job in pw_jobs(orm.load_node(turned['pk']))] == [
        'nscf',
        'bands',
    ]


def test_magnets_can_be_listed(cli, mnte):
    def found(*filters):
        return mnte['pk'] in [row['pk'] for row in cli('list', *filters)]

    assert found('--magnetic') and found('--magnetic-group', '119.319')
    assert not (found('--non-magnetic') or found('--axion') or found('--magnetic-group', '119.31'))


@pytest.mark.slow
def test_without_the_coupling_each_spin_has_its_functions_on_both_routes(cli, tmp_path):
    case = write_case(tmp_path, lattice('P', [3]), cheap([2, 2, 2], 8))
    results = [
        cli('launch', *case, '--no-soc', '--mesh', 3, 3, 3, route, *ONE_START) for route in ('--unfold', '--no-unfold')
    ]
    assert [one['overlaps_from'] for one in results] == ['symmetry', 'pw2wannier90']
    assert results[0]['omega_final'] == pytest.approx(results[1]['omega_final'], rel=1e-3)
    for result in results:
        run = orm.load_node(result['pk'])
        assert (result['phase'], system_of(pw_jobs(run)[0])['nspin']) == ('trivial', 2)
        weights = (
            abs(
                run.outputs.projections.get_array('matrices').conj().swapaxes(1, 2)
                @ run.outputs.wannier.get_array('gauge')
            )
            ** 2
        )
        up = weights[:, run.outputs.projections.get_array('spin').diagonal() > 0].sum(axis=(0, 1)) / weights.sum(
            axis=(0, 1)
        )
        assert np.allclose(up, [1, 1, 1, 1, 0], atol=1e-8)


@pytest.mark.slow
def test_an_antiferromagnet_has_the_symmetry_that_exchanges_its_sublattices(cli, tmp_path):
    case = write_case(tmp_path, lattice('Sb', [3, -3], 5.2), cheap([2, 2, 2], 7) | {'num_check_points': 4})
    result = cli('launch', *case, '--protocol', 'fast', '--unfold', '--mesh', 3, 3, 3, '--axis', 1, 0, 0, *ONE_START)
    assert (result['phase'], result['soc_from'], result['magnetic_group']) == ('trivial', 'scf', '128.410')
    assert result['moments'][0][0] > 1 and np.allclose(result['moments'][0], -np.array(result['moments'][1]))
    assert len(orm.load_node(result['pk']).outputs.model.get_model().symmetry) == 32 and result['axion'] is False


def test_moments_that_collapse_are_named_and_time_reversal_is_back(cli, tmp_path):
    case = write_case(tmp_path, silicon(), cheap([2, 2, 2], 6))
    result = cli('launch', *case, '--moments', 1, -1, '--unfold', '--no-model', '--mesh', 4, 4, 4, *ONE_START)
    assert 'Si 1, Si 2 have collapsed' in result['phase_reason'] and 'another magnetic state' in result['warnings'][0]
    assert (result['magnetic_group'], result['moments'], result['z2']) == (None, [[0, 0, 0]] * 2, [0, 0, 0, 0])


@pytest.mark.slow
def test_a_magnetic_metal_that_does_not_converge_gets_a_wider_smearing(cli, tmp_path):
    overrides = cheap([2, 2, 2], 8)
    overrides['scf'] |= {'max_iterations': 1}
    overrides['scf']['pw']['parameters']['ELECTRONS'] = {'electron_maxstep': 30}
    result = cli('launch', *write_case(tmp_path, lattice('P', [3], 4.0), overrides), '--no-soc', status=1)
    assert result['phase'] == 'metal' and 'smearing of 0.005 Ry' in result['warnings'][0]
    assert [system_of(job)['degauss'] for job in pw_jobs(orm.load_node(result['pk']))] == [0.005, 0.02]


def plan(cli, *arguments):
    return cli('launch', *arguments, '--dry-run')


def test_moments_that_are_not_collinear_take_spinors(profile, cli, tmp_path):
    case = write_case(tmp_path, lattice('P', [[3, 0, 0], [0, 3, 0]]), {})
    assert 'not collinear' in plan(cli, *case, '--protocol', 'survey')['warnings'][0]
    assert plan(cli, *case, '--no-soc')['inputs']['scf']['pw']['parameters']['SYSTEM']['noncolin'] is True
    assert 'not collinear' in cli('launch', *case, '--axis', 0, 0, 1, status=2)['message']


@pytest.mark.parametrize(
    'moments', [('3', '-3'), ('3,-3',), ('0 0 3 2*0 -3',), ('P=-3', 'P1=3'), ('P=0,0,3,P1=0,0,-3',)]
)
def test_moments_on_the_command_line(profile, cli, moments):
    structure = orm.StructureData(cell=4 * np.eye(3))
    for name, place in (('P', 0), ('P1', 2)):
        structure.append_atom(name=name, symbols='P', position=[place] * 3)
    assert plan(cli, structure.store().pk, '--moments', *moments)['magnetic_group'] == '128.410'


def test_a_magnetic_element_with_no_moments_gets_a_warning(profile, cli, tmp_path):
    case = write_case(tmp_path, lattice('Mn', [0, 0], 2.9), {})
    assert 'has Mn and is run with no moments' in plan(cli, *case)['warnings'][0]
    assert plan(cli, *case, '--moments', 0)['warnings'] == plan(cli, *case, '--moments', 'Mn=3')['warnings'] == []
    assert '3 numbers for 2 atoms' in cli('launch', *case, '--moments', 1, 2, 3, status=2)['message']


def test_a_hubbard_structure_is_reduced_and_runs_on_any_version(profile, cli, newest_codes):
    structure = HubbardStructureData.from_structure(load_structure(MNTE))
    structure.initialize_onsites_hubbard('Mn', '3d', 4.0)
    old, new = (plan(cli, structure.store().pk, '--moments', 'Mn=5', *codes) for codes in ((), newest_codes))
    assert old['formula'] == new['formula'] == 'MnTe' and new['inputs']['hubbard'] == {'Mn-3d': 4.0}
    assert old['inputs']['hubbard'] or old['inputs']['scf']['pw']['parameters']['SYSTEM']['hubbard_u'] == {'Mn': 4.0}


def test_spinors_get_the_symmetry_between_sublattices_where_pw_has_it(profile, cli, newest_codes, tmp_path):
    def joins(moments, *options, cell=close_packed):
        inputs = plan(cli, *write_case(tmp_path, cell('Mn', moments, 2.9), {}), *options)['inputs']
        return inputs['scf']['pw']['parameters']['CONTROL'].get('symmetry_with_labels', False)

    assert joins([3, -3], *newest_codes) and not joins([3, -3], *newest_codes, cell=lattice)
    assert not (joins([3, 3], *newest_codes) or joins([3, -3], '--no-soc', *newest_codes))
    assert not joins([3, -3], '--hubbard', 'Mn-3d=4', *newest_codes)


@pytest.mark.slow
def test_that_symmetry_saves_k_points_and_changes_no_result(profile, cli, newest_codes, tmp_path):
    def launch(joined):
        overrides = cheap([3, 3, 2], 7, nr1=18, nr2=18, nr3=30)  # pw.x would fit the grid to the symmetry.
        overrides['scf']['pw']['parameters']['CONTROL'] = {'symmetry_with_labels': joined}
        case = write_case(tmp_path, close_packed('Sb', [3, -3], 4.8), overrides)
        options = '--unfold', '--no-model', '--mesh', 3, 3, 3
        result = cli('launch', *case, *options, *newest_codes, *ONE_START)
        return result, orm.load_node(result['pk']).outputs.overlaps.creator.outputs.output_parameters['num_operations']

    (joined, more), (apart, fewer) = launch(True), launch(False)
    assert more == 2 * fewer and not joined['warnings']
    assert joined['omega_i'] == pytest.approx(apart['omega_i'], rel=1e-3)
    assert joined['direct_gap'] == pytest.approx(apart['direct_gap'], abs=2e-3)


def test_a_hubbard_v_takes_spinors(profile, cli, newest_codes):
    structure = HubbardStructureData.from_structure(load_structure(MNTE))
    structure.initialize_onsites_hubbard('Mn', '3d', 4.0)
    structure.initialize_intersites_hubbard('Mn', '3d', 'Te', '5p', 0.5)
    planned = plan(cli, structure.store().pk, '--moments', 'Mn=5', '--protocol', 'survey', *newest_codes)
    assert 'more than one U for each kind' in planned['warnings'][0] and 'soc_from' not in planned['inputs']
