"""Check a run by spinor pw.x alone: a new SCF, the bands, and the parities that bands.x finds.

    python tests/benchmarks/spinors.py [--parities] TABLE.csv RUN...

It adds a line for each run, with energies in meV. The whole error is the model's η against those bands, at the points
that judged it, less a common shift. The gap is that at the run's `gap_kpoint`. pw.x must be on this machine.
"""

import argparse
import csv
import os
import re
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import spglib
from aiida import load_profile, orm
from aiida.engine import run_get_node

from aiida_opfm.calculations.crystal import add_hubbard, selected
from aiida_opfm.core.fit.accuracy import EDGE, model_error, reference_level
from aiida_opfm.core.lattice.mesh import invariant_points
from aiida_opfm.core.symmetry.crystals import for_spglib, magnetic_cell, without_moments
from aiida_opfm.core.symmetry.magnetism import is_magnet
from aiida_opfm.data.structures import reduced_kpoints, to_crystal, to_structure
from aiida_opfm.espresso import hubbard, magnetism, pw
from aiida_opfm.workflows.base import last_job

COLUMNS = ('crystal', 'whole_error', 'our_gap', 'spinor_gap', 'least_gap_at_invariant_points', 'odd_states', 'z4')


def centred(crystal):
    """Return the crystal with a centre of inversion at the origin, or None if it has none."""
    group = spglib.get_magnetic_symmetry(magnetic_cell(crystal), 1e-4, mag_symprec=0.02)
    for rotation, shift, reverses in zip(
        group['rotations'], group['translations'], group['time_reversals'], strict=True
    ):
        if np.trace(rotation) == -3 and not reverses:
            return replace(crystal, positions=crystal.positions - shift / 2 @ crystal.cell)
    return None


def finished(inputs):
    node = run_get_node(pw.work_chain(), inputs)[1]
    assert node.is_finished_ok, node.exit_message
    return last_job(node)


def spinor_scf(run, given, crystal):
    structure = to_structure(crystal, run.outputs.structure.kinds)
    if terms := hubbard.by_kind(dict(given.get('hubbard', {})), structure):
        structure = add_hubbard(structure, orm.Dict(terms), given['hubbard_projectors'])
    job = given['scf']['pw']
    pseudos = {pseudo.element: pseudo for pseudo in job['pseudos'].values()}
    job['pseudos'] = {kind.name: pseudos[kind.symbol] for kind in structure.kinds}
    inputs = pw.scf_inputs(given['scf'], structure, pw.mesh_of(given['scf'], structure))
    return finished(inputs | ({'pw': magnetism.with_starting_moments(inputs['pw'])} if is_magnet(crystal) else {}))


def symmetric_grid(scf, crystal):
    """Return FFT grids that are equal along the axes that a rotation mixes. bands.x stops on any others."""
    entries = np.abs(spglib.get_symmetry(for_spglib(without_moments(crystal)), 1e-4)['rotations']).sum(axis=0)
    mixed, system = np.linalg.matrix_power(entries + entries.T, 2) > 0, {}
    for suffix, key in (('', 'fft_grid'), ('s', 'smooth_fft_grid')):
        grid = (mixed * scf.outputs.output_parameters[key]).max(axis=1)
        system |= {f'nr{axis}{suffix}': int(size) for axis, size in enumerate(grid, 1)}
    return system


def bands(given, scf, count, kpoints, **system):
    """Return a run at the SCF's density. It keeps the operations with no translation, which bands.x can analyse."""
    nscf = pw.with_tight_threshold(given['nscf'])
    inputs = pw.fixed_density_inputs(nscf, scf, scf.outputs.remote_folder, 'bands', count, kpoints)
    inputs['pw']['parameters']['SYSTEM'] |= {'nosym': False, 'noinv': False, 'force_symmorphic': True} | system
    return finished(inputs)


