"""Gaps that no mesh resolves, settled by the real pw.x: silicene's 1.5 meV, and its Dirac points without spin."""

import json

import numpy as np
import pytest
from aiida import orm
from aiida.engine import run_get_node

from aiida_opfm.analysis.report.methods import methods_of
from aiida_opfm.analysis.report.pictures import bands_picture
from aiida_opfm.analysis.report.steps import steps_of
from aiida_opfm.calculations.phase import search_gap
from tests.semimetals import distance
from tests.support import bilayer, cheap, jobs, steps, write_case

CORNERS = np.array([[1, 1, 0], [-1, -1, 0]]) / 3


def silicene(folder, **overrides):
    return write_case(folder, bilayer('Si', 3.87, 0.45, 8.0), cheap([4, 4, 1], 9) | overrides)


def test_a_gap_of_a_mev_on_the_mesh_is_no_cheap_exit_and_pw_confirms_it(cli, tmp_path):
    case = silicene(tmp_path, model_metals=False)
    result = cli('launch', *case, '--mesh', 6, 6, 1, '--unfold', status=1)
    assert (result['status'], result['phase'], result['z2'], result['gap_from']) == ('not_isolated', 'qsh', [1], 'dft')
    assert 0.001 < result['minimum_gap'] < 0.002
    assert distance(result['gap_kpoint'], CORNERS).min() < 1e-4

    run = orm.load_node(result['pk'])
    methods = methods_of(run, result, steps_of(run), has_surface=False).text
    for phrase in ('with spin-orbit', '6×6×1 mesh, and unfolded', 'projectability', 'recomputed with pw.x'):
        assert phrase in methods
    assert 'Wannier90' not in methods and 'dots those of pw.x' in bands_picture(run).caption

    # The same narrow gap, had the search found the overlap of a metal.
    builder = steps(run, 'phase')[0].get_builder_restart()
    builder.search = orm.Dict(search_gap(builder.model).get_dict() | {'overlap': 1.5})
    builder.metal_indices = orm.Bool(False)
    outputs, chain = run_get_node(builder)
    assert [outputs['phase'][key] for key in ('phase', 'z2', 'gap_from')] == ['metal', None, 'model']
    assert '--metal-indices' in outputs['phase']['phase_reason'] and not jobs(chain)


def test_nodes_between_the_mesh_points_are_confirmed_by_pw_and_again_from_the_stored_arrays(cli, tmp_path):
    options = ('--mesh', 4, 4, 1, '--no-soc', '--model', '--unfold', '--starts', 1)
    result = cli('launch', *silicene(tmp_path), *options, status=1)
    assert (result['status'], result['phase'], result['gap_from']) == ('not_isolated', 'gapless', 'dft')
    assert result['minimum_gap'] < 1e-4 and result['direct_gap'] > 1
    assert sorted(distance(node['kpoint'], CORNERS).argmin() for node in result['nodes']) == [0, 1]
    assert max(distance(node['kpoint'], CORNERS).min() for node in result['nodes']) < 1e-3
    computed = [job.outputs.output_band.get_bands() for job in jobs(steps(orm.load_node(result['pk']), 'phase')[0])]
    assert np.diff(np.vstack(computed))[:, 3].min() == pytest.approx(result['minimum_gap'])

    printed = cli('launch', result['pk'], '--json', status=1, as_json=False)
    assert 'model: 8 orbitals' in printed.stderr and 'phase: gapless' in printed.stderr
    again = json.loads(printed.stdout)
    assert [again[key] for key in ('phase', 'gap_from', 'minimum_gap')] == ['gapless', 'dft', result['minimum_gap']]
    assert 'PwCalculation' not in [job.process_label for job in jobs(orm.load_node(again['pk']))]
    for options, listed in ((('--phase', 'gapless', '--max-gap', 0.001), True), (('--min-gap', 0.5), False)):
        assert (result['pk'] in [row['pk'] for row in cli('list', *options)]) == listed
