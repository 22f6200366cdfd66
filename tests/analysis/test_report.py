"""What the pages say. `test_report_browser.py` opens them."""

import html
import logging
import re

import numpy as np
import pytest
from aiida import orm
from aiida.common import LinkType
from aiida.engine import run_get_node
from aiida.tools.archive import import_archive
from matplotlib.figure import Figure

from aiida_opfm.analysis import write_report
from aiida_opfm.analysis.plots.crystal import plot_crystal
from aiida_opfm.analysis.plots.gaps import PHASE_COLOURS, Gap, plot_gaps
from aiida_opfm.analysis.report import group as group_page
from aiida_opfm.analysis.report import run as run_page
from aiida_opfm.analysis.report import surface
from aiida_opfm.analysis.report.summaries import Summary
from aiida_opfm.calculations.method import remarks_node, summarize_run
from aiida_opfm.calculations.surface import compute_surface
from aiida_opfm.core import Crystal
from aiida_opfm.core.keys import KEYS
from aiida_opfm.core.phase.classification import Phase
from aiida_opfm.core.reasons import Reason
from aiida_opfm.core.verdict import Status, Verdict
from aiida_opfm.data import ModelData
from aiida_opfm.launch.screening import reject
from aiida_opfm.models import kane_mele
from tests.records import count_queries, store_run
from tests.support import ROOT, bilayer, copy_example

CRYSTAL = {'status': 'localized', 'formula': 'Bi2Se3', 'minimum_gap': 0.3, 'gap_from': 'model', 'z2': [1, 0, 0, 0]}
MIRROR = {'normal': [1, 1, 0], 'offset': 0.0, 'number': -2}
NODES = [{'kpoint': [0, 0, 0.25 * sign], 'energy': 0.5, 'chirality': sign} for sign in (1, -1)]
NO_FUNCTIONS = {'status': 'not_isolated', 'message': 'the bands touch', 'z2': None}


@pytest.fixture(autouse=True)
def small_pictures(monkeypatch):
    monkeypatch.setattr('aiida_opfm.analysis.report.pictures._DPI', 30)


def words(path):
    """Return the text of a page, after checking that no part of it has raised an exception."""
    text = ' '.join(html.unescape(re.sub(r'<[^>]*>', ' ', path.read_text().partition('<body>')[2])).split())
    assert not re.search(r'could not be made|\w+Error: |None(?!,)', text), text
    return text


def titles(path):
    return re.findall(r'<img [^>]* alt="([^"]*)"', path.read_text())


def group_of(label, runs):
    group = orm.Group(label).store()
    group.add_nodes(runs)
    return group


