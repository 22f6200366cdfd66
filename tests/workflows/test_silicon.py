"""Real runs without spin, on silicon and germanium."""

import re
import subprocess

import ase.build
import numpy as np
import pytest
from aiida import orm
from aiida.engine import run_get_node
from aiida.plugins import CalculationFactory

from aiida_opfm.analysis import find_runs, run_summary
from aiida_opfm.core.lattice.crystal import nearest_images
from aiida_opfm.data import SummaryData
from aiida_opfm.formats.wannier90.win import Win
from aiida_opfm.workflows import BlochStatesWorkChain, LocalizeWorkChain
from tests.support import call_label, cheap, debian_pseudo, silicon, spreads_in, steps, wannier90, write_case

MESH = ('--mesh', 4, 4, 4)


@pytest.fixture(scope='module')
def result(profile, cli, tmp_path_factory):
    case = write_case(tmp_path_factory.mktemp('silicon'), ase.build.bulk('Si', a=5.431, cubic=True), cheap([4, 4, 4]))
    return cli('launch', *case, *MESH, '--no-soc', '--primitive')


@pytest.fixture
def run(result):
    return orm.load_node(result['pk'])


def step(run, name):
    [node] = steps(run, name)
    return node


def launched(result):
    """Return the names of the steps that a run started."""
    return set(map(call_label, steps(orm.load_node(result['pk']))))


def bond_centres(crystal):
    bond = crystal.positions[1] - crystal.positions[0]
    return crystal.positions[0] + (bond + nearest_images(bond, crystal.cell, (True,) * 3) @ crystal.cell) / 2 * [
        [1, 1, 1],
        [1, -1, -1],
        [-1, 1, -1],
        [-1, -1, 1],
    ]


def check_bond_centred(result):
    outputs = orm.load_node(result['pk']).outputs
    crystal, found = outputs.overlaps.get_overlaps().crystal, outputs.wannier.get_functions().spread
    offsets = found.centres[:, None] - bond_centres(crystal)
    distances = np.linalg.norm(offsets + nearest_images(offsets, crystal.cell, (True,) * 3) @ crystal.cell, axis=-1)
    assert distances.min(axis=0).max() < 5e-3
    assert found.spreads == pytest.approx([found.total / 4] * 4, rel=1e-3)


def test_four_bond_centred_functions_in_the_primitive_cell(result):
    assert (result['formula'], result['num_wann'], result['z2']) == ('Si2', 4, None)
    assert orm.load_node(result['pk']).outputs.projections.figures['num_orbitals'] == 8
    check_bond_centred(result)


def test_the_spread_is_that_of_wannier90_from_bond_centred_projections(result, run, tmp_path):
    text = step(run, 'neighbours').called[0].base.repository.get_object_content('aiida.win')
    sites = ['c={},{},{}:s'.format(*centre) for centre in bond_centres(run.outputs.overlaps.get_overlaps().crystal)]
    (tmp_path / 'si.win').write_text(Win(text).edited({'projections': sites, 'num_iter': 100}, []))
    wannier90(tmp_path, 'si', '-pp')
    outdir = step(run, 'nscf').outputs.remote_folder.get_remote_path()
    namelist = f"&inputpp outdir='{outdir}/out', prefix='aiida', seedname='si' /\n"
    subprocess.run(['pw2wannier90.x'], input=namelist, text=True, cwd=tmp_path, check=True, capture_output=True)
    assert result['omega_final'] == pytest.approx(spreads_in(wannier90(tmp_path, 'si'))[2], abs=1e-4)


def test_a_run_is_listed_once_and_its_inner_work_chains_lead_to_it(result, run):
    inner = [node for node in steps(run) if isinstance(node, orm.WorkChainNode)]
    assert {'BlochStatesWorkChain', 'WannierFunctionsWorkChain'} <= {node.process_label for node in inner}
    assert {node.pk for node in (run, *inner)} & {row['pk'] for row in find_runs()} == {run.pk}
    assert not any(node.base.links.get_outgoing(SummaryData).all() for node in inner)
    assert all(run_summary(node) == result for node in inner)


def test_the_bloch_states_alone_feed_the_localisation(result, run):
    builder = BlochStatesWorkChain.get_builder_from_protocol(
        structure=run.outputs.structure, overrides=cheap([4, 4, 4]) | {'kpoints': [4, 4, 4]}, soc=False
    )
    states, node = run_get_node(builder)
    assert node.is_finished_ok
    inputs = {name: states[name] for name in ('overlaps', 'projections', 'topology', 'structure')}
    summary = run_get_node(LocalizeWorkChain, inputs)[0]['summary']
    assert (summary['status'], summary['bands']) == ('localized', [1, 4])
    assert summary['omega_final'] == pytest.approx(result['omega_final'], rel=1e-4)


def test_a_finished_nscf_is_not_repeated_and_hydrogenic_projections_agree(cli, result, run):
    again = cli('launch', step(run, 'nscf').pk, '--projections', 'hydrogenic')
    assert not launched(again) & {'scf', 'nscf', 'projwfc'}
    assert again['omega_final'] == pytest.approx(result['omega_final'], abs=1e-4)


