"""The processor time of a run's gap, invariants and θ, beside that of its DFT: verdi run tests/benchmarks/phase.py PK.

The DFT is what pw.x itself reports for the run's SCF and NSCF. The run should have been made on this machine.
"""

import re
import sys
import time

from aiida import orm

from aiida_opfm.core.gap.search import find_gap
from aiida_opfm.core.topology.of_model import model_invariants
from aiida_opfm.core.topology.theta.of_model import model_theta

SECONDS = {'d': 86400, 'h': 3600, 'm': 60, 's': 1}


def timed(name, function, *arguments):
    start = time.process_time()
    result = function(*arguments)
    ours[name] = time.process_time() - start
    return result


run, ours, dft = orm.load_node(int(sys.argv[1])), {}, 0.0
model = run.outputs.model.get_model()
search = timed('gap', find_gap, model)
z2 = timed('invariants', model_invariants, model, search.kpoints, search.valleys[0].gap).topology.z2
theta = timed('θ', model_theta, model, search.kpoints)

for job in run.called_descendants:
    if job.process_label == 'PwCalculation' and job.inputs.parameters['CONTROL']['calculation'] != 'bands':
        line = re.findall(r'PWSCF\s+:(.*)CPU', job.outputs.retrieved.base.repository.get_object_content('aiida.out'))[
            -1
        ]
        dft += sum(float(value) * SECONDS[unit] for value, unit in re.findall(r'([\d.]+)([dhms])', line))

print(f'gap {search.valleys[0].gap:.4f} eV, Z₂ {z2}, θ {theta.over_pi:.4f}π')
print(*(f'{name} {seconds:.1f} s' for name, seconds in ours.items()), f'DFT {dft:.1f} s', sep=', ')
print(f'together / DFT: {sum(ours.values()) / dft:.2f}')
