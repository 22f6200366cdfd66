"""Wannier90's final spread from SCDM beside ours, for runs with --no-unfold --no-model that still have their folders.

verdi run tests/benchmarks/scdm.py RUN [RUN ...]

For each run it leaves a folder `scdm-PK` with the files that optimizer.py takes, under the seedname `seed`.
"""

import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from aiida import orm

from aiida_opfm.core.numerics.linalg import polar
from aiida_opfm.core.wannier.spread import spread
from aiida_opfm.formats.wannier90.amn import read_amn, write_amn
from aiida_opfm.formats.wannier90.win import Win, minimisation_settings
from aiida_opfm.formats.wannier90.wout import parse_wout

for name in sys.argv[1:]:
    run = orm.load_node(int(name) if name.isdigit() else name)
    job, summary = run.outputs.overlaps.creator, run.outputs.summary
    win = Win(job.inputs.nnkp_file.creator.base.repository.get_object_content('aiida.win'))
    with tempfile.TemporaryDirectory() as folder:
        call = partial(subprocess.run, text=True, cwd=folder, check=True, capture_output=True)
        Path(folder, 'aiida.win').write_text(win.edited({'auto_projections': True}, []))
        call(['wannier90.x', '-pp', 'aiida'])
        outdir = job.inputs.parent_folder.get_remote_path()
        namelist = f"&inputpp outdir='{outdir}/out', prefix='aiida', seedname='aiida', write_mmn=F, scdm_proj=T /\n"
        call('pw2wannier90.x', input=namelist)
        Path(folder, 'aiida.mmn').symlink_to(Path(job.get_remote_workdir(), 'aiida.mmn'))
        (kept := Path(f'scdm-{run.pk}')).mkdir()
        shutil.copy(Path(folder, 'aiida.amn'), kept / 'scdm.amn')
        shutil.copy(Path(folder, 'aiida.mmn'), kept / 'seed.mmn')
        (kept / 'seed.win').write_text(win.edited({}, []))
        write_amn(kept / 'seed.amn', run.outputs.projections.get_projections().matrices)

        # SCDM gets our thresholds, and the better of two runs: with our fixed guiding centres, and with moving ones.
        overlaps = run.outputs.overlaps.get_overlaps()
        gauge = polar(read_amn(Path(folder, 'aiida.amn'), len(overlaps.mesh), overlaps.num_bands))
        centres = spread(overlaps, gauge, overlaps.crystal.positions.mean(axis=0)).centres
        settings = minimisation_settings(centres, overlaps.spinors, overlaps.mesh)
        logs = []
        for guides in ({}, {'num_guide_cycles': 1}):
            Path(folder, 'aiida.win').write_text(win.edited(settings | guides, []))
            call(['wannier90.x', 'aiida'])
            logs.append(parse_wout(Path(folder, 'aiida.wout').read_text()))
    theirs = min(logs, key=lambda log: (round(log['omega_final'], 2), log['iterations']))
    for name, log in (('SCDM', theirs), ('OPFM', run.outputs.output_parameters)):
        spreads = f'{log["omega_0"]:.3f} to {log["omega_final"]:.3f} Å² in {log["iterations"]} iterations'
        print(f'{summary["formula"]} {summary["mesh"]} from {name}: {spreads}')
