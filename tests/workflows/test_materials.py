"""The reference materials at their full meshes. Each takes minutes."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from aiida import orm
from aiida_pseudo.data.pseudo import UpfData
from aiida_pseudo.groups.family import PseudoPotentialFamily

from aiida_opfm.formats.structures.reader import read_structure
from tests.support import CRYSTALS, STRUCTURES, cheap, steps, write_case

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures('profile')]


def check(result, spread, z2):
    assert (result['status'], result['z2']) == ('localized', z2)
    assert result['omega_final'] == pytest.approx(spread, rel=2e-3)
    assert result['omega_0'] < 1.02 * result['omega_final']


def test_the_bi_bilayer_from_ten_seeds_and_with_its_atoms_moved(cli, tmp_path):
    atoms = read_structure(STRUCTURES / 'bi_bilayer.vasp')[::-1]
    atoms.positions += [[-2, 1, 1], [3, 0, 0]] @ atoms.cell.array
    result = cli('launch', *write_case(tmp_path, atoms, {}))
    check(result, 38.367, [1])
    for seed in range(1, 10):
        check(cli('launch', result['pk'], '--seed', seed), 38.367, [1])


def test_the_sb_bilayer_is_trivial(cli):
    assert cli('launch', STRUCTURES / 'sb_bilayer.vasp', '--protocol', 'fast')['z2'] == [0]


def test_bi2se3(cli):
    result = cli('launch', STRUCTURES / 'bi2se3.vasp', '--protocol', 'fast')
    check(result, 80.36, [1, 0, 0, 0])
    assert (result['phase'], result['z4'], result['theta_converged']) == ('strong', 3, True)
    assert result['theta_over_pi'] == pytest.approx(1, abs=0.01)


def fast(cli, name, *options, status=0):
    return cli('launch', CRYSTALS / f'{name}.vasp', '--protocol', 'fast', '--unfold', *options, status=status)


def test_compressed_grey_tin_has_two_dirac_points_near_gamma(cli):
    result = fast(cli, 'Sn_alpha_compressed', status=1)
    assert (result['phase'], result['z2'], result['gap_from']) == ('gapless', None, 'dft')
    kpoints = np.array(sorted(node['kpoint'] for node in result['nodes']))
    assert kpoints == pytest.approx(np.outer([-1, 1], [0.0165, 0.0165, 0]), abs=1e-3)


def test_antimony_is_strong_with_a_gap_of_a_few_mev(cli):
    result = fast(cli, 'Sb', status=1)
    assert (result['phase'], result['z2'], result['gap_from']) == ('strong', [1, 1, 1, 1], 'dft')
    assert 0.001 < result['minimum_gap'] < 0.01


def test_the_z4_of_bismuth_is_that_of_the_parities_in_bands_x(cli, tmp_path):
    result = fast(cli, 'Bi')
    scf = steps(orm.load_node(result['pk']), 'scf')[0]
    shutil.copytree(Path(scf.outputs.remote_folder.get_remote_path(), 'out'), tmp_path / 'out')
    namelist = "&bands prefix='aiida', outdir='out', lsym=.true. /\n"
    log = subprocess.run(['bands.x'], input=namelist, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    weights = scf.outputs.output_band.get_kpoints(also_weights=True)[1]
    odd_pairs = 0
    for weight, block in zip(weights / weights[0], log.split('xk=')[1:], strict=True):
        levels = set(re.findall(r'e\( *\d+ - *(\d+)\).*--> G_\d+-', block))  # Only invariant points have a parity.
        odd_pairs += round(weight) * sum(int(last) <= 10 for last in levels)
    assert (result['phase'], result['z4']) == ('crystalline', odd_pairs % 4) == ('crystalline', 2)


@pytest.mark.parametrize(('name', 'phase', 'status'), [('SnTe', 'crystalline', 0), ('GaAs', 'trivial', 1)])
def test_only_topological_keeps_a_crystalline_insulator_and_skips_a_trivial_one(cli, name, phase, status):
    result = fast(cli, name, '--only-topological', status=status)
    assert (result['phase'], result['z2'], result['omega_final'] is None) == (phase, [0, 0, 0, 0], bool(status))
    assert max(abs(plane['number']) for plane in result['mirror_chern']) == (2 if phase == 'crystalline' else 0)


def test_the_bi_bilayer_with_semicore_shells(cli, request, tmp_path):
    folder = request.config.getoption('--pseudodojo') or pytest.skip('needs --pseudodojo FOLDER')
    (tmp_path / 'family').mkdir()
    shutil.copy(Path(folder, 'Bi.upf'), tmp_path / 'family')
    PseudoPotentialFamily.create_from_folder(tmp_path / 'family', 'dojo', pseudo_type=UpfData)
    case = write_case(tmp_path, read_structure(STRUCTURES / 'bi_bilayer.vasp'), cheap([6, 6, 1], 60))
    result = cli('launch', *case, '--protocol', 'fast', '--pseudo-family', 'dojo')
    assert (result['status'], result['z2'], result['bands']) == ('localized', [1], [21, 30])
    print(result)
