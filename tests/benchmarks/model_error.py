"""The error of a run's exported model, loaded in PythTB, at random k-points that the run has never seen.

verdi run tests/benchmarks/model_error.py PK [POINTS]

It needs PythTB 2, and the run's remote folders. The error is computed here, and not by the package.
"""

import sys
import tempfile

import numpy as np
import pythtb
from aiida import orm
from aiida.engine import run
from aiida_quantumespresso.workflows.pw.base import PwBaseWorkChain

from aiida_opfm.analysis import export_run
from aiida_opfm.espresso import pw

node, count = orm.load_node(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 24
model, figures = node.outputs.model.get_model(), node.outputs.model.figures
kpoints = np.random.default_rng(2718).random((count, 3)) * model.crystal.pbc

earlier = node.outputs.model.creator.inputs.reference.creator
given = {'pw': {'code': earlier.inputs.code, 'parameters': orm.Dict({'ELECTRONS': {'diago_thr_init': 1e-8}})}}
given['pw']['metadata'] = {'options': {'resources': earlier.get_option('resources')}}
bands, points = earlier.inputs.parameters['SYSTEM']['nbnd'], pw.in_cell_of(earlier, kpoints, model.crystal)
inputs = pw.fixed_density_inputs(given, earlier, earlier.inputs.parent_folder, 'bands', bands, points)
computed = run(PwBaseWorkChain, inputs)['output_band'].get_bands()[:, figures['first_band'] - 1 :]

with tempfile.TemporaryDirectory() as folder:
    export_run(node, folder, 'model', model=True)
    energies = pythtb.W90(folder, 'model').model().solve_ham(kpoints)
size = min(computed.shape[1], energies.shape[1])
computed, energies = computed[:, :size], energies[:, :size]

on_mesh = node.outputs.model.creator.inputs.overlaps.get_array('energies')
edge = on_mesh[on_mesh >= figures['fermi_energy']].min() + 1
weights = np.sqrt(np.prod([(1 - np.tanh((one - edge) / 0.2)) / 2 for one in (computed, energies)], axis=0))
eta, largest = (
    np.sqrt(np.average((computed - energies) ** 2, weights=weights)),
    (weights * abs(computed - energies)).max(),
)
print(
    f'{node.label}, mesh {figures["mesh"]}, {figures["model_orbitals"]} orbitals: η = {1000 * eta:.1f} meV, '
    f'η_max = {1000 * largest:.0f} meV on {count} points; the run reports {1000 * figures["model_error"]:.1f} meV'
)
