"""The exported model in other programs. `OPFM_OTHER_PYTHON` names a Python that has WannierBerri and sisl."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import ase.io
import numpy as np
import pytest
from aiida import orm
from scipy import constants

from tests.support import STRUCTURES, bilayer, cheap, wannier90, wannier90_in_gauge, write_case

pytestmark = pytest.mark.slow
PAGE = Path(__file__).parents[2] / 'docs' / 'other-programs.md'
QUANTUM = constants.e**2 / constants.h
SYSTEM = "import numpy as np, wannierberri as wb\nsystem = wb.System_R.from_tb_dat(tb_file='one_tb.dat', berry=True)\n"


def value_of(expression, program, folder):
    script = f'{program}\nimport json\njson.dump(({expression}).tolist(), open("value.json", "w"))'
    python = os.environ.get('OPFM_OTHER_PYTHON', sys.executable)
    subprocess.run([python, '-c', script], cwd=folder, check=True)
    return np.array(json.loads((folder / 'value.json').read_text()))


def from_the_page(word):
    return next(block for block in re.findall(r'```python\n(.*?)```', PAGE.read_text(), re.S) if word in block)


@pytest.fixture(scope='module')
def layer(profile, cli, tmp_path_factory):
    folder = tmp_path_factory.mktemp('layer')
    case = write_case(folder, bilayer(), cheap([3, 3, 1], 10))
    result = cli('launch', *case, '--mesh', 6, 6, 1, '--unfold', '--starts', 1)
    cli('export', result['pk'], '--model', '--seedname', 'bi', '--out', folder)
    return orm.load_node(result['pk']).outputs.model.get_model(), folder


def test_sisl_has_our_bands(layer):
    model, folder = layer
    expected = model.hamiltonian.energies([[0.1, 0.2, 0]])[0]
    assert value_of('at_k', from_the_page('sisl'), folder) == pytest.approx(expected, abs=1e-5)


def test_the_spin_hall_conductivity_is_flat_across_the_gap(layer):
    model, folder = layer
    sheet = value_of('conductivity', from_the_page('SHC'), folder) * model.crystal.cell[2, 2] * 1e-10 / QUANTUM
    assert np.ptp(sheet) < 1e-6 and 0.2 < abs(sheet[0]) < 1


def test_a_chern_model_has_its_quantum(profile, cli, tmp_path):
    pk = cli('model', 'haldane', status=1)['pk']
    cli('export', pk, '--model', '--seedname', 'one', '--out', tmp_path)
    program = SYSTEM + (
        "tasks = {'ahc': wb.calculators.static.AHC(Efermi=np.array([0.0]))}\n"
        'result = wb.run(system, wb.Grid(system, NK=(60, 60, 1)), tasks, parallel=False)'
    )
    sheet = value_of("result.results['ahc'].data[0, 2] * system.real_lattice[2, 2] * 1e-10", program, tmp_path)
    assert sheet / QUANTUM == pytest.approx(-orm.load_node(pk).outputs.summary['chern'][0], abs=1e-3)


def test_the_optical_conductivity_is_that_of_postw90_in_the_same_gauge(profile, cli, tmp_path):
    case = write_case(tmp_path, ase.io.read(STRUCTURES.parent / 'crystals' / 'GaAs.vasp'), cheap([3, 3, 3], 14))
    pk = cli('launch', *case, '--mesh', 6, 6, 6, '--protocol', 'fast', '--unfold', '--starts', 1)['pk']
    cli('export', pk, '--model', '--seedname', 'one', '--out', tmp_path)
    node = orm.load_node(pk).outputs.model
    fermi = node.figures['fermi_energy']
    kubo = {'berry': True, 'berry_task': 'kubo', 'berry_kmesh': [12] * 3, 'fermi_energy': fermi}
    kubo |= {'kubo_freq_min': 1.0, 'kubo_freq_max': 6.0, 'kubo_freq_step': 0.25, 'kubo_eigval_max': 100.0}
    wannier90_in_gauge(node, tmp_path, kubo | {'kubo_adpt_smr': False, 'kubo_smr_fixed_en_width': 0.3})
    wannier90(tmp_path, 'theirs', program='postw90.x')
    program = SYSTEM + (
        'task = wb.calculators.dynamic.OpticalConductivity('
        f"Efermi=np.array([{fermi}]), omega=np.linspace(1, 6, 21), smr_fixed_width=0.3, smr_type='Gaussian')\n"
        "result = wb.run(system, wb.Grid(system, NKdiv=2, NKFFT=6), {'one': task}, parallel=False)"
    )
    ours = value_of("result.results['one'].data[0, :, 0, 0].real", program, tmp_path)
    theirs = 100 * np.loadtxt(tmp_path / 'theirs-kubo_S_xx.dat')[:, 1]  # From S/cm.
    assert abs(ours - theirs).max() < 0.05 * theirs.max()
