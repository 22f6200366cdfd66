"""The two routes to the overlaps give the same functions, and the work chain knows when to take which."""

import logging

import ase.build
import pytest
from aiida import orm
from aiida.engine import run_get_node
from ase import Atoms

from aiida_opfm.analysis import origin_of
from aiida_opfm.core import InputError
from aiida_opfm.core.numerics.linalg import dagger
from aiida_opfm.workflows import OpfmWorkChain
from aiida_opfm.workflows.protocols.recipe import Recipe
from tests.support import bilayer, cheap, debian_pseudo, jobs, silicon, steps, write_case


def tellurium():
    """Chains along a threefold screw axis."""
    positions = [[0.263, 0, 1 / 3], [0, 0.263, 2 / 3], [-0.263, -0.263, 0]]
    return Atoms('Te3', scaled_positions=positions, cell=[4.46, 4.46, 5.93, 90, 90, 120], pbc=True)


def distorted():
    """GaAs with no symmetry left but time reversal."""
    atoms = ase.build.bulk('GaAs', 'zincblende', a=5.6)
    atoms.set_cell(atoms.cell.array @ [[1, 0.02, 0], [0, 0.99, 0.01], [0, 0, 1.01]], scale_atoms=True)
    atoms.positions[1] += [0.03, 0.06, -0.02]
    return atoms


@pytest.fixture(scope='module')
def unfolded(profile, cli, tmp_path_factory):
    case = write_case(tmp_path_factory.mktemp('silicon'), silicon(), cheap([4, 4, 4]))
    return cli('launch', *case, '--mesh', 4, 4, 4, '--no-soc', '--unfold')


@pytest.fixture
def scf(unfolded):
    return steps(orm.load_node(unfolded['pk']), 'scf')[0]


def check_agreement(first, second):
    assert (first['overlaps_from'], second['overlaps_from']) == ('symmetry', 'pw2wannier90')
    for key in ('omega_i', 'omega_final', 'direct_gap'):
        assert first[key] == pytest.approx(second[key], rel=1e-3)
    for key in ('status', 'z2', 'chern', 'bands', 'mesh'):
        assert first[key] == second[key]
    # A†A does not depend on the phases of the states, but on the order and the phase of each orbital.
    ours, theirs = (orm.load_node(one['pk']).outputs.projections.get_projections() for one in (first, second))
    assert ours.labels == theirs.labels
    assert abs(dagger(ours.matrices) @ ours.matrices - dagger(theirs.matrices) @ theirs.matrices).max() < 0.05


def test_an_scf_with_the_points_and_bands_needs_no_nscf(cli, unfolded, scf):
    run = orm.load_node(unfolded['pk'])
    assert [job.process_label for job in jobs(run)] == ['PwCalculation', 'UnfoldCalculation', 'Wannier90Calculation']
    assert origin_of(run)['structure'].uuid == run.outputs.structure.uuid
    check_agreement(unfolded, cli('launch', scf.pk, '--mesh', 4, 4, 4))


@pytest.mark.parametrize(
    ('atoms', 'mesh', 'flags'),
    [
        (ase.build.bulk('GaAs', 'zincblende', a=5.6), (4, 4, 4), ()),
        pytest.param(bilayer(), (6, 6, 1), (), marks=pytest.mark.slow),
        pytest.param(tellurium(), (3, 3, 2), ('--no-soc',), marks=pytest.mark.slow),
        pytest.param(distorted(), (3, 3, 3), (), marks=pytest.mark.slow),
    ],
    ids=['zincblende', 'layer', 'screw-axis', 'time-reversal-alone'],
)
def test_both_routes_agree(cli, tmp_path, atoms, mesh, flags):
    case = write_case(tmp_path, atoms, cheap([min(size, 2) for size in mesh], 8))
    first = cli('launch', *case, '--mesh', *mesh, *flags, '--unfold', '--no-model')
    scf, nscf = (steps(orm.load_node(first['pk']), name)[0] for name in ('scf', 'nscf'))
    assert nscf.outputs.output_parameters['number_of_k_points'] <= (mesh[0] * mesh[1] * mesh[2] + 1) / 2
    check_agreement(first, cli('launch', scf.pk, '--mesh', *mesh, '--no-model'))


