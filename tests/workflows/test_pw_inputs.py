"""An input of pw.x means what it says: each setting is used or named, and fitted to the version of the code."""

import shutil

import pytest
from aiida import orm

from tests.support import ROOT, cheap, debian_pseudo, silicon, write_case
from tests.unfolding import demo_pseudo

INPUTS = ROOT / 'tests' / 'data' / 'dft'
GAAS = """&control
  pseudo_dir = './pseudo', {control}
/
&system
  ibrav = 2, A = 5.65, nat = 2, ntyp = 2, {system}
/
&electrons
  {electrons}
/
ATOMIC_SPECIES
As 74.9 As.upf
Ga 69.7 Ga.upf
ATOMIC_POSITIONS alat
Ga 0 0 0
As 0.25 0.25 0.25
K_POINTS automatic
5 5 5 1 1 1
{cards}"""


@pytest.fixture
def plan(cli, tmp_path):
    """Return the dry run of GaAs with further settings, with the SCF's SYSTEM and the warnings as one text."""

    def run(*options, control='', system='ecutwfc = 30', electrons='', cards='', status=0):
        (tmp_path / 'pw.in').write_text(GAAS.format(control=control, system=system, electrons=electrons, cards=cards))
        result = cli('launch', tmp_path / 'pw.in', *options, '--dry-run', status=status)
        if status:
            return result['message']
        parameters = result['inputs']['scf']['pw']['parameters']
        return result | parameters | {'said': '\n'.join(result['warnings'])}

    return run


def test_the_functional_the_charge_the_field_and_the_cutoff_are_used_and_the_rest_is_named(cli):
    result = cli('launch', INPUTS / 'physics-dropped.in', '--dry-run')
    scf = result['inputs']['scf']
    expected = {'input_dft': 'pbesol', 'tot_charge': 2, 'edir': 3, 'eamp': 0.01, 'emaxpos': 0.95, 'ecutwfc': 40}
    assert scf['pw']['parameters']['SYSTEM'].items() >= expected.items()
    assert scf['pw']['parameters']['CONTROL'].items() >= {'tefield': True, 'dipfield': True}.items()
    assert (scf['kpoints'], list(scf['pw']['pseudos'])) == ([9, 9, 1], ['Bi1', 'Bi2'])
    hubbard, pseudos, coupling = result['warnings']
    assert 'Hubbard_U(1)` = 4 eV' in hubbard and 'Bi.upf is not in' in pseudos and '--no-soc' in coupling
    assert hubbard in cli('launch', INPUTS / 'physics-dropped.in', '--dry-run', as_json=False).stderr


def test_species_stay_kinds_and_an_element_names_all_of_its_kinds(cli, tmp_path):
    def moments(overrides):
        result = cli('launch', INPUTS / 'physics-dropped.in', '--overrides', overrides, '--dry-run')
        return result['inputs']['scf']['pw']['parameters']['SYSTEM']['starting_magnetization']

    assert moments(INPUTS / 'two-kinds.yaml') == {'Bi1': 0.5, 'Bi2': -0.5}
    (tmp_path / 'o.yaml').write_text('scf: {pw: {parameters: {SYSTEM: {starting_magnetization: {Bi: 0.3}}}}}')
    assert moments(tmp_path / 'o.yaml') == {'Bi1': 0.3, 'Bi2': 0.3}


def test_the_command_line_and_the_overrides_win(plan, tmp_path):
    system = "ecutwfc = 30, ecutrho = 200, input_dft = 'lda', lspinorb = .true., noncolin = .true."
    assert plan(system=system)['SYSTEM'].items() >= {'ecutrho': 200, 'input_dft': 'lda', 'lspinorb': True}.items()
    (tmp_path / 'o.yaml').write_text(
        'scf: {kpoints_distance: 0.5, pw: {parameters: {system: {ecutwfc: 10, input_dft: pbe}}}}'
    )
    result = plan('--overrides', tmp_path / 'o.yaml', '--no-soc', system=system)
    assert result['SYSTEM'].items() >= {'ecutwfc': 10, 'ecutrho': 40, 'input_dft': 'pbe', 'lspinorb': False}.items()
    assert 'noncolin' not in result['SYSTEM'] and 'kpoints' not in result['inputs']['scf']


def test_its_own_pseudopotentials_keep_its_cutoff_and_a_family_does_not(plan, tmp_path):
    assert plan(system='ecutwfc = 9')['SYSTEM']['ecutwfc'] == 22
    assert '`ecutwfc` = 9 Ry' in plan(system='ecutwfc = 9')['said']
    (tmp_path / 'pseudo').mkdir()
    for element in ('Ga', 'As'):
        (tmp_path / 'pseudo' / f'{element}.upf').write_text(demo_pseudo(element).read_text() + '\n')
    before = orm.Node.collection.count()
    own = plan(system='ecutwfc = 9, lspinorb = .false.')
    assert (own['SYSTEM']['ecutwfc'], own['pseudo_family'], own['warnings']) == (9, None, [])
    assert own['inputs']['scf']['pw']['pseudos'] == {'Ga': 'Ga.upf', 'As': 'As.upf'}
    assert orm.Node.collection.count() == before
    assert plan('--pseudo-family', 'opfm-demo')['pseudo_family'] == 'opfm-demo'
    shutil.copy(demo_pseudo('Ga'), tmp_path / 'pseudo' / 'As.upf')
    assert 'As.upf is for Ga' in plan()['said']


