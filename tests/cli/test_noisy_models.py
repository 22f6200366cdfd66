"""What the command line offers for a model with noise."""

import json
import shutil
from pathlib import Path

import numpy as np

from aiida_opfm.core.gap import proof
from tests.support import ROOT, bands_in_pythtb

MODELS = ROOT / 'tests' / 'data' / 'models'
QUICK = ('--mesh', 6, '--starts', 1)


def test_the_symmetrised_export_has_its_degeneracies_in_pythtb_and_serves_the_old_wt_in(cli, profile, tmp_path):
    run = cli('model', MODELS / 'noisy-mirror' / 'wt.in', *QUICK)
    assert run['phase'] == 'crystalline' and 0 < run['gap_bound'] <= run['minimum_gap']
    splittings = {}
    for name, flags in (('given', ()), ('symmetric', ['--symmetrized'])):
        cli('export', run['pk'], '--model', *flags, '--out', tmp_path / name, '--seedname', 'm')
        energies = bands_in_pythtb(tmp_path / name, 'm', np.array([[0.13, 0.29, 0]]))[0]
        splittings[name] = abs(energies[::2] - energies[1::2]).max()
    assert splittings['symmetric'] < 1e-8 < 1e-3 < splittings['given']

    shutil.copy(MODELS / 'noisy-mirror' / 'wt.in', tmp_path / 'symmetric')
    again = cli('model', tmp_path / 'symmetric' / 'wt.in', *QUICK, '--no-store')
    assert again['phase'] == 'crystalline' and again['symmetry_error'] < 1e-7 < 1e-3 < run['symmetry_error']
    assert 'add --model' in cli('export', run['pk'], '--symmetrized', '--out', tmp_path, status=2)['message']


def test_the_users_word_on_time_reversal_is_stored_with_the_model(cli, profile):
    run = cli('model', MODELS / 'noisy-mirror' / 'wt.in', *QUICK, '--no-time-reversal')
    assert run['z2'] is None
    assert cli('model', run['pk'], *QUICK, '--no-store')['z2'] is None
    assert cli('model', run['pk'], *QUICK, '--no-store', '--time-reversal')['z2'] == [0]


def test_a_surface_takes_the_nodes_of_the_symmetrised_form(cli, tmp_path):
    def nodes(*flags):
        options = '--points', 6, 6, '--no-cut', '--no-store', '--out', tmp_path / str(len(flags))
        arrays = np.load(cli('surface', MODELS / 'noisy-dirac' / 'wt.in', *options, *flags)['files'][-1])
        return arrays['nodes'], json.loads(str(arrays['attributes']))['warnings']

    assert nodes()[0][:, 2].tolist() == [0, 0]
    assert 'this is the spectrum of the symmetrised model' in nodes('--time-reversal')[1]


def test_a_gap_that_is_not_proven_is_marked_wherever_the_phase_is_shown(cli, profile, monkeypatch, tmp_path):
    monkeypatch.setattr(proof, '_BOXES', 0)
    monkeypatch.setattr('aiida_opfm.analysis.report.surface.POINTS', (6, 6))
    monkeypatch.setattr('aiida_opfm.analysis.report.pictures._DPI', 30)
    run = cli('model', 'kane-mele', *QUICK)
    assert (run['phase'], run['gap_bound']) == ('qsh', None) and 'not proven' in run['phase_reason']
    assert 'not proven' in cli('show', run['pk'], as_json=False).stdout
    [line] = [line for line in cli('list', as_json=False).stdout.splitlines() if line.split()[0] == str(run['pk'])]
    assert 'qsh (unproven)' in line
    [report] = cli('report', run['pk'], '--out', tmp_path / 'report.html')['files']
    assert 'Not proven' in Path(report).read_text(encoding='utf-8')
