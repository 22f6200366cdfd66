"""The processor time of a run's gap, invariants and θ, beside that of its DFT: verdi run tests/benchmarks/phase.py PK.

The proof of the gap is timed with the crystal's symmetry, and with none. The DFT is what pw.x itself reports for
the run's SCF and NSCF. The run should have been made on this machine.
"""

import re
import sys
import time

from aiida import orm

from aiida_opfm.core.gap.proof import prove_gap
from aiida_opfm.core.gap.search import find_gap
from aiida_opfm.core.model.symmetrization import find_symmetry
from aiida_opfm.core.topology.of_model import model_invariants
from aiida_opfm.core.topology.theta.of_model import model_theta

SECONDS = {'d': 86400, 'h': 3600, 'm': 60, 's': 1}


def timed(name, function, *arguments):
    start = time.process_time()
    result = function(*arguments)
    ours[name] = time.process_time() - start
    return result


run, ours, dft = orm.load_node(int(sys.argv[1])), {}, {'scf': 0.0, 'nscf': 0.0}
model = run.outputs.model.get_model()
search = timed('gap', find_gap, model)
symmetry = timed('symmetry', find_symmetry, model, search.kpoints, search.valleys[0].gap)
proof = timed('proof', prove_gap, model, search, symmetry.rotations, symmetry.error)
whole = timed('whole zone', prove_gap, model, search)
whole_seconds = ours.pop('whole zone')
z2 = timed('invariants', model_invariants, symmetry).topology.z2
theta = timed('θ', model_theta, model, search.kpoints)

for job in run.called_descendants:
    if job.process_label == 'PwCalculation' and (kind := job.inputs.parameters['CONTROL']['calculation']) in dft:
        log = job.outputs.retrieved.base.repository.get_object_content('aiida.out')
        line = re.findall(r'PWSCF\s+:(.*)CPU', log)[-1]
        dft[kind] += sum(float(value) * SECONDS[unit] for value, unit in re.findall(r'([\d.]+)([dhms])', line))

print(f'gap {search.valleys[0].gap:.4f} eV, Z₂ {z2}, θ {theta.over_pi:.4f}π')
print(f'proven {proof.bound} eV in {proof.boxes} boxes')
print(f'with no symmetry: {whole.bound} eV in {whole.boxes} boxes and {whole_seconds:.1f} s')
print(*(f'{name} {seconds:.1f} s' for name, seconds in (ours | dft).items()), sep=', ')
print(f'proof / SCF: {ours["proof"] / dft["scf"]:.2f}, together / DFT: {sum(ours.values()) / sum(dft.values()):.2f}')
