"""The reference materials at their full meshes. Each takes minutes."""

import shutil
from pathlib import Path

import pytest
from aiida_pseudo.data.pseudo import UpfData
from aiida_pseudo.groups.family import PseudoPotentialFamily

from aiida_opfm.formats.structures.reader import read_structure
from tests.support import STRUCTURES, cheap, write_case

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
    assert result['theta_converged'] is False


def test_the_bi_bilayer_with_semicore_shells(cli, request, tmp_path):
    folder = request.config.getoption('--pseudodojo') or pytest.skip('needs --pseudodojo FOLDER')
    (tmp_path / 'family').mkdir()
    shutil.copy(Path(folder, 'Bi.upf'), tmp_path / 'family')
    PseudoPotentialFamily.create_from_folder(tmp_path / 'family', 'dojo', pseudo_type=UpfData)
    case = write_case(tmp_path, read_structure(STRUCTURES / 'bi_bilayer.vasp'), cheap([6, 6, 1], 60))
    result = cli('launch', *case, '--protocol', 'fast', '--pseudo-family', 'dojo')
    assert (result['status'], result['z2'], result['bands']) == ('localized', [1], [21, 30])
    print(result)