def odd_states(job, occupied):
    """Return how many of the occupied states are odd, at each k-point of a job."""
    program = Path(job.inputs.code.filepath_executable).resolve().with_name('bands.x')
    namelist = "&bands prefix='aiida', outdir='out', lsym=.true. /\n"
    call = {'input': namelist, 'cwd': job.get_remote_workdir(), 'capture_output': True, 'text': True, 'check': True}
    output, counts = subprocess.run([program], env=os.environ | {'OMP_NUM_THREADS': '1'}, **call).stdout, []
    for block in output.split('xk=')[1:]:
        levels = {}
        for first, last, times, sign in re.findall(r'e\( *(\d+) - *(\d+)\).*--> *(\d*) *G_\d+([+-])', block):
            levels.setdefault((int(first), int(last)), []).extend([sign] * int(times or 1))
        sizes = {level: level[1] - level[0] + 1 for level in levels if level[1] <= occupied}
        if sum(sizes.values()) != occupied:  # A level straddles the gap, or has no label.
            return None
        counts.append(sum(size * levels[level].count('-') / len(levels[level]) for level, size in sizes.items()))
    return [round(count) for count in counts]


def whole_error(run, given, scf):
    model, arrays = run.outputs.model.get_model(), run.outputs.model.creator.inputs
    chosen, on_mesh = selected(arrays.selection), arrays.overlaps.get_array('energies')
    level = reference_level(on_mesh, chosen.filling - chosen.bands.start)
    kpoints = reduced_kpoints(arrays.reference, model.crystal.cell)[2::2]
    ours = model.hamiltonian.energies(kpoints)
    ours = ours[:, : (ours.min(axis=0) < level + EDGE + 0.5).sum()]
    job = bands(given, scf, chosen.num_semicore + ours.shape[1] + 2, kpoints)
    theirs = job.outputs.output_band.get_bands()[:, chosen.num_semicore :][:, : ours.shape[1]]
    return model_error(theirs - (theirs - ours)[ours < level + EDGE].mean(), ours, level).mean


def check(run, parities):
    given, summary = run.get_builder_restart()._inputs(prune=True), run.outputs.summary
    crystal = to_crystal(run.outputs.structure)
    symmetric = centred(crystal) if parities else None
    scf = spinor_scf(run, given, symmetric or crystal)
    occupied = round(scf.outputs.output_parameters['number_of_electrons'])

    def least_gap(job):
        return np.diff(job.outputs.output_band.get_bands())[:, occupied - 1].min()

    energies = {
        'our_gap': summary['minimum_gap'],
        'whole_error': whole_error(run, given, scf) if 'model' in run.outputs else None,
    }
    if summary['gap_kpoint']:
        energies['spinor_gap'] = least_gap(bands(given, scf, occupied + 4, np.array([summary['gap_kpoint']])))
    line = {'crystal': Path(run.label).stem}
    if symmetric:
        job = bands(given, scf, occupied + 4, invariant_points(crystal.extended), **symmetric_grid(scf, crystal))
        energies['least_gap_at_invariant_points'], odd = least_gap(job), odd_states(job, occupied)
        line |= {} if odd is None else {'odd_states': ' '.join(map(str, odd)), 'z4': f'{sum(odd) / 2 % 4:g}'}
    return line | {key: round(1000 * value, 1) for key, value in energies.items() if value is not None}


if __name__ == '__main__':
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('table', type=Path)
    parser.add_argument('runs', nargs='+')
    parser.add_argument('--parities', action='store_true', help='of a crystal with inversion')
    arguments = parser.parse_args()
    table = arguments.table
    load_profile()
    if not table.exists():
        table.write_text(','.join(COLUMNS) + '\n')
    for name in arguments.runs:
        found = check(orm.load_node(name), arguments.parities)
        with table.open('a', encoding='utf-8', newline='') as stream:
            csv.DictWriter(stream, COLUMNS, lineterminator='\n').writerow(found)
