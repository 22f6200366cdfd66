"""What is settled before any code runs: the cell, the family and the cutoffs."""

import csv
import io
import re

import ase.build
import numpy as np
import pytest
from aiida import orm
from aiida_pseudo.data.pseudo import Psp8Data, UpfData
from aiida_pseudo.groups.family import CutoffsPseudoPotentialFamily, PseudoPotentialFamily
from ase.formula import Formula

from tests.support import ROOT, STRUCTURES, cheap, debian_pseudo, jobs, silicon, steps, write_case

FILES = ROOT / 'tests' / 'data' / 'structures'
#: A honeycomb with an odd number of electrons, so that its run ends before any calculation.
ROUNDED = """AlSi
1.0
 4.0 0.0 0.0
-2.0 3.464 0.0
 0.0 0.0 3.0
Al Si
1 1
Direct
0.333 0.667 0.0
0.667 0.333 0.0
"""


def test_rounded_coordinates_are_mended_by_a_recorded_step_that_can_be_switched_off(cli, tmp_path):
    (tmp_path / 'POSCAR').write_text(ROUNDED)
    result = cli('launch', tmp_path / 'POSCAR', '--no-model', status=1)
    run = orm.load_node(result['pk'])
    assert (result['space_group'], result['pseudo_family'], jobs(run)) == (187, 'opfm-demo', [])
    assert result['volume'] == pytest.approx(4 * 3.464 * 3, rel=1e-4)
    mending = run.outputs.structure.creator
    assert (mending.process_label, mending.inputs.structure.pk) == ('symmetrize', run.inputs.structure.pk)

    as_given = cli('launch', tmp_path / 'POSCAR', '--no-symmetrize', '--no-model', status=1)
    assert as_given['space_group'] < 143
    assert 'symmetrize' not in [step.process_label for step in steps(orm.load_node(as_given['pk']))]

    keys = ('formula', 'space_group', 'volume', 'pseudo_family')
    for expected, flags in ((result, ()), (as_given, ('--no-symmetrize',))):
        plan = cli('launch', tmp_path / 'POSCAR', *flags, '--dry-run')
        assert [plan[key] for key in keys] == pytest.approx([expected[key] for key in keys])


@pytest.mark.parametrize('system', [{'tot_charge': 8}, {'nr3': 24}, {'edir': 3}, {'hubbard_v(1,5,1)': 1.0}], ids=str)
def test_keywords_that_refer_to_the_given_cell_keep_it(cli, request, tmp_path, system):
    if 'hubbard_v(1,5,1)' in system:
        request.getfixturevalue('old_pw')
    (tmp_path / 'o.yaml').write_text(f'scf: {{pw: {{parameters: {{SYSTEM: {system}}}}}}}')
    plan = cli('launch', STRUCTURES / 'silicon.cif', '--overrides', tmp_path / 'o.yaml', '--dry-run')
    assert (plan['formula'], plan['space_group']) == ('Si8', 227)


def test_the_cutoff_of_the_density_keeps_its_ratio(cli, family, tmp_path):
    def cutoffs(label, **system):
        plan = cli('launch', *write_case(tmp_path, silicon(), cheap([2, 2, 2], 20, **system)), *label, '--dry-run')
        found = plan['inputs']['scf']['pw']['parameters']['SYSTEM']
        return plan['pseudo_family'], found['ecutwfc'], found['ecutrho']

    path = debian_pseudo('Si.pbe-nl-rrkjus_psl.1.0.0.UPF')
    bare = family(path)
    recommending = CutoffsPseudoPotentialFamily('ultrasoft').store()
    recommending.add_nodes(UpfData.get_or_create(path).store())
    recommending.set_cutoffs({'Si': {'cutoff_wfc': 30.0, 'cutoff_rho': 300.0}}, 'normal', unit='Ry')
    assert cutoffs(('--pseudo-family', 'ultrasoft')) == ('ultrasoft', 20, 200)
    assert cutoffs(('--pseudo-family', 'ultrasoft'), ecutrho=90) == ('ultrasoft', 20, 90)
    assert cutoffs(('--pseudo-family', bare)) == (bare, 20, 160)
    assert cutoffs(()) == ('opfm-demo', 20, 80)


