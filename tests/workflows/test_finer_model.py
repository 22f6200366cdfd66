"""A poor model is made again on a finer mesh, and a metal's model gives its indices."""

import pytest
from aiida import orm

from aiida_opfm.core.fit.accuracy import wants_finer_mesh
from aiida_opfm.workflows import ModelWorkChain
from tests.support import cheap, silicon, steps, write_case

QUICK = ('--no-soc', '--model', '--mesh', 2, 2, 2, '--starts', 1)


def silicon_case(folder, **overrides):
    return write_case(folder, silicon(), cheap([2, 2, 2], 6) | {'num_check_points': 4} | overrides)


@pytest.mark.parametrize('route', ['--unfold', pytest.param('--no-unfold', marks=pytest.mark.slow)])
def test_the_model_gets_a_finer_mesh_and_the_functions_keep_theirs(profile, cli, tmp_path, route):
    result = cli('launch', *silicon_case(tmp_path, model_refinements=1), *QUICK, route)
    run = orm.load_node(result['pk'])
    errors = [fit.outputs.result.figures['model_error'] for fit in steps(run) if fit.process_label == 'build_model']
    assert (result['mesh'], result['model_mesh']) == ([2, 2, 2], [4, 4, 4])
    assert len(errors) == 2 and result['model_error'] == pytest.approx(errors[1]) and errors[1] < errors[0] / 2
    assert len(steps(run, 'scf')) == len(steps(run, 'reference')) == 1
    assert 'mesh 4×4×4' in cli('show', run.pk, as_json=False).stdout
    assert ModelWorkChain.get_builder_from_run(run).overlaps.figures['mesh'] == [4, 4, 4]


def test_an_explicit_mesh_is_refined_only_on_request(profile, cli, tmp_path):
    def refinements(*options):
        return cli('launch', *silicon_case(tmp_path), '--dry-run', *options)['inputs']['model_refinements']

    assert (refinements(), refinements('--protocol', 'survey'), refinements('--max-refinements', 0)) == (2, 2, 0)
    assert (refinements('--mesh', 4, 4, 4), refinements('--mesh', 4, 4, 4, '--max-refinements', 1)) == (0, 1)


@pytest.mark.parametrize(
    ('errors', 'wanted'), [([0.009], False), ([0.03], True), ([0.03, 0.015], True), ([0.03, 0.027], False)]
)
def test_refining_ends_when_the_model_is_good_or_gains_little(errors, wanted):
    assert wants_finer_mesh(errors) is wanted


def test_the_indices_of_a_metal_need_a_model(profile, cli, tmp_path):
    refused = cli('launch', *silicon_case(tmp_path), '--metal-indices', '--no-model', status=2)
    assert '`metal_indices` needs a `model`' in refused['message']
