"""Time our disentanglement beside that of wannier90.x, to the same Ω_I, and print the ratio.

    python tests/benchmarks/disentanglement.py SEEDNAME [--within SHARE]

SEEDNAME is an uncompressed entangled set. Both sides have its windows, its projections and one thread. Times are
processor time, less that for reading the files. wannier90.x runs until it ends, or its Ω_I is within SHARE of ours.
"""

import argparse
import os
import re
import subprocess
import tempfile
import time
from pathlib import Path

import psutil
from threadpoolctl import threadpool_limits

from aiida_opfm.core.wannier.disentangle import disentangle
from aiida_opfm.formats.wannier90.seed import read_entangled
from aiida_opfm.formats.wannier90.win import Win

SERIAL = {**os.environ, 'OMP_NUM_THREADS': '1', 'OPENBLAS_NUM_THREADS': '1', 'GFORTRAN_UNBUFFERED_ALL': '1'}


def ours(bands, **limits):
    """Return the seconds that our iteration takes, and its Ω_I at each step."""
    start = time.process_time()
    trial = bands.projections.matrices[..., : bands.num_wann]
    with threadpool_limits(1):
        history = disentangle(bands.overlaps, trial, bands.windows, **limits).history
    return time.process_time() - start, history


def theirs(seedname, target):
    """Return the seconds that wannier90.x takes to reach ``target`` or to end, and its Ω_I after each iteration."""
    with tempfile.TemporaryDirectory() as folder:
        win = Win(Path(f'{seedname}.win').read_text())
        Path(folder, 'run.win').write_text(win.edited({'num_iter': 0, 'length_unit': 'ang'}, []))
        for suffix in ('.mmn', '.amn', '.eig'):
            Path(folder, f'run{suffix}').symlink_to(Path(f'{seedname}{suffix}').resolve())
        Path(folder, 'run.wout').touch()
        process = psutil.Popen(['wannier90.x', 'run'], cwd=folder, env=SERIAL, stdout=subprocess.DEVNULL)
        start, end, history = None, None, []
        try:
            while process.poll() is None and not (history and history[-1] <= target):
                time.sleep(0.05)
                log, used = Path(folder, 'run.wout').read_text(), sum(process.cpu_times()[:2])
                if start is None and 'Energy  Windows' in log:
                    start = used
                rows = re.findall(r'^ +\d+ +\S+ +(\S+) +\S+ +\S+ +<-- DIS', log, re.M)
                if len(rows) > len(history):
                    end, history = used, [float(row) for row in rows]
        finally:
            if process.poll() is None:
                process.kill()
                process.wait()
        if not history:
            raise SystemExit('wannier90.x did not disentangle:\n' + Path(folder, 'run.wout').read_text()[-500:])
    return end - start, history


if __name__ == '__main__':
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('seedname', type=Path)
    parser.add_argument('--within', type=float, default=1e-5, metavar='SHARE', help='with 0, it runs to its end')
    options = parser.parse_args()
    bands = read_entangled(options.seedname)
    whole, history = ours(bands)
    print(f'ours, converged: Ω_I = {history[-1]:.6f} Å² after {len(history) - 1} iterations, {whole:.2f} s', flush=True)
    slow, reached = theirs(options.seedname, history[-1] * (1 + options.within) if options.within else 0)
    print(f'wannier90.x: Ω_I = {reached[-1]:.6f} Å² after {len(reached)} iterations, {slow:.2f} s')
    steps = next((step for step, value in enumerate(history) if value <= reached[-1] * (1 + 1e-7)), None)
    if steps is None:
        raise SystemExit("we do not reach Wannier90's Ω_I")
    quick = ours(bands, max_iterations=steps)[0]
    print(f'ours, to the same: {steps} iterations, {quick:.2f} s')
    print(f'wannier90.x / ours: {slow / quick:.1f} to the same Ω_I, {slow / whole:.1f} to our convergence')
