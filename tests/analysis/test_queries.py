import pytest
from aiida import orm

from aiida_opfm.analysis import find_runs
from aiida_opfm.core import InputError
from aiida_opfm.data import SummaryData
from tests.records import count_queries, store_run

RUNS = {
    'strong': {'elements': ['Bi', 'Se'], 'z2': [1, 0, 0, 0], 'direct_gap': 0.3, 'omega_final': 80.0, 'band_gap': 0.2},
    'weak': {
        'elements': ['Bi', 'I', 'Te'],
        'z2': [0, 0, 0, 1],
        'direct_gap': 0.1,
        'omega_final': 120.0,
        'band_gap': -0.1,
        'model_error': 0.0021,
    },
    'layer': {'elements': ['Bi'], 'z2': [1], 'direct_gap': 0.6, 'omega_final': 38.0, 'band_error_mean': 0.004},
    'trivial': {'elements': ['B', 'N'], 'z2': [0], 'direct_gap': 5, 'omega_final': 4.0, 'band_error_mean': 0.02},
    'metal': {'elements': ['Al'], 'status': 'not_isolated'},
}


@pytest.fixture(scope='module')
def group(profile):
    group = orm.Group('queries').store()
    group.add_nodes([store_run(label, {'status': 'localized', **figures}) for label, figures in RUNS.items()])
    group.add_nodes([store_run(state, None, state) for state in ('waiting', 'killed')])
    store_run('outside', {'status': 'localized', 'z2': [1], 'elements': ['Bi']})
    return group


@pytest.mark.parametrize(
    ('options', 'labels'),
    [
        ('', 'strong weak layer trivial metal waiting killed'),
        ('--elements bi', 'strong weak layer'),
        ('--elements B', 'trivial'),
        ('--elements Bi,Se', 'strong'),
        ('--status not_isolated', 'metal'),
        ('--status failed', 'killed'),
        ('--topological', 'strong weak layer'),
        ('--trivial', 'trivial'),
        ('--z2 1', 'strong layer'),
        ('--z2 0;001', 'weak'),
        ('--min-gap 0.2 --max-gap 1', 'strong layer'),
        ('--min-band-gap 0', 'strong'),
        ('--min-band-gap -1', 'strong weak'),
        ('--sort band_gap', 'weak strong layer trivial metal waiting killed'),
        ('--min-gap 1', 'trivial'),
        ('--max-spread 50', 'layer trivial'),
        ('--max-band-error 0.01', 'layer'),
        ('--sort direct_gap --descending', 'trivial layer strong weak metal waiting killed'),
    ],
)
def test_filters_and_order(cli, group, options, labels):
    assert [row['label'] for row in cli('list', '--group', group.label, *options.split())] == labels.split()


def test_the_table_has_the_errors_that_were_computed(cli, group):
    with_model, checked = (
        cli('list', '--group', group.label, '--elements', element, as_json=False).stdout for element in ('Te', 'B')
    )
    assert 'model error/eV' in with_model and '0.0021' in with_model and 'band error' not in with_model
    assert 'band error/eV' in checked and '0.0200' in checked and 'model error' not in checked


def test_the_number_of_sql_queries_does_not_grow_with_the_rows(group):
    few, many = (count_queries(lambda gap=gap: find_runs(group=group, min_gap=gap)) for gap in (1, 0))
    assert few == many


def test_a_node_from_a_later_release_is_not_misread(profile):
    node = SummaryData({'status': 'localized'})
    node.base.attributes.set('format_version', 99)
    with pytest.raises(InputError, match='upgrade'):
        node.get_dict()