@pytest.mark.parametrize(
    ('figures', 'sentence', 'cautions'),
    [
        (
            {'phase': 'strong'},
            'Bi₂Se₃ is a strong topological insulator, with Z₂ = (1;000) and a least direct gap of 0.300 eV.',
            [],
        ),
        (
            {'phase': 'strong', 'gap_from': 'dft', 'minimum_gap': 0.0055, 'indirect_gap': -0.3},
            'a least direct gap of 5.5 meV.',
            ['Semimetal'],
        ),
        ({'phase': 'strong', 'gap_bound': None}, 'is a strong topological insulator', ['Not proven']),
        ({'phase': 'strong', 'band_gap': 0.236}, 'insulator, with Z₂ = (1;000) and a band gap of 0.236 eV.', []),
        (
            {'phase': 'strong', 'band_gap': -0.066, 'indirect_gap': 0.1},
            'Bi₂Se₃ is a semimetal whose bands overlap by 66.0 meV; those below the direct gap have the topology of a',
            ['Semimetal'],
        ),
        (
            NO_FUNCTIONS | {'phase': 'gapless', 'nodes': NODES, 'band_gap': -0.2},
            'is a semimetal whose bands overlap by 0.200 eV; it is gapless, with 2 nodes',
            [],
        ),
        (NO_FUNCTIONS | {'phase': 'metal', 'band_gap': -2.0}, 'Bi₂Se₃ is a metal.', []),
        (
            {'phase': 'crystalline', 'z2': [0, 0, 0, 0], 'mirror_chern': [MIRROR], 'z4': 0},
            'crystalline insulator, with Z₂ = (0;000), a mirror Chern number of ±2 and a least',
            [],
        ),
        (
            {'phase': 'qsh', 'z2': [1], 'gap_from': 'mesh', 'phase_reason': Reason.MESH_ALONE()},
            'On the mesh alone, Bi₂Se₃ is a quantum spin Hall insulator',
            ['Mesh alone'],
        ),
        (
            {'minimum_gap': None, 'gap_from': None, 'direct_gap': 0.4},
            'On the mesh alone, Bi₂Se₃ has Z₂ = (1;000) and a least direct gap of 0.400 eV.',
            ['Mesh alone', 'No phase'],
        ),
        (NO_FUNCTIONS | {'phase': 'metal', 'gap_from': 'mesh'}, 'On the mesh alone, Bi₂Se₃ is a metal.', []),
        (NO_FUNCTIONS | {'phase': 'gapless', 'nodes': NODES}, 'Bi₂Se₃ is gapless, with 2 nodes', []),
        (
            {'phase': 'undecided', 'z2': None, 'phase_reason': 'θ is 0.5π: use a finer mesh'},
            'The phase of Bi₂Se₃ is undecided.',
            ['Reason and cure'],
        ),
        ({'status': 'failed', 'message': 'x', 'phase': 'weak'}, 'is a weak topological insulator', ['Failure']),
        ({'status': 'failed', 'message': 'x', 'gap_from': None, 'z2': None}, 'no verdict: the run failed', ['Failure']),
        ({'status': None, 'state': 'waiting'}, 'no verdict yet', ['Under way']),
    ],
)
def test_the_verdict_and_what_limits_it(figures, sentence, cautions):
    row = dict.fromkeys((*KEYS, 'state')) | CRYSTAL | figures
    if row['gap_from'] is None:
        row['minimum_gap'] = None
    if row['gap_from'] in ('model', 'dft') and 'gap_bound' not in figures:
        row['gap_bound'] = row['minimum_gap'] / 2
    assert sentence in Summary(row).sentence
    assert [remark.heading for remark in Summary(row).remarks if remark.caution] == cautions
    assert ('mesh alone' in Summary(row).sentence) == Summary(row).marked_phase.endswith('(mesh)')


def test_every_phase_has_a_colour_and_a_sentence():
    for phase in Phase:
        summary = Summary(dict.fromkeys(KEYS) | CRYSTAL | {'phase': phase.value})
        assert phase.value in PHASE_COLOURS
        assert re.search(r'insulator|metal|gapless|undecided', summary.sentence)


def test_the_index_of_chosen_bands_is_not_given_as_the_crystals(profile, tmp_path):
    runs = []
    for bands in ([1, 10], [9, 10]):
        selection = orm.Dict({'bands': bands, 'spinors': True, 'num_occupied': 10})
        run = store_run(str(bands), None)
        summary = summarize_run(remarks_node(Verdict(Status.FAILED, 'stopped')), selection=selection)
        summary.base.links.add_incoming(run, LinkType.RETURN, 'summary')
        runs.append(run)
    assert ['Chosen bands' in words(write_report(run, tmp_path / 'run.html')) for run in runs] == [False, True]
    assert words(write_report(group_of('chosen bands', runs), tmp_path / 'group.html')).count('Chosen bands') == 1
    assert 'Z₂' not in Summary(dict.fromkeys(KEYS) | CRYSTAL | {'phase': 'trivial'}, occupied=False).sentence