def test_a_finished_scf_is_not_repeated_nor_cleaned(cli, run):
    scf = step(run, 'scf')
    again = cli('launch', scf.pk, *MESH, '--only-topological', '--clean-workdir', status=1)
    assert (again['status'], again['omega_0']) == ('not_localized', None)
    assert {'scf', 'nscf', 'functions'} & launched(again) == {'nscf'}
    nscf = step(orm.load_node(again['pk']), 'nscf')
    assert nscf.outputs.remote_folder.is_empty and not nscf.called[0].base.caching.is_valid_cache
    assert not scf.outputs.remote_folder.is_empty
    assert 'cleaned' in cli('launch', nscf.pk, status=2)['message']


def test_an_unfinished_minimisation_is_continued(cli, result, tmp_path):
    (tmp_path / 'few.yaml').write_text('wannier90: {parameters: {NUM_ITER: 2}}')
    again = cli('launch', result['pk'], '--overrides', tmp_path / 'few.yaml')
    first, *_, last = sorted(step(orm.load_node(again['pk']), 'wannier90').called, key=lambda job: job.pk)
    assert (first.exit_status, last.exit_status) == (410, 0)
    assert again['omega_final'] == pytest.approx(result['omega_final'], abs=1e-4)


def test_a_skewed_nearly_symmetric_cell_with_a_pseudopotential_without_orbitals(cli, result, run, family, tmp_path):
    text = run.inputs.scf.pw.pseudos.Si.get_content()
    text = re.sub(r'(?s)(<PP_PSWFC>).*(</PP_PSWFC>)', r'\1\n\2', re.sub(r'(?s)\s*<PP_RELWFC[^>]*/>', '', text))
    (tmp_path / 'Si.upf').write_text(re.sub(r'number_of_wfc="\s*\d+"', 'number_of_wfc="0"', text))
    atoms = silicon()
    cell = atoms.cell.array + 4e-6 * np.random.default_rng(0).normal(size=(3, 3))
    atoms.set_cell(np.array([[1, 0, 0], [1, 1, 0], [1, 1, 1]]) @ cell)
    case = write_case(tmp_path, atoms, cheap([4, 4, 4]))
    other = cli('launch', *case, *MESH, '--no-soc', '--no-symmetrize', '--pseudo-family', family(tmp_path / 'Si.upf'))
    node = orm.load_node(other['pk'])
    assert 'projwfc' not in launched(other)
    assert min(step(node, 'neighbours').called, key=lambda job: job.pk).exit_status == 401
    assert np.linalg.norm(step(node, 'scf').inputs.pw.structure.cell, axis=1) == pytest.approx([3.84] * 3, abs=0.01)
    assert node.outputs.wannier.get_array('cell') == pytest.approx(atoms.cell.array)
    assert other['omega_final'] == pytest.approx(result['omega_final'], rel=1e-3)


@pytest.mark.parametrize(
    ('name', 'atoms'),
    [
        pytest.param('Si.pbe-nl-rrkjus_psl.1.0.0.UPF', silicon(), marks=pytest.mark.slow),
        ('Ge.pbe-kjpaw.UPF', ase.build.bulk('Ge', a=5.5)),
    ],
    ids=['ultrasoft', 'paw'],
)
def test_augmented_pseudopotentials(cli, family, tmp_path, name, atoms):
    case = write_case(tmp_path, atoms, cheap([4, 4, 4], 14, ecutrho=84))
    check_bond_centred(cli('launch', *case, '--mesh', 3, 3, 3, '--pseudo-family', family(debian_pseudo(name))))


def test_a_code_for_aiida_wannier90_gives_the_same_spread(cli, result, run):
    pytest.importorskip('aiida_wannier90')
    ours = run.inputs.wannier90.code
    code = orm.InstalledCode(ours.computer, str(ours.filepath_executable), label='plugin', with_mpi=False)
    code.default_calc_job_plugin = 'wannier90.wannier90'
    code.store().is_hidden = True
    again = cli('launch', step(run, 'nscf').pk, '--wannier90-code', code.pk)
    node = orm.load_node(again['pk'])
    assert [job.process_class for job in node.called_descendants].count(CalculationFactory('wannier90.wannier90')) == 2
    assert set(node.outputs) == set(run.outputs)
    assert node.outputs.output_parameters.get_dict().keys() == run.outputs.output_parameters.get_dict().keys()
    assert again['omega_final'] == pytest.approx(result['omega_final'], abs=1e-7)


@pytest.mark.parametrize(
    ('damage', 'cause'),
    [
        ('truncate -s 5000 aiida.mmn', 'aiida.mmn ends early'),
        ("sed -i '9s/.*/ NaN NaN/' aiida.mmn", 'overflowed or failed'),
        ('exit', 'killed, as at its wall time'),
    ],
)
def test_a_damaged_or_interrupted_step_names_the_cause(cli, run, script_code, damage, cause):
    code = script_code('opfm.pw2wannier90', 'exit' if damage == 'exit' else f'pw2wannier90.x; {damage}')
    failed = cli('launch', step(run, 'nscf').pk, '--pw2wannier90-code', code, status=1)
    assert (failed['status'], orm.load_node(failed['pk']).exit_status) == ('failed', 404)
    assert cause in failed['message']
    assert 'overlaps' not in orm.load_node(failed['pk']).outputs
