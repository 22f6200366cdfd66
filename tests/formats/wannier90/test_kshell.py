"""The real wannier90.x takes the steps that we give it, with our weights."""

import re

import numpy as np
import pytest
from aiida import orm
from aiida.engine import run_get_node
from ase.geometry import cellpar_to_cell

from aiida_opfm.core import InputError, Overlaps, wannierize
from aiida_opfm.core.lattice.crystal import Crystal
from aiida_opfm.core.lattice.mesh import KMesh, choose_steps, regular_kpoints
from aiida_opfm.core.model.interpolation import wigner_seitz
from aiida_opfm.data import OverlapsData, WannierData
from aiida_opfm.data.structures import kpoints_list, to_structure
from aiida_opfm.formats.wannier90.kshell import neighbours_of
from aiida_opfm.formats.wannier90.real_space import read_hr
from aiida_opfm.formats.wannier90.seed import read_seed, write_matrices
from aiida_opfm.formats.wannier90.win import format_win, minimisation_settings
from aiida_opfm.workflows.wannier90 import Wannier90RestartWorkChain
from tests.models.writers import SETS
from tests.support import bilayer, wannier90, write_case

FCC = 2.7 * (1 - np.eye(3))
#: A layer with c = 4a, on whose 8×8×1 mesh the step along c is as long as the second shell in the plane.
LAYER = np.array([[4, 0, 0], [-2, 3.4641016151, 0], [0, 0, 16]])


def listed_steps(nnkp, mesh):
    """Return the steps from the first k-point in the text of an .nnkp."""
    rows = np.array(nnkp.partition('begin nnkpts')[2].partition('end')[0].split()[1:], dtype=int).reshape(-1, 5)
    rows = rows[rows[:, 0] == 1]
    return np.rint((mesh.kpoints[rows[:, 1] - 1] + rows[:, 2:] - mesh.kpoints[0]) * mesh.shape).astype(int).tolist()


def check(mesh, folder):
    neighbours = neighbours_of(mesh)
    neighbours.write(folder / 'm')
    settings = {'num_wann': 1, 'mp_grid': list(mesh.shape), **neighbours.keywords_for_user()}
    (folder / 'm.win').write_text(format_win(settings, Crystal(mesh.cell, (), np.zeros((0, 3))), mesh.kpoints))
    table = wannier90(folder, 'm', '-pp').partition('b_k Vectors')[2].partition('b_k Directions')[0]
    weights = [float(weight) for weight in re.findall(r'(-?\d+\.\d{6}) +\|', table)]
    found = dict(zip(map(tuple, listed_steps((folder / 'm.nnkp').read_text(), mesh)), weights, strict=True))
    expected = {tuple(s * step): w / 2 for step, w in zip(mesh.steps, mesh.weights, strict=True) for s in (1, -1)}
    assert found == pytest.approx(expected, rel=1e-4, abs=1e-5)
    return neighbours


@pytest.mark.parametrize(
    ('cell', 'shape', 'needs_file'),
    [
        (FCC, (3, 3, 3), False),
        (FCC, (1, 1, 1), False),
        (LAYER, (8, 8, 1), True),
        (LAYER.round(4), (8, 8, 1), True),
        (np.diag([3.0, 3.0, 90.0]), (2, 2, 2), False),
        (np.diag([4.0, 4.0, 8.0]), (2, 2, 2), True),
    ],
)
def test_symmetric_cells(tmp_path, cell, shape, needs_file):
    assert (check(KMesh.regular(cell, shape), tmp_path).kshell is not None) == needs_file


@pytest.mark.parametrize('seed', range(16))
def test_nearly_symmetric_and_skewed_cells_with_shifted_points_in_any_order(tmp_path, seed):
    rng = np.random.default_rng(seed)
    cell = [FCC, LAYER, np.diag([4.0, 4, 8]), cellpar_to_cell([4, 5, 9, 70, 100, 115])][seed % 4]
    cell = np.array([[1, 0, 0], [seed % 2, 1, 0], [0, -(seed % 3), 1]]) @ cell
    cell = cell + 10.0 ** rng.integers(-10, -3) * rng.normal(size=(3, 3))
    shape = tuple(rng.integers(1, 5, 3).tolist())
    kpoints = rng.permutation(regular_kpoints(shape) + rng.integers(0, 2, 3) / 2 / shape)
    mesh = KMesh(cell, shape, kpoints - rng.integers(0, 2, kpoints.shape), choose_steps(cell, shape))
    assert mesh.weights.min() > 0
    check(mesh, tmp_path)