def test_a_false_symmetry_falls_back_to_the_whole_mesh_with_a_warning(cli, unfolded, scf, script_code):
    """pw.x's list of operations loses its fractional translations."""
    code = script_code(
        'opfm.unfold',
        'cp -rL aiida.save copy && rm aiida.save && mv copy aiida.save\n'
        "sed -zi 's/<fractional_translation>[^<]*/<fractional_translation>0 0 0/g' aiida.save/data-file-schema.xml\n"
        'aiida-opfm-unfold',
    )
    result = cli('launch', scf.pk, '--mesh', 4, 4, 4, '--unfold', '--unfold-code', code)
    check_agreement(unfolded, result)
    [warning] = result['warnings']
    assert 'the whole mesh was computed' in warning and 'is not a symmetry of the states' in warning


@pytest.mark.parametrize(
    ('damage', 'cause'), [('truncate -s 3000', 'wfc2.'), ('rm', 'wfc2.dat (or wfc2.hdf5) is missing')]
)
def test_a_damaged_wavefunction_file_ends_the_run_with_its_cause(cli, scf, script_code, damage, cause):
    copy = 'cp -rL aiida.save copy && rm aiida.save && mv copy aiida.save'
    code = script_code('opfm.unfold', f'{copy}; {damage} aiida.save/wfc2.*; aiida-opfm-unfold')
    result = cli('launch', scf.pk, '--mesh', 4, 4, 4, '--unfold', '--unfold-code', code, status=1)
    assert (result['status'], orm.load_node(result['pk']).exit_status) == ('failed', 409)
    assert cause in result['message']


@pytest.mark.parametrize(
    ('script', 'cause'),
    [
        ('/nowhere/bin/aiida-opfm-unfold', 'No such file'),
        ('python -c "import aiida_opfm.jobs.later"', 'No module named'),
    ],
    ids=['moved', 'another-release'],
)
def test_a_faulty_installation_is_told_from_damaged_states(scf, unfolded, script_code, script, cause):
    [earlier] = steps(orm.load_node(unfolded['pk']), 'unfold')
    builder = earlier.get_builder_restart()
    builder.code = orm.load_code(script_code('opfm.unfold', script))
    job = run_get_node(builder)[1]
    assert job.exit_status == 331 and cause in job.exit_message


def test_where_it_does_not_apply_a_launch_is_refused_and_a_screen_says_why(cli, family, tmp_path, caplog):
    label = family(debian_pseudo('Si.pbe-nl-rrkjus_psl.1.0.0.UPF'))
    case, before = write_case(tmp_path, silicon(), cheap([2, 2, 2])), orm.Node.collection.count()
    assert 'ultrasoft or PAW' in cli('launch', *case, '--unfold', '--pseudo-family', label, status=2)['message']
    assert orm.Node.collection.count() == before

    def unfolds(**choices):
        recipe = Recipe(OpfmWorkChain, overrides=cheap([2, 2, 2]), prefer_unfolding=True, **choices)
        return recipe.builder(orm.StructureData(ase=silicon())).unfold.value

    code = orm.load_code('unfold@localhost')
    logging.getLogger('aiida_opfm').addHandler(caplog.handler)
    try:
        with caplog.at_level(logging.INFO, 'aiida_opfm'):
            assert unfolds() and not caplog.text
            assert not unfolds(pseudo_family=label) and 'Si is ultrasoft or PAW' in caplog.text
            code.is_hidden = True
            assert not unfolds() and 'no code for aiida-opfm-unfold on localhost' in caplog.text
        with pytest.raises(InputError, match='no code for aiida-opfm-unfold'):
            OpfmWorkChain.get_builder_from_protocol(
                structure=orm.StructureData(ase=silicon()), overrides={'unfold': True}
            )
    finally:
        code.is_hidden = False
        logging.getLogger('aiida_opfm').removeHandler(caplog.handler)


def test_launch_says_what_unfolding_would_save(cli, tmp_path):
    arguments = ('launch', *write_case(tmp_path, silicon(), {}), '--mesh', 4, 4, 4, '--dry-run')
    assert '8 k-points in place of 64' in cli(*arguments, as_json=False).stderr
    assert 'in place of' not in cli(*arguments, '--no-unfold', as_json=False).stderr