def test_a_family_that_is_not_upf_is_refused_with_the_command_that_installs_one(cli):
    family = PseudoPotentialFamily('PseudoDojo/0.4/PBEsol/SR/stringent/psp8').store()
    family.add_nodes(Psp8Data(io.BytesIO(b'Si ONCVPSP\n14.0 4.0 170916 zatom,zion,pspd\n'), 'Si.psp8').store())
    message = cli('launch', STRUCTURES / 'silicon.cif', '--pseudo-family', family.label, status=2)['message']
    assert '--functional PBEsol --relativistic FR --protocol stringent --pseudo-format upf' in message


with (FILES / 'expected.csv').open() as stream:
    EXPECTED = [row for row in csv.DictReader(stream) if row['file'] != 'species-labels.in']  # We have no carbon.


@pytest.mark.parametrize('row', EXPECTED, ids=lambda row: row['file'])
def test_a_dry_run_shows_the_crystal_that_a_file_states(cli, row):
    plan = cli('launch', FILES / row['file'], '--dry-run')
    atoms = len(Formula(row['primitive_formula']))
    assert (plan['formula'], plan['space_group']) == (row['primitive_formula'], int(row['space_group']))
    assert plan['volume'] / atoms == pytest.approx(float(row['volume_per_atom']), abs=0.006)


def test_a_near_group_is_named_with_its_distance_and_symprec_gives_it_by_a_recorded_step(cli, tmp_path):
    """The crystal has an odd number of electrons, so that its run ends before any calculation."""
    atoms = ase.build.bulk('AlSi', 'zincblende', a=5.5, cubic=True)
    atoms.rattle(0.004, seed=1)
    atoms.set_cell(atoms.cell.array + 0.004 * np.random.default_rng(0).normal(size=(3, 3)), scale_atoms=True)
    file = write_case(tmp_path, atoms, {})[0]
    plan = cli('launch', file, '--dry-run')
    [warning] = plan['warnings']
    distance = re.search(r'--symprec (\S+)', warning)[1]
    assert plan['space_group'] == 1 and 'of the group 216' in warning and 0.005 < float(distance) < 0.05

    result = cli('launch', file, '--symprec', distance, '--no-model', status=1)
    assert (result['space_group'], result['formula'], result['warnings']) == (216, 'AlSi', [])
    step = orm.load_node(result['pk']).outputs.structure.creator.inputs.structure.creator
    assert (step.process_label, step.inputs.symprec) == ('idealize', float(distance))
    assert abs(step.outputs.result.get_ase().positions - atoms.positions).max() < 2 * float(distance)
    assert 'at most 0.25' in cli('launch', file, '--symprec', 2, status=2)['message']


def test_only_a_survey_turns_a_crystal_unasked(cli, tmp_path):
    """The crystal has an odd number of electrons, so that its run ends before any calculation."""
    ase.build.bulk('AlSi', 'zincblende', a=5.5).write(file := tmp_path / 'primitive.cif')
    survey, fast = (
        orm.load_node(cli('launch', file, '--protocol', protocol, '--no-model', status=1)['pk'])
        for protocol in ('survey', 'fast')
    )
    assert survey.outputs.structure.creator.process_label == 'orient'
    assert np.allclose(np.sort(np.abs(survey.outputs.structure.cell)), [0, 2.75, 2.75])
    assert np.allclose(fast.outputs.structure.cell, fast.inputs.structure.cell)


def test_the_warnings_of_a_dry_run_are_those_of_the_run(cli, tmp_path):
    atoms = ase.build.bulk('Al', a=4.05)
    atoms.set_cell(atoms.cell.array @ np.diag([1, 1, 1.004]))
    arguments = ('launch', write_case(tmp_path, atoms, {})[0], '--no-model')
    assert cli(*arguments, status=1)['warnings'] == cli(*arguments, '--dry-run')['warnings'] != []