def test_an_imported_run_of_the_release_has_its_methods_and_nothing_is_stored(cli, profile, tmp_path, monkeypatch):
    import_archive(ROOT / 'tests' / 'data' / 'format-1.aiida')
    [row] = cli('list', '--group', 'format-1', '--elements', 'Si')
    monkeypatch.chdir(tmp_path)
    stored = orm.QueryBuilder().append(orm.Node).count()
    [name] = cli('report', row['uuid'])['files']
    assert name == f'opfm-{row["pk"]}-report.html' and orm.QueryBuilder().append(orm.Node).count() == stored
    assert titles(tmp_path / name) == ['The crystal', 'The bands', 'The flow of the Wannier centres', 'The search']
    text = words(tmp_path / name)
    for phrase in (
        'On the mesh alone, Si₂ has a least direct gap of 2.551 eV.',
        'No picture of the surface spectrum: the run has no model',
        'Quantum ESPRESSO 6.7MaX [1, 2], with the functional PBE [3] and without spin-orbit coupling',
        'cutoffs of 10 Ry for the wavefunctions and 40 Ry',
        'whole 3×3×3 mesh, and their overlaps with pw2wannier90.x',
        'minimised with Wannier90 3.1.0',
        orm.load_node(row['pk']).inputs.scf.pw.pseudos.Si.md5,
    ):
        assert phrase in text
    assert 'disentanglement' not in text and 'López Sancho' not in text
    cited = {int(number) for mark in re.findall(r'\[([1-9][\d, ]*)\]', text) for number in mark.split(',')}
    assert cited == set(range(1, text.count('doi:') + 1))


def test_a_run_on_files_claims_no_dft_and_a_broken_picture_costs_nothing_else(cli, profile, tmp_path, monkeypatch):
    row = cli('optimize', copy_example('example01', tmp_path), '--out', tmp_path / 'out', '--starts', 1)
    monkeypatch.setattr(run_page, 'plot_crystal', lambda _: 1 / 0)
    monkeypatch.setattr('aiida_opfm.analysis.plots.run.plot_flow', lambda _: Figure())  # It is the slowest.
    path = write_report(orm.load_node(row['pk']), tmp_path / 'new' / 'run.html')
    text = path.read_text()
    assert 'No picture of the crystal: ZeroDivisionError' in text and 'could not be made' not in text
    assert 'The search' in titles(path)
    assert 'read from Wannier90 files' in text and 'own minimiser' in text and 'Giannozzi' not in text


def test_a_stored_spectrum_is_used_and_only_a_runs_page_computes_one(profile, monkeypatch):
    model, run, row = ModelData(kane_mele()).store(), orm.WorkChainNode(), dict.fromkeys(KEYS)
    run.base.links.add_incoming(model, LinkType.INPUT_WORK, 'model')
    run.store()
    compute_surface(model, orm.Dict({'points': [8, 8], 'slab': 2}))
    monkeypatch.setattr(surface, 'surface_spectrum', lambda *_, **__: 1 / 0)
    assert 'ZeroDivisionError' in surface.surface_picture(run, row).reason
    assert 'none is stored' in surface.surface_picture(run, row, compute=False).reason
    assert 'a metal' in surface.surface_picture(run, row | {'phase': 'metal'}).reason
    monkeypatch.setattr(surface, 'MAX_ORBITALS', 3)
    assert '4 orbitals take long' in surface.surface_picture(run, row).reason
    stored = compute_surface(model, orm.Dict({'points': [8, 8]}))
    assert f'edge of the half-infinite model, from node {stored.pk}' in surface.surface_picture(run, row).caption


def test_runs_without_results(profile, tmp_path):
    def rejected(structure):
        remarks = remarks_node(Verdict(Status.FAILED, 'there is no pseudopotential for Bi'))
        return run_get_node(reject, facts=remarks, structure=structure)[1]

    for run, phrase, pictures in (
        (store_run('a', None, 'killed'), 'There is no verdict: the run was killed.', []),
        (store_run('b', None, 'waiting'), 'There is no verdict yet', []),
        (rejected(None), 'there is no pseudopotential for Bi', []),
        (rejected(orm.StructureData(ase=bilayer())), 'a layer', ['The crystal']),
    ):
        path = write_report(run, tmp_path / 'run.html')
        assert phrase in words(path) and 'Papers to cite' not in words(path)
        assert titles(path) == pictures


