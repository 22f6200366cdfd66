"""The functions on grids, against the plots of wannier90.x from the UNK files of pw2wannier90.x."""

import io
from pathlib import Path

import numpy as np
import pytest
import scipy
from aiida import orm
from ase.io.cube import read_cube
from ase.io.xsf import read_xsf

from aiida_opfm.data.real_space import stored_grids
from tests.browser import Browser
from tests.support import bilayer, cheap, debian_pseudo, jobs, silicon, wannier90, write_case

PLOTS = {
    'wannier90': {'parameters': {'wannier_plot': True}},
    'pw2wannier90': {'parameters': {'INPUTPP': {'write_unk': True}}},
}
CASES = [
    pytest.param((silicon(), (2, 2, 2), '--no-soc'), id='silicon'),
    pytest.param((bilayer(c=9.0), (4, 4, 1), '--no-model'), id='bilayer', marks=pytest.mark.slow),
]


def grid_in(text):
    """Return the values of an XSF file, their origin and their steps, as ASE reads them."""
    values, origin, spans, _ = read_xsf(io.StringIO(text), read_data=True)
    return values, origin, spans / (np.array(values.shape) - 1)[:, None]


def difference(ours, theirs, supercell, volume):
    """Return the largest difference on the points of Wannier90, as a share of the largest value."""
    (values, origin, steps), (expected, start, strides) = grid_in(ours), grid_in(theirs)
    points = start + np.indices(expected.shape).reshape(3, -1).T @ strides
    middle = origin + (np.array(values.shape) - 1) / 2 @ steps
    points -= np.rint((points - middle) @ np.linalg.inv(supercell)) @ supercell
    places = (points - origin) @ np.linalg.inv(steps)
    inside = ((places >= 1) & (places <= np.array(values.shape) - 2)).all(axis=1)
    signed = values.min() < 0  # A modulus has cusps, and its square has none.
    found = scipy.ndimage.map_coordinates(values if signed else values**2, places[inside].T, order=5, mode='nearest')
    found = (found if signed else np.sqrt(abs(found))) * np.sqrt(volume)
    assert abs(expected.ravel()[inside]).max() == abs(expected).max()
    return abs(found - expected.ravel()[inside]).max() / abs(expected).max()


def folder_of(run, label):
    job = [job for job in jobs(run) if job.process_label == label][-1]
    return Path(job.outputs.remote_folder.get_remote_path())


@pytest.fixture(scope='module', params=CASES)
def exported(request, profile, cli, tmp_path_factory):
    (atoms, mesh, option), folder = request.param, tmp_path_factory.mktemp('grids')
    case = write_case(folder, atoms, cheap([2, 2, mesh[2]], 8) | PLOTS)
    result = cli('launch', *case, option, '--mesh', *mesh, '--real-space', '--starts', 1, '--keep-cell')
    cli('export', result['pk'], '--real-space', '--out', folder)
    return orm.load_node(result['pk']), folder


def test_the_grids_are_those_of_wannier90_with_its_own_states_and_with_ours(exported):
    run, folder = exported
    mesh = run.outputs.overlaps.get_mesh()
    for path in folder_of(run, 'OverlapsCalculation').glob('UNK*'):
        (folder / path.name).symlink_to(path)
    win = folder / 'wannier90.win'
    sizes = ' '.join(map(str, mesh.shape))
    win.write_text(win.read_text().replace('num_iter = 2000', f'num_iter = 0\nwannier_plot_supercell = {sizes}'))
    ours = [path.read_text() for path in sorted(folder.glob('*.xsf'))]
    wannier90(folder, 'wannier90')
    assert len(ours) == run.outputs.summary['num_wann']
    for number, text in enumerate(ours, 1):
        theirs = (folder / f'wannier90_{number:05d}.xsf').read_text()
        in_run = (folder_of(run, 'Wannier90Calculation') / f'aiida_{number:05d}.xsf').read_text()
        assert 'aiida-opfm' not in theirs
        for other in (theirs, in_run)[: 1 + (mesh.shape == (2, 2, 2))]:  # By default it plots two cells.
            error = difference(text, other, mesh.cell * np.array(mesh.shape)[:, None], abs(np.linalg.det(mesh.cell)))
            assert error < 0.01


