"""The pages in headless Chromium."""

import http.server
import re
import threading

import pytest
from aiida import orm
from aiida.manage import get_manager
from aiida.orm.entities import EntityTypes

from aiida_opfm.analysis import write_report
from aiida_opfm.core.keys import KEYS
from aiida_opfm.core.phase.classification import Phase
from aiida_opfm.data import SummaryData
from aiida_opfm.launch.builders import label_of
from tests.browser import Browser
from tests.records import store_run

HTML = '<img src=x onerror=alert(1)>"\'<script>alert(2)<!--&amp;{{ 7*7 }}$\\x$'


@pytest.fixture(scope='module')
def browser(tmp_path_factory):
    browser = Browser(tmp_path_factory.mktemp('chromium'))
    yield browser
    browser.close()


def figures_of(number):
    """Return a full summary. The gaps rise with the number, and every tenth run has failed."""
    if number % 10 == 9:
        return {'status': 'failed', 'message': f'cannot read {HTML}', 'warnings': []}
    phase = list(Phase)[number % 10].value
    figures = {name: 0.1234 for name, key in KEYS.items() if key.digits} | {'warnings': [HTML], 'phase_reason': HTML}
    figures |= {'status': 'localized', 'formula': f'Bi2Se{number + 2}', 'phase': phase, 'z2': [1, 0, 0, 0]}
    figures |= {'minimum_gap': 0.4 * number, 'gap_from': 'mesh' if number % 3 else 'dft', 'gap_kpoint': [0, 0, 0.5]}
    figures |= {
        'band_gap': 0.1 * number,
        'orbitals': 'shells:1',
        'num_orbitals': 144,
        'num_starts': 4,
        'num_agreed': 3,
        'bands': [1, 28],
    }
    figures['moments'] = [[0, 0, 4.5], [0, 0, -4.5]] if number % 10 == 5 else None
    nodes = [{'kpoint': [0, 0, 0.25 * sign], 'energy': 0.5, 'chirality': sign} for sign in (1, -1)]
    return figures | {'space_group': 166, 'mesh': [6, 6, 6], 'nodes': nodes if phase == 'gapless' else None}


def screen_of(count, label):
    """Store a group of runs in bulk. The first is named after a file with HTML in its name."""
    storage, common = get_manager().get_profile_storage(), {'user_id': orm.User.collection.get_default().pk}
    run = {'node_type': orm.WorkChainNode.class_node_type, 'process_type': 'aiida.workflows:opfm.wannierize'}
    run |= common | {'attributes': {'process_state': 'finished'}}
    runs = [run | {'label': f'crystal-{number}.cif' if number else f'{HTML}.cif'} for number in range(count)]
    summary = common | {'node_type': SummaryData.class_node_type}
    summaries = [summary | {'attributes': figures_of(number) | {'format_version': 1}} for number in range(count)]
    runs, summaries = (storage.bulk_insert(EntityTypes.NODE, rows, allow_defaults=True) for rows in (runs, summaries))
    pairs = zip(runs, summaries, strict=True)
    links = [{'input_id': one, 'output_id': other, 'label': 'summary', 'type': 'return'} for one, other in pairs]
    storage.bulk_insert(EntityTypes.LINK, links)
    group = orm.Group(label).store()
    storage.bulk_insert(EntityTypes.GROUP_NODE, [{'dbgroup_id': group.pk, 'dbnode_id': pk} for pk in runs])
    return group


@pytest.fixture(scope='module')
def screen(profile, tmp_path_factory):
    return write_report(screen_of(35, HTML), tmp_path_factory.mktemp('screen') / 'group.html')


def test_a_run_opens_wide_and_narrow_with_its_name_as_text(cli, profile, browser, tmp_path, monkeypatch):
    monkeypatch.setattr('aiida_opfm.analysis.report.surface.POINTS', (20, 20))
    monkeypatch.setattr('aiida_opfm.analysis.report.pictures._DPI', 30)
    run = orm.load_node(cli('model', 'kane-mele', '--mesh', 6, '--starts', 1)['pk'])
    run.label = label_of(tmp_path / f'{HTML}.cif')
    stored = orm.QueryBuilder().append(orm.Node).count()
    path = write_report(run, tmp_path / 'run.html')
    assert orm.QueryBuilder().append(orm.Node).count() == stored
    for width in (1280, 360):
        browser.open(path, width)
        browser.check()
    assert browser.texts('h1') == [f'{HTML}.cif']
    assert browser.texts('.sentence')[0].startswith('This model is a quantum spin Hall insulator, with Z₂ = 1')
    assert browser.texts('.missing') == []
    assert browser.evaluate('[document.images.length, document.scripts.length]') == [5, 0]