@pytest.mark.parametrize(
    ('parts', 'named'),
    [
        ({'system': "ecutwfc = 30, input_dft = 'hse', exx_fraction = 0.3"}, 'HSE is a functional with exact exchange'),
        ({'control': 'lelfield = .true.'}, '`lelfield`'),
        ({'control': "calculation = 'vc-relax'"}, '`vc-relax`'),
        ({'control': "calculation = 'nscf'"}, 'the mesh 5×5×5'),
        ({'system': "ecutwfc = 30, occupations = 'from_input'", 'cards': 'OCCUPATIONS\n2 2 2 2'}, 'OCCUPATIONS'),
        ({'cards': 'HUBBARD {ortho-atomic}\nV Ga-4p As-4p 1 2 0.5'}, 'V Ga-4p As-4p'),
        ({'system': 'ecutwfc = 30, lda_plus_u = .true., Hubbard_J(1,2) = 0.5'}, '`hubbard_j`'),
    ],
    ids=str,
)
def test_what_cannot_be_used_is_named(plan, parts, named):
    result = plan(**parts)
    assert named in result['said']
    assert not result['SYSTEM'].keys() & {'input_dft', 'exx_fraction'} and result['SYSTEM']['occupations'] == 'smearing'


def test_values_keep_their_types_and_follow_their_species(plan):
    system = (
        "ecutwfc = 3.d1, starting_charge(2) = 0.1, vdw_corr = 'DFT-D3', starting_magnetization(1) = 1, smearing='mv'"
    )
    result = plan(system=system, electrons='mixing_beta = .2, conv_thr = 1d-12, tqr = T')
    expected = {'ecutwfc': 30.0, 'starting_charge': {'Ga': 0.1}, 'vdw_corr': 'DFT-D3', 'smearing': 'mv'}
    assert result['SYSTEM'].items() >= expected.items()
    assert 'starting_magnetization' not in result['SYSTEM']  # It is idle without spin, and would not be with spinors.
    assert result['ELECTRONS'].items() >= {'mixing_beta': 0.2, 'conv_thr': 1e-12, 'tqr': True}.items()
    assert plan(electrons='conv_thr = 1d-4')['ELECTRONS']['conv_thr'] == 2e-8
    assert 'with a point before its decimals' in plan(system='ecutwfc = 30,5', status=2)


OLD_STYLE = {'system': 'ecutwfc = 30, lda_plus_u = .true., Hubbard_U(2) = 3'}
CARD = {'cards': 'HUBBARD (atomic)\nU Ga-3d 3.0'}


@pytest.mark.parametrize('parts', [OLD_STYLE, CARD], ids=['keywords', 'card'])
def test_a_hubbard_term_takes_the_form_of_each_version(plan, old_pw, newest_codes, parts):
    old, new = plan(**parts), plan(*newest_codes, **parts)
    assert old['SYSTEM'].items() >= {'hubbard_u': {'Ga': 3}, 'lda_plus_u': True, 'u_projection_type': 'atomic'}.items()
    assert (new['inputs']['hubbard'], new['inputs']['hubbard_projectors']) == ({'Ga-3d': 3}, 'atomic')
    assert 'hubbard' not in old['inputs'] and 'lda_plus_u' not in new['SYSTEM']
    assert 'hubbard' not in plan(*newest_codes, '--hubbard', 'Ga-3d=0', **parts)['inputs']


def test_what_a_version_cannot_run_is_refused(cli, plan, family, old_pw, newest_codes, tmp_path):
    assert 'before version 7.1' in plan('--hubbard', 'As-4p=2', status=2)
    first = ('--pseudo-family', family(debian_pseudo('Si.rel-pbe-rrkj.UPF')), '--hubbard', 'Si-3p=2', '--no-soc')
    averaged = ('launch', *write_case(tmp_path, silicon(), cheap([2, 2, 2])), *newest_codes, *first, '--dry-run')
    assert 'only with spin-orbit' in cli(*averaged, status=2)['message']  # We have no scalar part of version 1.
    assert plan(*newest_codes, '--hubbard', 'As-4p=2', '--no-soc')
    (tmp_path / 'o.yaml').write_text('scf: {pw: {parameters: {system: {lda_plus_u: true, hubbard_u: {Ga: 2}}}}}')
    assert 'pw.x 7.5 no longer takes' in plan(*newest_codes, '--overrides', tmp_path / 'o.yaml', status=2)
    assert 'Mn-3d is for no atom' in plan('--hubbard', 'Mn-3d=4')['said']


def test_fully_relativistic_paw_is_warned_of_on_6_7_alone(cli, old_pw, newest_codes, family, tmp_path):
    text = debian_pseudo('Si.rel-pbe-rrkj.UPF').read_text()
    (tmp_path / 'Si.upf').write_text(text.replace('   NC   ', '   PAW  ').replace('is_paw="false"', 'is_paw="true"'))
    case = write_case(tmp_path, silicon(), {'scf': {'pw': {'parameters': {'system': {'ecutwfc': 20}}}}})
    arguments = ('launch', *case, '--pseudo-family', family(tmp_path / 'Si.upf'), '--dry-run')
    [warning] = cli(*arguments)['warnings']
    assert 'pw.x 6.7 has a fault in fully relativistic PAW' in warning
    assert cli(*arguments, *newest_codes)['warnings'] == []
