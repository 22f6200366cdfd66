"""The cost beforehand, and the time that a screen has left."""

import shutil

import pytest
from aiida import orm

from aiida_opfm.launch.screening import time_left
from tests.support import CRYSTALS, STRUCTURES

pytestmark = pytest.mark.usefixtures('profile')


def test_the_estimate_follows_the_choices_that_save_time(cli):
    def minutes(*options):
        return cli('launch', STRUCTURES / 'bi2se3.vasp', '--dry-run', *options)['estimate']['core_minutes']

    fast = ('--protocol', 'fast')
    assert minutes('--protocol', 'survey') < minutes(*fast, '--unfold') < minutes(*fast) < minutes() / 4
    assert minutes(*fast, '--unfold') < minutes(*fast, '--unfold', '--check-bands')


def test_the_dry_run_of_a_screen_adds_up_its_crystals_and_stores_nothing(cli, tmp_path):
    for path in (CRYSTALS / 'Bi2Se3.vasp', CRYSTALS / 'SnTe.vasp', CRYSTALS / 'Al.vasp', STRUCTURES / 'corrupt.cif'):
        shutil.copy(path, tmp_path)
    before = orm.Node.collection.count(), orm.Group.collection.count()
    result = cli('screen', tmp_path, '--dry-run', '--protocol', 'survey')
    metal, large, small, corrupt = result['runs']
    assert corrupt['estimate'] is None and 'CIF' in corrupt['message']
    assert (
        0 == metal['estimate']['core_minutes'] < small['estimate']['core_minutes'] < large['estimate']['core_minutes']
    )
    total = small['estimate']['core_minutes'] + large['estimate']['core_minutes']
    assert result['estimate'] == pytest.approx(large['estimate'] | {'core_minutes': total})
    assert (large['inputs']['check_bands'], large['inputs']['clean_workdir']) == (False, True)
    assert 'Bi2Se3.vasp' in cli('screen', tmp_path, '--dry-run', as_json=False).stdout
    assert (orm.Node.collection.count(), orm.Group.collection.count()) == before
    assert '--group' in cli('screen', tmp_path, status=2, as_json=False).stderr


def test_a_long_axis_gets_four_points_at_once(cli):
    plan = cli('launch', CRYSTALS / 'Bi_bilayer_stack.vasp', '--kpoints-distance', 0.8, '--dry-run')
    assert plan['mesh'] == [4, 4, 4]


def test_the_time_left_follows_the_pace_so_far():
    assert time_left(600, ended=0, running=2, waiting=9) == ''
    assert time_left(600, ended=4, running=2, waiting=9) == '; about 20 min left'
    assert time_left(600, ended=4, running=2, waiting=99) == '; about 3.3 h left'
