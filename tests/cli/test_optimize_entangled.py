"""`optimize` on sets with more bands than functions, against wannier90.x."""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from aiida import orm

from aiida_opfm.core import Projections, SearchSettings, wannierize
from aiida_opfm.core.entangled import smoothest_subspace
from aiida_opfm.core.numerics.linalg import dagger
from aiida_opfm.core.opfm import search
from aiida_opfm.core.wannier.disentangle import disentangle
from aiida_opfm.formats.wannier90.amn import read_amn, read_eig, write_amn
from aiida_opfm.formats.wannier90.real_space import read_hr
from aiida_opfm.formats.wannier90.seed import read_entangled, write_matrices
from aiida_opfm.formats.wannier90.win import Win, format_win
from aiida_opfm.models import haldane, kane_mele
from tests.support import copy_example, spreads_in, wannier90

#: Ω_I and Ω in Å², from the reference outputs of Wannier90's test suite and tutorials.
REFERENCES = {
    'silicon': (11.849194, 14.499575),
    'copper': (3.662691, 4.028040),
    'sodium-chain': (36.511339, 37.505388),
    'basic2': (5.195067, 7.261073),
    'benzene': (28.959463, 31.468492),
    'lavo3': (7.457464, 7.508128),
    'gete': (11.226347, 17.275687),
}


def edit(seedname, changes, removed=()):
    path = seedname.with_suffix('.win')
    path.write_text(Win(path.read_text()).edited(changes, removed))
    return seedname


def optimized(cli, seedname, out, *options):
    """Return our result, and Ω_I and the first and the last spread of wannier90.x on the new set."""
    result = cli('optimize', seedname, '--out', out, '--no-store', *options)
    return result, spreads_in(wannier90(out, seedname.name))


def assert_reaches(result, found, invariant, lowest):
    assert (result['status'], result['warnings']) == ('localized', [])
    assert max(result['omega_i'], found[0]) < invariant + 1e-4
    assert max(result['omega_final'], found[2]) < 1.002 * lowest
    assert found[0] == pytest.approx(result['omega_i'], rel=1e-6)