def test_a_group_opens_with_its_labels_and_messages_as_text(browser, screen):
    for width in (360, 1280):
        browser.open(screen, width)
        browser.check()
    assert browser.texts('h1') == [HTML]
    assert browser.evaluate('[document.images.length, document.scripts.length]') == [1, 1]
    assert f'{HTML}.cif' in browser.texts('#table .name')
    assert browser.texts('#failures h3') == ['Failed (3)', 'Undecided (3)']
    assert browser.texts('#failures dd')[:3] == [f'cannot read {HTML}'] * 3
    marked = [text.endswith('(mesh)') for text in browser.texts('#table .phase')]
    assert sum(marked) == sum(figures_of(number).get('gap_from') == 'mesh' for number in range(35))


def test_the_table_sorts_and_filters(browser, screen):
    def numbers():
        return [int(re.sub(r'\D', '', name)) if name.startswith('crystal') else 0 for name in browser.texts('.name')]

    browser.open(screen)
    with_gap = [number for number in range(35) if number % 10 != 9]
    for order in (with_gap, with_gap[::-1]):
        browser.click('[data-key=minimum_gap] button')
        assert numbers() == [*order, 9, 19, 29]
    for name, value, expected in (
        ('phase', 'strong', [32, 22, 12, 2]),
        ('band', '2', [32, 22]),
        ('band', '-1', [32, 22, 12, 2]),
        ('least', '4', [32, 22, 12]),
        ('most', '10', [22, 12]),
        ('words', 'bi2se14 (1;000)', [12]),
        ('status', 'failed', []),
    ):
        browser.enter(name, value)
        assert numbers() == expected
        assert browser.texts('#shown') == [f'{len(expected)} of 35 runs']
    browser.check()


def test_without_scripts_the_table_shows_and_leads_to_each_run_and_back(browser, screen):
    browser.open(screen, scripts=False)
    assert len(browser.texts('#table tbody tr')) == 35 and browser.texts('#filters, article') == []
    name = browser.texts('#table tr:has(+ [data-phase=metal]) .name')[:1]
    browser.click('#table tr:has(+ [data-phase=metal]) a')
    assert browser.texts('h1') == name and 'is gapless, with 2 nodes' in browser.texts('.sentence')[0]
    assert browser.texts('article td') == ['(0, 0, 0.25)', '0.5000', '+1', '(0, 0, -0.25)', '0.5000', '-1']
    assert orm.load_node(browser.texts('code')[0].removeprefix('aiida-opfm report ')).label == name[0]
    browser.click('article:target nav a')
    assert browser.texts('h1') == [HTML] and browser.texts('tr:target .name') == name


def test_a_thousand_runs_fit_in_a_few_megabytes(profile, browser, tmp_path):
    group = screen_of(1000, 'a thousand')
    try:
        path = write_report(group, tmp_path / 'group.html')
    finally:  # Other tests list all runs.
        pks = [run.pk for run in group.nodes]
        with get_manager().get_profile_storage().transaction():
            get_manager().get_profile_storage().delete_nodes_and_connections(pks)
    assert path.stat().st_size < 3e6
    browser.open(path)
    browser.click('[data-key=name] button')
    browser.enter('words', 'crystal-99')
    assert browser.texts('.name') == [f'crystal-{number}.cif' for number in (99, *range(990, 1000))]
    browser.check()


def test_the_policy_keeps_a_page_from_a_server_of_our_own(profile, browser, tmp_path):
    asked = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_error(404)

    guarded, bare = write_report(store_run('run', None, 'killed'), tmp_path / 'run.html'), tmp_path / 'bare.html'
    bare.write_text(guarded.read_text().replace('Content-Security-Policy', 'none'))
    with http.server.ThreadingHTTPServer(('127.0.0.1', 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        for path in (guarded, bare):
            browser.open(path)
            address = f'http://127.0.0.1:{server.server_port}/{path.name}'
            browser.evaluate(f'new Promise(done => Object.assign(new Image(), {{onerror: done, src: "{address}"}}))')
        server.shutdown()
    assert asked == ['/bare.html']