def test_steps_that_wannier90_would_not_choose(tmp_path):
    steps = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, -1, 0], [0, 1, -1], [1, 0, -1]])
    check(KMesh(FCC, (3, 3, 3), regular_kpoints((3, 3, 3)), steps), tmp_path)
    with pytest.raises(InputError, match='at most 12'):
        neighbours_of(KMesh(FCC, (3, 3, 3), regular_kpoints((3, 3, 3)), np.vstack([steps, [1, 1, 1]])))


def test_the_work_chain_chooses_the_steps_where_wannier90_finds_too_many(profile):
    mesh = KMesh.regular(LAYER, (8, 8, 1))
    inputs = {
        'code': orm.load_code('wannier90@localhost'),
        'structure': to_structure(Crystal(LAYER, ('Sb',), np.zeros((1, 3)))),
        'kpoints': kpoints_list(mesh.kpoints, LAYER),
        'parameters': orm.Dict({'num_wann': 1}),
        'metadata': {'options': {'resources': {'num_machines': 1}}},
    }
    outputs, node = run_get_node(Wannier90RestartWorkChain, wannier90=inputs)
    first, second = sorted(node.called, key=lambda job: job.pk)
    assert 'too many nearest neighbours' in first.exit_message and second.is_finished_ok
    steps = listed_steps(outputs['nnkp_file'].get_content('r'), mesh)
    assert sorted(step for step in steps if step > [0, 0, 0]) == [[0, 0, 1], [0, 1, 0], [1, -1, 0], [1, 0, 0]]


@pytest.mark.parametrize('plugin', ['opfm.wannier90', 'wannier90.wannier90'])
def test_a_run_on_overlaps_takes_their_steps_whatever_its_parameters_say(profile, plugin):
    if plugin != 'opfm.wannier90':
        pytest.importorskip('aiida_wannier90')
    ours = orm.load_code('wannier90@localhost')
    code = orm.InstalledCode(ours.computer, str(ours.filepath_executable), label='steps', with_mpi=False)
    code.default_calc_job_plugin = plugin
    code.store().is_hidden = True
    overlaps, projections = read_seed(SETS / 'kshell-not-copied' / 'm')
    functions = wannierize(overlaps, projections).functions
    inputs = {
        'code': code,
        'overlaps': OverlapsData(overlaps),
        'start': WannierData(functions),
        'parameters': orm.Dict({'shell_list': [1, 2], 'kmesh_tol': 0.1}),
        'metadata': {'options': {'resources': {'num_machines': 1}}},
    }
    outputs = run_get_node(Wannier90RestartWorkChain, wannier90=inputs)[0]
    assert outputs['output_parameters']['omega_final'] == pytest.approx(functions.spread.total, rel=1e-5)


@pytest.mark.slow
def test_an_antimony_layer_with_c_four_times_a(cli, profile, tmp_path):
    case = write_case(tmp_path, bilayer('Sb', 4.0, 1.664, 16.0), {})
    result = cli('launch', *case, '--protocol', 'fast', '--no-soc')
    assert (result['status'], result['mesh']) == ('localized', [8, 8, 1])
    assert abs(orm.load_node(result['pk']).outputs.wannier.get_array('hoppings').imag).max() < 1e-3


def test_wannier90_finds_the_wigner_seitz_cell_of_a_very_oblique_supercell(tmp_path):
    cell = np.array([[2.27, -1.31, 3.93], [0, 2.62, 3.93], [-2.27, -1.31, 3.93]])
    crystal, mesh = Crystal(cell, (), np.zeros((0, 3))), KMesh.regular(cell, (6, 6, 1))
    overlaps = Overlaps(crystal, mesh, np.ones((36, len(mesh.steps), 1, 1), dtype=complex), np.zeros((36, 1)))
    neighbours = neighbours_of(mesh)
    neighbours.write(tmp_path / 'm')
    write_matrices(tmp_path / 'm', overlaps, overlaps.matrices[:, 0])
    settings = minimisation_settings(np.zeros((1, 3)), False, mesh) | neighbours.keywords_for_user()
    settings |= {'write_hr': True, 'num_iter': 0}
    (tmp_path / 'm.win').write_text(format_win(settings, crystal, mesh.kpoints))
    wannier90(tmp_path, 'm')
    assert len(read_hr(tmp_path / 'm_hr.dat').cells) == len(wigner_seitz(mesh)[0])