@pytest.fixture
def copper(tmp_path):
    return copy_example('example04', tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize('name', REFERENCES)
def test_the_reference_sets_of_wannier90(cli, tmp_path, name):
    if 'OPFM_ENTANGLED_SETS' not in os.environ:
        pytest.skip(f'set OPFM_ENTANGLED_SETS to a folder with the folders {", ".join(REFERENCES)}')
    [win] = Path(os.environ['OPFM_ENTANGLED_SETS'], name).glob('*.win')
    assert_reaches(*optimized(cli, win.with_suffix(''), tmp_path), *REFERENCES[name])


@pytest.mark.parametrize(
    ('example', 'name', 'frozen', 'polish'),
    [('example03', 'silicon', 6.4, []), ('example04', 'copper', 13, ['--polish'])],
)
def test_wannier90_finishes_its_own_examples(cli, tmp_path, example, name, frozen, polish):
    seedname = edit(copy_example(example, tmp_path), {'write_hr': True, 'use_ws_distance': False})
    result, found = optimized(cli, seedname, tmp_path / 'new', *polish)
    assert_reaches(result, found, *REFERENCES[name])
    assert found[1] == pytest.approx(result['omega_final' if polish else 'omega_0'], rel=1e-5)

    kpoints = Win(seedname.with_suffix('.win').read_text()).mesh()[1]
    energies = read_eig(seedname.with_suffix('.eig'), len(kpoints), 12)[:, : result['num_wann']]
    hamiltonian = read_hr(tmp_path / 'new' / f'{name}_hr.dat')
    assert abs(hamiltonian.energies(kpoints) - energies)[energies < frozen].max() < 1e-3
    assert abs(hamiltonian.hoppings.imag).max() < 1e-3


WINDOWS = {
    'none': ({}, ['dis_win_max', 'dis_froz_max']),
    'with bottoms': ({'dis_win_min': 3.0, 'dis_win_max': 60.0, 'dis_froz_min': 9.5}, []),
    'spheres': ({'dis_spheres_num': 2, 'dis_spheres': ['0.5 0.5 0.5 1.0', '0 0.5 -0.5 0.8']}, []),
    'spheres, from band 2': (
        {'dis_spheres_num': 1, 'dis_spheres': ['0 0 0 1.3'], 'dis_spheres_first_wann': 2},
        ['dis_froz_max'],
    ),
}


@pytest.mark.parametrize(('changes', 'removed'), WINDOWS.values(), ids=WINDOWS)
def test_windows_mean_what_they_do_to_wannier90(copper, changes, removed):
    edit(copper, changes | {'num_iter': 0, 'dis_num_iter': 0, 'iprint': 2}, removed)
    rows = re.findall(
        r'^ \| +\d+ +(\d+) +(\d+) +(\d+) +\|', wannier90(copper.parent, 'copper').split('Ndimwin')[1], re.M
    )
    allowed, frozen, first = np.array(rows[:64], dtype=int).T
    windows = read_entangled(copper).windows
    assert windows.allowed.sum(axis=1).tolist() == allowed.tolist()
    assert (windows.allowed.argmax(axis=1) + 1).tolist() == first.tolist()
    assert windows.frozen.sum(axis=1)[allowed > 7].tolist() == frozen[allowed > 7].tolist()


def test_the_new_set_keeps_the_spheres(cli, copper, tmp_path):
    edit(copper, WINDOWS['spheres'][0])
    invariant = spreads_in(wannier90(copper.parent, 'copper'))[0]
    cli('optimize', copper, '--out', tmp_path / 'new', '--no-store', '--starts', 1)
    assert spreads_in(wannier90(tmp_path / 'new', 'copper'))[0] == pytest.approx(invariant, abs=1e-4)
    assert invariant > REFERENCES['copper'][0] + 0.1


def test_a_stored_run_records_the_disentanglement_and_gives_the_same(cli, profile, copper, tmp_path):
    edit(copper, {'dis_froz_proj': True, 'dis_proj_max': 0.95, 'site_symmetry': False, 'dis_num_iter': 0})
    stored = cli('optimize', copper, '--out', tmp_path / 'a')
    plain = cli('optimize', copper, '--out', tmp_path / 'b', '--no-store')
    for name in ('copper.amn', 'copper.mmn', 'copper.win'):
        assert (tmp_path / 'a' / name).read_bytes() == (tmp_path / 'b' / name).read_bytes()
    assert stored['overlaps_from'] == plain['overlaps_from'] == 'files'
    assert stored['warnings'] == plain['warnings']
    assert stored['warnings'][0].endswith('no regard to dis_froz_proj, dis_proj_max, dis_num_iter = 0')
    assert stored['theta_over_pi'] is None and stored['theta_converged'] is None
    assert stored['chern'] is None and 'disentangled' in stored['topology_reason']
    step = orm.load_node(stored['pk']).outputs.overlaps.creator
    assert (step.process_label, step.inputs.windows.creator.process_label) == ('disentangle_bands', 'import_seed')

    cli('export', stored['pk'], '--out', tmp_path / 'c', '--seedname', 'm')
    assert spreads_in(wannier90(tmp_path / 'c', 'm'))[2] == pytest.approx(stored['omega_final'], rel=1e-3)


def with_useless_orbitals_first(seedname):
    own = read_amn(seedname.with_suffix('.amn'), 64, 12)
    write_amn(seedname.with_suffix('.amn'), np.concatenate([own[..., [0] * 7] / 10, own], axis=-1))
    return own


def test_more_orbitals_than_functions(cli, copper, tmp_path):
    with_useless_orbitals_first(copper)
    result, found = optimized(cli, copper, tmp_path / 'new')
    assert_reaches(result, found, REFERENCES['copper'][0], result['omega_final'])
    bands = read_entangled(copper)
    from_first = disentangle(bands.overlaps, bands.projections.matrices[..., :7], bands.windows, max_iterations=0)
    assert smoothest_subspace(bands, max_iterations=0).history[0] < 0.9 * from_first.history[0]


def test_selected_projections_are_the_own_guess(copper):
    own = with_useless_orbitals_first(copper)
    projections = read_entangled(edit(copper, {'select_projections': '8-14'})).projections
    assert projections.num_orbitals == 14 and projections.matrices[..., :7] == pytest.approx(own)


def test_unconverged_disentanglement_is_said(copper):
    subspace = smoothest_subspace(read_entangled(copper), max_iterations=2)
    summary = wannierize(subspace.overlaps, subspace.projections, None, subspace.topology).summary
    assert 'did not converge in 2 iterations' in summary['warnings'][-1]


@pytest.mark.parametrize(
    ('changes', 'removed', 'message'),
    [
        ({'dis_froz_max': 37.0}, [], 'more than the 7 functions: narrow the frozen window.*dis_froz_max = 37'),
        ({'dis_win_max': 14.0}, [], 'fewer than the 7 functions: widen the outer window'),
        ({'dis_win_min': 40.0}, [], '`dis_win_max` = 38 is below `dis_win_min` = 40'),
        ({'dis_froz_min': 1.0}, ['dis_froz_max'], 'no `dis_froz_max`'),
        ({'dis_win_max': 'high'}, [], r'line \d+: `high` is not a number'),
        ({'dis_win_max': [30, 40]}, [], 'needs one number'),
        ({'dis_spheres_num': 1}, [], 'one line for each sphere'),
        ({'dis_spheres': ['0 0 0 1']}, [], 'one line for each sphere'),
        ({'dis_spheres_num': 1, 'dis_spheres': ['0 0 0 0']}, [], 'radius above zero'),
        ({'dis_spheres_num': 1, 'dis_spheres': ['0 0 0 1'], 'dis_spheres_first_wann': 7}, [], 'set it to 6 or less'),
        ({'dis_spheres_num': 1, 'dis_spheres': ['0 0 0 1'], 'dis_froz_max': 37.0}, [], 'enlarge the spheres'),
        ({'dis_spheres_num': 1, 'dis_spheres': ['0 0 0 1'], 'dis_win_max': 5.0}, [], 'holds no state'),
        ({'select_projections': '2-8'}, [], 'must name 7 of the 7 orbitals'),
        ({'num_wann': 8}, ['dis_win_max'], '7 orbitals in a cell cannot span 8 Wannier functions'),
    ],
)
def test_bad_input_is_refused_with_its_cure(cli, copper, tmp_path, changes, removed, message):
    result = cli('optimize', edit(copper, changes, removed), '--out', tmp_path / 'new', '--no-store', status=2)
    assert re.search(message, result['message'])
    assert not (tmp_path / 'new').exists()


def test_disentanglement_needs_the_energies(cli, profile, copper, tmp_path):
    copper.with_suffix('.eig').unlink()
    assert 'add copper.eig' in cli('optimize', copper, '--out', tmp_path / 'new', status=2)['message']


def write_model(folder, model, frozen_top):
    """Write all bands of a model, for as many functions as it has occupied bands."""
    kpoints = (overlaps := model.solve([12])[0]).mesh.kpoints
    energies, states = np.linalg.eigh(model.hamiltonian.at(kpoints))
    mesh = overlaps.mesh
    phases = np.exp(-1j * mesh.bvectors @ model.centres.T)
    matrices = dagger(states)[:, None] @ (phases[..., None] * states[mesh.ahead])
    write_matrices(folder / 'm', replace(overlaps, matrices=matrices, energies=energies), dagger(states))
    settings = {'num_wann': model.occupied, 'num_bands': len(model.centres), 'spinors': overlaps.spinors}
    settings |= {'mp_grid': list(mesh.shape), 'dis_froz_max': frozen_top}
    with_vacuum = replace(overlaps.crystal, cell=overlaps.crystal.cell * [1, 1, 20])
    (folder / 'm.win').write_text(format_win(settings, with_vacuum, kpoints))
    return folder / 'm'


def test_a_subspace_claims_no_invariants_and_an_isolated_group_does(cli, tmp_path):
    """The crystal has Z₂ = 1. With only the deepest states frozen, its smoothest subspace is trivial."""
    seedname = write_model(tmp_path, kane_mele(), -3.0)
    result = cli('optimize', seedname, '--out', tmp_path / 'a', '--no-store')
    assert [result[key] for key in ('z2', 'chern', 'direct_gap', 'num_wann')] == [None, None, None, 2]
    assert cli('optimize', seedname, '--out', tmp_path / 'b', '--no-store', '--bands', '1-2')['z2'] == [1]
    assert 'dis_froz_max' not in Win((tmp_path / 'b' / 'm.win').read_text()).keywords


def test_a_subspace_with_a_chern_number_is_named_as_the_cause(cli, tmp_path):
    result = cli('optimize', write_model(tmp_path, haldane(), 0.0), '--out', tmp_path / 'a', '--no-store', status=1)
    assert result['status'] == 'not_localized' and 'subspace has a Chern number' in result['warnings'][0]


def write_molecule(folder):
    """Write a Γ-only set: 4 functions from the 12 real states of a random cluster, with ill-conditioned orbitals."""
    rng = np.random.default_rng(0)
    sites, hoppings = rng.uniform(3, 7, (12, 3)), rng.normal(size=(12, 12))
    energies, states = np.linalg.eigh(hoppings + hoppings.T)
    blocks = ''
    for step in np.eye(3, dtype=int):
        matrix = states.T @ np.diag(np.exp(-2j * np.pi * sites @ step / 20)) @ states
        blocks += '1 1 {} {} {}\n'.format(*step) + ''.join(f'{z.real} {z.imag}\n' for z in matrix.T.ravel())
    (folder / 'm.mmn').write_text(f'\n12 1 3\n{blocks}')
    write_amn(folder / 'm.amn', (states[:4].T * [1, 1, 1e-3, 1e-6] @ rng.normal(size=(4, 4)))[None])
    (folder / 'm.eig').write_text(''.join(f'{band} 1 {energy}\n' for band, energy in enumerate(energies, 1)))
    (folder / 'm.win').write_text(
        'num_wann 4\nnum_bands 12\nmp_grid 1 1 1\ngamma_only T\nwrite_hr T\nbegin kpoints\n0 0 0\nend kpoints\n'
        f'dis_froz_max {energies[2:4].mean()}\ndis_num_iter 2000\n'
        'begin unit_cell_cart\n20 0 0\n0 20 0\n0 0 20\nend unit_cell_cart\nbegin atoms_cart\nH 5 5 5\nend atoms_cart\n'
    )
    return folder / 'm'


@pytest.mark.parametrize('polish', [[], ['--polish']])
def test_a_gamma_only_set_gets_real_functions(cli, tmp_path, polish):
    seedname = write_molecule(tmp_path)
    log = wannier90(tmp_path, 'm')
    invariant, lowest = (float(re.findall(rf'Omega {part}\s+=\s+(\S+)', log)[-1]) for part in ('I', 'Total'))
    result, found = optimized(cli, seedname, tmp_path / 'new', *polish)
    assert_reaches(result, found, invariant, lowest)
    assert result['omega_0'] < 1.01 * result['omega_final']
    assert abs(read_hr(tmp_path / 'new' / 'm_hr.dat').hoppings.imag).max() < 1e-4


@pytest.mark.parametrize('real', [False, True])
def test_real_functions_are_taken_when_asked_for_even_if_they_lose(tmp_path, monkeypatch, real):
    monkeypatch.setattr(search, 'SAME_IF_REAL', -0.5)
    subspace = smoothest_subspace(read_entangled(write_molecule(tmp_path)))
    result = search.search(subspace.overlaps, subspace.projections, SearchSettings(real=real))
    assert (abs((subspace.states @ result.trial).imag).max() < 1e-6) == real


def test_the_own_guess_wins_where_the_search_does_no_better(copper):
    subspace = smoothest_subspace(read_entangled(copper))
    localized = wannierize(subspace.overlaps, subspace.projections, SearchSettings(own_guess=True), subspace.topology)
    assert localized.search.best.orbitals.name != 'cells:0' == localized.search.attempts[-1].orbitals.name
    own = subspace.projections
    matrices = np.concatenate([localized.functions.gauge, own.matrices], axis=-1)
    perfect = Projections(matrices, np.vstack([localized.functions.spread.centres, own.centres]), own.labels * 2)
    result = search.search(subspace.overlaps, perfect, SearchSettings(own_guess=True))
    assert result.best is result.attempts[-1] and result.spread.total < 1.001 * localized.functions.spread.total