def test_a_group_takes_as_many_queries_whatever_its_size(profile, tmp_path, monkeypatch):
    monkeypatch.setattr(group_page, 'MAX_RUNS', 0)
    runs = [store_run('run', {'status': 'failed', 'message': 'broken', 'num_wann': 2}) for _ in range(5)]
    groups = [group_of(f'{count} failures', runs[:count]) for count in (1, 5)]
    few, many = (count_queries(lambda one=one: write_report(one, tmp_path / 'group.html')) for one in groups)
    assert few == many
    assert 'No picture of the gaps by phase: no run has come as far as a gap' in words(tmp_path / 'group.html')


def test_the_pictures_of_a_group_end_at_the_limit(profile, tmp_path, monkeypatch, caplog):
    import_archive(ROOT / 'tests' / 'data' / 'format-1.aiida')
    monkeypatch.setattr(group_page, 'MAX_BYTES', 1)
    with caplog.at_level(logging.INFO, 'aiida_opfm'):
        path = write_report(orm.load_group('format-1'), tmp_path / 'group.html')
    assert titles(path) == ['The gaps by phase', 'The bands']
    assert words(path).count('no more time or room') == 2
    assert 'picture 1 of 6' in caplog.text and 'last 5 pictures are left out' in caplog.text


def test_bad_input(cli, profile, tmp_path):
    run, empty = store_run('run', None, 'killed'), group_of('no runs', [orm.Int(1).store()])
    (tmp_path / 'file').touch()
    for arguments, message in (
        ((), 'give either one run'),
        ((run.pk, '--group', empty.label), 'give either one run'),
        ((10**8,), 'there is no run'),
        ((empty.nodes[0].pk,), 'is no run of aiida-opfm'),
        (('--group', 'absent'), 'there is no group'),
        (('--group', empty.label, '--out', tmp_path / 'group.html'), 'holds no runs'),
        ((run.pk, '--out', tmp_path), 'cannot write to'),
        ((run.pk, '--out', tmp_path / 'file' / 'run.html'), 'cannot write to'),
    ):
        assert message in cli('report', *arguments, status=2)['message']
    assert [path.name for path in tmp_path.iterdir()] == ['file']


def test_a_label_cannot_lead_the_file_out_of_its_folder(cli, profile, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    group = group_of('../<b>screen</b>', [store_run('run', None, 'killed')])
    assert cli('report', '--group', group.label) == {'files': ['opfm-..-b-screen-b-report.html']}


def test_a_layer_across_the_boundary_of_its_cell_is_drawn_in_one_piece():
    atoms = bilayer()
    atoms.translate([0, 0, 5])
    atoms.wrap()
    side = plot_crystal(Crystal(atoms.cell[:], tuple(atoms.symbols), atoms.positions)).axes[1]
    bonds, balls = side.collections[:2]
    assert np.ptp(balls.get_offsets()[:, 1]) == pytest.approx(1.73)
    assert [abs(ends[0, 1] - ends[1, 1]) for ends in bonds.get_segments()[:3]] == pytest.approx([1.73] * 3)


def test_the_band_gap_is_drawn_beside_the_direct_one():
    _, band, direct = plot_gaps([Gap('Si', 'trivial', 2.5, False, 0.5)]).axes[0].collections
    assert (band.get_offsets()[0, 0], direct.get_offsets()[0, 0]) == (0.5, 2.5)


def test_a_closed_gap_stays_on_the_plot_and_one_from_the_mesh_is_an_open_circle():
    axes = plot_gaps([Gap('$\\x$', 'gapless', 0.0, False), Gap('b', 'strong', 0.3, True)]).axes[0]
    axes.figure.draw_without_rendering()
    strong, gapless = axes.collections[2::3]
    assert axes.get_xlim()[0] < gapless.get_offsets()[0, 0] < strong.get_offsets()[0, 0] == 0.3
    assert strong.get_facecolor().min() == 1 > gapless.get_facecolor().min()