def test_the_norms_are_one_and_each_format_and_quantity_has_the_same_function(cli, exported, tmp_path):
    run, _ = exported
    node = run.outputs.real_space
    assert np.allclose(node.figures['norms'], 1, atol=0.003)
    assert (max(node.figures['imaginary_shares']) > 0.01) == run.outputs.summary['spinors']
    cli('export', run.pk, '--real-space', '--out', tmp_path, '--format', 'cube', '--quantity', 'modulus')
    with (tmp_path / 'wannier90_00002.cube').open() as stream:
        cube, grid = read_cube(stream), node.get_grid(1)
    assert np.allclose(cube['data'] ** 2, grid.density, atol=1e-5) and np.allclose(
        cube['origin'], grid.origin, atol=1e-4
    )
    assert np.allclose(cube['spacing'], grid.steps, atol=1e-5) and len(cube['atoms']) > 1


def test_the_report_draws_a_function_that_can_be_turned(cli, exported, tmp_path):
    cli('report', exported[0].pk, '--out', tmp_path / 'run.html')
    browser, picture = Browser(tmp_path / 'chromium'), 'document.querySelector("#viewer canvas").toDataURL()'
    try:
        browser.open(tmp_path / 'run.html')
        browser.check()
        before = browser.evaluate(picture)
        x, y = browser.evaluate(
            'var one = document.querySelector("#viewer canvas"); one.scrollIntoView();'
            'var box = one.getBoundingClientRect(); [box.x + box.width / 2, box.y + box.height / 2]'
        )
        for kind, shift in (('Moved', 0), ('Pressed', 0), ('Moved', 40), ('Moved', 80), ('Released', 80)):
            browser.call('Input.dispatchMouseEvent', type=f'mouse{kind}', x=x + shift, y=y, button='left')
        assert len(before) > 20_000 and browser.evaluate(picture) != before
    finally:
        browser.close()


@pytest.mark.slow
def test_states_that_are_gone_are_computed_again_and_matched(profile, cli, tmp_path):
    """Also the orbitals of the model, from scalar states with the coupling added."""
    case = write_case(tmp_path, bilayer(c=9.0), cheap([3, 3, 1], 7) | {'num_check_points': 4})
    options = '--protocol', 'fast', '--soc-from', 'states', '--mesh', 6, 6, 1, '--starts', 1, '--clean-workdir'
    run = orm.load_node(cli('launch', *case, *options)['pk'])
    assert stored_grids(run.outputs.wannier) is None
    for flags, functions in (((), run.outputs.wannier), (('--model',), run.outputs.model)):
        files = cli('export', run.pk, '--real-space', *flags, '--out', tmp_path / f'{functions.pk}')['files']
        node, centres = stored_grids(functions), functions.get_array('centres')
        assert sum(name.endswith('.xsf') for name in files) == len(centres)
        assert np.allclose(node.figures['norms'], 1, atol=0.003)
        if flags:
            home = ~functions.get_array('cells').any(axis=1)
            centres = np.einsum('ann->na', functions.get_position_matrix()[home][0]).real
        assert abs(node.get_array('centres') - centres).max() < 0.15


def test_ultrasoft_states_are_refused_before_anything_runs(profile, cli, family, tmp_path):
    label = family(debian_pseudo('Si.pbe-nl-rrkjus_psl.1.0.0.UPF'))
    case = write_case(tmp_path, silicon(), cheap([2, 2, 2]))
    assert 'ultrasoft' in cli('launch', *case, '--real-space', '--pseudo-family', label, status=2)['message']
