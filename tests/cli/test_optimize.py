import numpy as np
import pytest
from aiida import orm

from aiida_opfm.formats.wannier90.win import Win
from tests.support import copy_example, spreads_in, wannier90


@pytest.mark.parametrize(
    ('example', 'invariant', 'lowest'), [('example01', 3.95686, 4.46688), ('example02', 6.03910, 7.75125)]
)
@pytest.mark.parametrize('polish', [[], ['--polish']])
def test_wannier90_reaches_the_spread_of_its_own_examples(cli, tmp_path, example, invariant, lowest, polish):
    seedname = copy_example(example, tmp_path, unpack=False)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    result = cli('optimize', seedname, '--out', tmp_path / 'new', '--no-store', *polish)
    found = spreads_in(wannier90(tmp_path / 'new', seedname.name))
    assert found[:2] == pytest.approx([result['omega_i'], result['omega_final' if polish else 'omega_0']], rel=1e-5)
    assert found[0] == pytest.approx(invariant, abs=1e-5)
    assert max(found[2], result['omega_final']) < lowest + 1e-4
    assert {path: path.read_bytes() for path in before} == before
    assert Win((tmp_path / 'new' / seedname.name).with_suffix('.win').read_text()).keywords['num_iter'] == '20'


def test_a_stored_run_records_the_files_and_gives_the_same(cli, profile, tmp_path):
    seedname = copy_example('example02', tmp_path)
    stored = cli('optimize', seedname, '--out', tmp_path / 'a')
    plain = cli('optimize', seedname.with_suffix('.win'), '--out', tmp_path / 'b', '--no-store')
    assert stored['omega_final'] == pytest.approx(plain['omega_final']) and stored.keys() == plain.keys()
    assert (tmp_path / 'a' / 'lead.amn').read_text() == (tmp_path / 'b' / 'lead.amn').read_text()
    source = orm.load_node(stored['pk']).outputs.overlaps.creator.inputs.source
    assert source['sha256'].keys() == {'win', 'mmn', 'amn', 'eig'}


def test_nothing_is_overwritten_or_half_written(cli, profile, tmp_path):
    seedname = copy_example('example01', tmp_path)
    assert 'nothing is overwritten' in cli('optimize', seedname, '--out', tmp_path, status=2)['message']
    seedname.with_suffix('.mmn').write_text(seedname.with_suffix('.mmn').read_text()[:-400])
    assert 'truncated' in cli('optimize', seedname, '--out', tmp_path / 'new', status=2)['message']
    assert not (tmp_path / 'new').exists()


def test_an_isolated_group_is_chosen_from_entangled_input(cli, tmp_path):
    seedname = copy_example('example02', tmp_path)
    win = seedname.with_suffix('.win')
    entangled = {'num_wann': 2, 'num_bands': 4, 'dis_win_max': 20.0, 'slwf_num': 2}
    win.write_text(Win(win.read_text()).edited(entangled, ['projections']))
    options = ('optimize', seedname, '--out', tmp_path / 'new', '--no-store')
    assert 'gap above each of 1-1' in cli(*options, status=2)['message']
    assert cli(*options, '--bands', '1-2', status=1)['status'] == 'not_isolated'
    result = cli(*options, '--bands', '1-1')
    assert spreads_in(wannier90(tmp_path / 'new', 'lead'))[2] == pytest.approx(result['omega_final'], abs=1e-4)


def test_gamma_only_data(cli, tmp_path):
    """Two s functions in a box, with only one of each pair of neighbours, as pw2wannier90.x writes them at Γ."""
    centres, angle = np.array([[4.0, 5, 5], [6, 5.5, 5]]), 0.4
    rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    blocks = ''
    for step in np.eye(3, dtype=int):
        matrix = rotation @ np.diag(0.95 * np.exp(-2j * np.pi * centres @ step / 10)) @ rotation.T
        blocks += '1 1 {} {} {}\n'.format(*step) + ''.join(f'{z.real} {z.imag}\n' for z in matrix.T.ravel())
    (tmp_path / 'h.mmn').write_text(f'\n2 1 3\n{blocks}')
    (tmp_path / 'h.amn').write_text(
        '\n2 1 2\n' + ''.join(f'{m + 1} {n + 1} 1 {x} 0\n' for (m, n), x in np.ndenumerate(rotation))
    )
    (tmp_path / 'h.win').write_text(
        'num_wann 2\nmp_grid 1 1 1\ngamma_only T\nbegin kpoints\n0 0 0\nend kpoints\n'
        'begin unit_cell_cart\n10 0 0\n0 10 0\n0 0 10\nend unit_cell_cart\n'
        'begin atoms_cart\nH 4 5 5\nH 6 5.5 5\nend atoms_cart\n'
    )
    exact = 2 * 3 * (1 - 0.95**2) / (2 * np.pi / 10) ** 2
    assert cli('optimize', tmp_path / 'h', '--out', tmp_path / 'new', '--no-store')['omega_final'] == pytest.approx(
        exact, abs=1e-4
    )
    assert spreads_in(wannier90(tmp_path / 'new', 'h'))[2] == pytest.approx(exact, abs=1e-4)
