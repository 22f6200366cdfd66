"""The Chern number of a layer from Z2Pack, which drives pw.x on the density of a run with spinors.

    python tests/benchmarks/chern.py RUN FOLDER [POINTS]

The run must still have its remote folders, on this machine, and its vacuum along the third vector. Z2Pack keeps
its lines in FOLDER, and goes on from them. Each has POINTS k-points, by default 10.
"""

import re
import shlex
import sys
from pathlib import Path

import z2pack
from aiida import load_profile, orm

from aiida_opfm.data.structures import to_crystal

load_profile()
run, folder, points = orm.load_node(sys.argv[1]), Path(sys.argv[2]).resolve(), int((*sys.argv[3:], 10)[0])
nscf = run.outputs.overlaps.creator.inputs.overlaps.creator.inputs.parent_folder.creator
crystal, occupied = to_crystal(nscf.inputs.structure), round(nscf.outputs.output_parameters['number_of_electrons'])
remote, density = Path(nscf.get_remote_workdir()), Path(nscf.inputs.parent_folder.get_remote_path(), 'out/aiida.save')


def rows(array):
    return '\n'.join(' '.join(f'{value:.10f}' for value in row) for row in array)


text = re.sub(r'K_POINTS automatic\n.*\n', '', nscf.base.repository.get_object_content('aiida.in'))
text = re.sub(r'nbnd = \d+', f'nbnd = {occupied + 2}', text.replace("'nscf'", "'bands'"))
atoms = '\n'.join(f'{symbol} {rows([place])}' for symbol, place in zip(crystal.symbols, crystal.positions, strict=True))
files = {
    'pw.in': text.replace('./pseudo/', str(remote / 'pseudo')),
    'overlaps.in': "&inputpp prefix='aiida', outdir='out', seedname='line', write_amn=.false. /\n",
    'line.win': (
        f'num_wann = {occupied}\nnum_bands = {occupied}\nspinors = true\n'
        f'exclude_bands = {occupied + 1}-{occupied + 2}\n'
        f'begin unit_cell_cart\n{rows(crystal.cell)}\nend unit_cell_cart\nbegin atoms_cart\n{atoms}\nend atoms_cart\n'
    ),
}
folder.mkdir(exist_ok=True)
for name, content in files.items():
    (folder / name).write_text(content)
without_states = ' '.join(shlex.quote(str(path)) for path in density.iterdir() if not path.name.startswith('wfc'))
system = z2pack.fp.System(
    input_files=[folder / name for name in files],
    kpt_fct=[z2pack.fp.kpoint.qe_explicit, z2pack.fp.kpoint.wannier90_full],
    kpt_path=['pw.in', 'line.win'],
    command=(
        f'mkdir -p out/aiida.save && cp {without_states} out/aiida.save && wannier90.x -pp line'
        ' && pw.x -in pw.in > pw.out && pw2wannier90.x -in overlaps.in > overlaps.out'
    ),
    build_folder=folder / 'build',
    mmn_path='line.mmn',
    num_wcc=occupied,
)
result = z2pack.surface.run(
    system=system,
    surface=lambda s, t: [t, s, 0],
    num_lines=9,
    iterator=[points],
    pos_tol=None,
    gap_tol=None,
    move_tol=0.5,
    min_neighbour_dist=0.015,
    save_file=str(folder / 'lines.json'),
    load=True,
)
steps = [(after - before + 0.5) % 1 - 0.5 for before, after in zip(result.pol, result.pol[1:], strict=False)]
print(f'Z2Pack: {z2pack.invariant.chern(result):.3f}, from {len(result.pol)} lines')
print('The run:', run.outputs.summary['chern'])
print(f'The sum of the centres moves by at most {max(map(abs, steps)):.2f} from one line to the next.')
