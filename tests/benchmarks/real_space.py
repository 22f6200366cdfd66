"""The functions of one crystal on grids: our job, beside wannier90.x on the UNK files of pw2wannier90.x.

verdi run tests/benchmarks/real_space.py -- STRUCTURE [options of `aiida-opfm launch`]

These are wall times, since UNK files cost the disk's. wannier90.x plots its default of two cells along each axis.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from aiida import orm

from aiida_opfm.analysis import export_run


def cost(command, folder):
    """Return the time of a program in seconds, and its peak memory in MB."""
    start = time.monotonic()
    _, status, usage = os.wait4(subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL).pid, 0)
    assert status == 0, command
    return time.monotonic() - start, usage.ru_maxrss / 1000


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    (folder / 'unk.yaml').write_text('pw2wannier90: {parameters: {INPUTPP: {write_unk: true}}}')
    options = '--no-unfold', '--no-model', '--real-space', '--keep-workdir', '--overrides', folder / 'unk.yaml'
    row = json.loads(
        subprocess.run(['aiida-opfm', 'launch', *sys.argv[1:], *options, '--json'], stdout=subprocess.PIPE).stdout
    )
    run = orm.load_node(row['pk'])
    ours = cost(['aiida-opfm-search'], run.outputs.real_space.creator.get_remote_workdir())

    [job] = [node for node in run.called_descendants if node.process_label == 'OverlapsCalculation']
    log = job.outputs.retrieved.base.repository.get_object_content('aiida.out')
    writing = float(re.search(r'write_unk.*CPU\s+([\d.]+)s WALL', log)[1])
    files = list(Path(job.get_remote_workdir()).glob('UNK*'))
    for path in files:
        (folder / path.name).symlink_to(path)
    export_run(run, folder)
    win = folder / 'wannier90.win'
    win.write_text(win.read_text().replace('num_iter = 2000', 'num_iter = 0\nwannier_plot = true'))
    theirs = cost(['wannier90.x', 'wannier90'], folder)
    assert len(list(folder.glob('*.xsf'))) == row['num_wann']

print(f'{row["formula"]}, run {run.pk}: {row["num_wann"]} functions on {row["mesh"]}')
print('our job: {:.1f} s, {:.0f} MB'.format(*ours))
print(f'pw2wannier90.x: {writing:.1f} s for {sum(map(os.path.getsize, files)) / 1e9:.1f} GB of UNK files')
print('wannier90.x: {:.1f} s, {:.0f} MB'.format(*theirs))
print(f'ratio: {(writing + theirs[0]) / ours[0]:.1f}')
for path in files:
    path.unlink()
