"""Time the optimiser beside its alternatives, and print ratios.

    python tests/benchmarks/optimizer.py SEEDNAME [--finer SEEDNAME] [--lowest SPREAD] [--only NAME ...]

The folder of SEEDNAME must also hold `scdm.amn`: scdm.py makes such a folder from any crystal.
Both sides of each pair run on one thread, and the times are processor time, user and system, of this process or its
children. Only `threads` has more threads, and takes the wall time.
"""

import argparse
import os
import re
import select
import subprocess
import sys
import tempfile
import time
import timeit
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from aiida_opfm.core.numerics.lbfgs import minimize
from aiida_opfm.core.numerics.linalg import dagger, random_semiunitary
from aiida_opfm.core.opfm.givens import Sweeps
from aiida_opfm.core.opfm.lagrangian import Lagrangian
from aiida_opfm.core.opfm.orbitals import OrbitalSet, build_set
from aiida_opfm.core.opfm.search import search
from aiida_opfm.core.opfm.trial import TrialSpace, retract
from aiida_opfm.formats import read_seed
from aiida_opfm.formats.wannier90.mmn import read_mmn
from aiida_opfm.formats.wannier90.win import Win

SERIAL = {**os.environ, 'OMP_NUM_THREADS': '1', 'OPENBLAS_NUM_THREADS': '1'}
BIN = Path(sys.executable).parent


def processor_time():
    return time.process_time() + sum(os.times()[2:4])


def timed(function, clock=processor_time):
    start = clock()
    result = function()
    return clock() - start, result


def fastest(function, repeat=7):
    return min(timeit.repeat(function, timer=processor_time, number=1, repeat=repeat))


def show(title, first, second, unit='s'):
    print(f'{title}: {first:.4g} {unit} / {second:.4g} {unit} = {first / second:.2f}', flush=True)


def write_scdm(seedname, folder, settings):
    win = Win(Path(f'{seedname}.win').read_text()).edited(settings, [])
    Path(folder, 'run.win').write_text(win)
    Path(folder, 'run.mmn').symlink_to(Path(f'{seedname}.mmn').resolve())
    Path(folder, 'run.amn').symlink_to(seedname.with_name('scdm.amn').resolve())


def problem(arrays, orbitals=None):
    overlaps, projections = arrays
    orbitals = orbitals or build_set('cells:0,1', projections.centres, overlaps.mesh)
    lagrangian = Lagrangian(overlaps, TrialSpace(overlaps.mesh, projections, orbitals, np.complex64))
    start = random_semiunitary(np.random.default_rng(0), len(orbitals), overlaps.num_bands)
    return partial(lagrangian, lagrange=1.0), start


def finish(process):
    """Wait for a child, and return its processor time in seconds and its peak memory in GB."""
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9


def run_until(wout, target, title):
    """Return the processor time that wannier90.x takes, reading included, until its spread is down to the target.

    Its log is a terminal, so that each line comes at once. GFORTRAN_UNBUFFERED_ALL would also slow its reading.
    """
    reader, terminal = os.openpty()
    wout.symlink_to(os.ttyname(terminal))
    process, log, rows, first = subprocess.Popen(['wannier90.x', wout.stem], cwd=wout.parent, env=SERIAL), '', [], None
    child, running = psutil.Process(process.pid), True
    while running and not (rows and float(rows[-1][1]) <= target):
        running = child.status() != psutil.STATUS_ZOMBIE
        while select.select([reader], [], [], 0.01)[0]:
            log = log[-10_000:] + os.read(reader, 4096).decode()
            rows = re.findall(r'^ +(\d+) +\S+ +\S+ +(\S+) +\S+ +<-- CONV', log, re.M) or rows
        if rows and first is None:
            first = sum(child.cpu_times()[:2])
    child.kill()
    seconds, (iteration, spread) = finish(process)[0], rows[-1]
    os.close(reader)
    os.close(terminal)
    outcome = 'reached' if float(spread) <= target else 'NOT REACHED'
    print(f'{title}: {float(spread):.3f} at iteration {iteration}, {outcome}; {first:.1f} of {seconds:.1f} s to start')
    return seconds


def scdm(options, _):
    """Wannier90 from SCDM, over `optimize` and then Wannier90, each until it is within 0.1% of the lowest spread."""
    name, target, ours = options.seedname.name, 1.001 * options.lowest, {}
    with tempfile.TemporaryDirectory() as folder:
        env = {**SERIAL, 'AIIDA_PATH': folder, 'AIIDA_OPFM_THREADS': '1'}
        subprocess.run([BIN / 'verdi', 'presto'], env=env, check=True, capture_output=True)
        for flags in ([], ['--no-store']):
            title, out = ' '.join(['optimize', *flags]), Path(folder, f'out{len(flags)}')
            command = [BIN / 'aiida-opfm', 'optimize', options.seedname, '--out', out, *flags]
            ours[title], peak = finish(process := subprocess.Popen(command, env=env))
            assert process.returncode == 0
            print(f'{title}: {ours[title]:.1f} s, peak memory {peak:.2f} GB', flush=True)
        # Both write the same files.
        after = run_until(out / f'{name}.wout', target, 'wannier90.x from our gauge')
        write_scdm(options.seedname, folder, {'num_iter': options.iterations})
        theirs = run_until(Path(folder, 'run.wout'), target, 'wannier90.x from SCDM')
    for title, seconds in ours.items():
        show(f'wannier90.x from SCDM / {title} and wannier90.x', theirs, seconds + after)


def givens(_, arrays):
    """Fifty Givens sweeps, over L-BFGS until it has their Lagrangian, from the same start with the set {0,1}."""
    objective, start = problem(arrays)
    slow, swept = timed(lambda: Sweeps(arrays[0], objective.func.space, start, 1.0, False).minimize(0, 50))
    history = minimize(*problem(arrays), retract, tolerance=0, max_iterations=1000).history
    needed = next((number for number, value in enumerate(history) if value <= swept.value), len(history))
    quick, found = timed(lambda: minimize(*problem(arrays), retract, tolerance=0, max_iterations=needed))
    print(f'Lagrangian: Givens {swept.value:.3f}, L-BFGS {found.value:.3f} at iteration {len(found.history) - 1}')
    show('50 Givens sweeps / L-BFGS', slow, quick)


def products(_, arrays):
    """One value and gradient of the Lagrangian, over its matrix products on contiguous arrays and nothing else."""
    objective, start = problem(arrays)
    links, rows = objective.func.links.matrices, objective.func.space.rows(start)
    home = arrays[1].matrices.astype(np.complex64)
    wide = np.ascontiguousarray(dagger(home))
    square, oblong = np.empty_like(rows), np.empty_like(home)

    def bare():
        np.matmul(home, wide, out=square)
        for matrices in (*links, *links, rows, rows):
            np.matmul(rows, matrices, out=square)
        np.matmul(rows, home, out=oblong)

    show('value and gradient / bare products', fastest(lambda: objective(start)), fastest(bare))


def orbitals(_, arrays):
    """One value and gradient with the orbitals of eight cells, over that with one."""
    size, times = arrays[1].num_orbitals, []
    for cells in (np.indices((2, 2, 2)).reshape(3, -1).T, np.zeros((1, 3), dtype=int)):
        objective, start = problem(arrays, OrbitalSet('', np.tile(np.arange(size), len(cells)), cells.repeat(size, 0)))
        times.append(fastest(partial(objective, start), 20))
    show(f'{8 * size} orbitals / {size} orbitals', *times)


def threads(_, arrays):
    """The search on one thread, over that on two."""
    times = []
    for count in '12':
        os.environ['AIIDA_OPFM_THREADS'] = count
        times.append(timed(lambda: search(*arrays), time.perf_counter)[0])
    del os.environ['AIIDA_OPFM_THREADS']
    show('search on one thread / on two', *times)


def scaling(options, arrays):
    """The time and the memory of one iteration on the finer mesh, over those on this one."""
    if options.finer is None:
        return
    times, peaks, sizes = [], [], []
    for data in (read_seed(options.finer), arrays):
        tracemalloc.start()
        objective, start = problem(data)
        tracemalloc.reset_peak()
        objective(start)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
        times.append(fastest(partial(objective, start)))
        sizes.append(len(data[0].mesh))
    show('time of an iteration, {} / {} k-points'.format(*sizes), *times)
    show('memory of an iteration, {} / {} k-points'.format(*sizes), *peaks, unit='MB')


def reading(options, arrays):
    """Wannier90's own clock for reading the .mmn, over our time."""
    mesh = arrays[0].mesh
    ours = timed(lambda: read_mmn(Path(f'{options.seedname}.mmn'), mesh.cell, mesh.shape, mesh.kpoints))[0]
    with tempfile.TemporaryDirectory() as folder:
        write_scdm(options.seedname, folder, {'num_iter': 0, 'timing_level': 2, 'use_bloch_phases': True})
        subprocess.run(['wannier90.x', 'run'], cwd=folder, env=SERIAL, check=True)
        clocks = dict(re.findall(r'overlap: (\w+) +: +\d+ +([\d.]+)', Path(folder, 'run.wout').read_text()))
    show('wannier90.x reading the .mmn / ours', float(clocks['read']), ours)


def startup(*_):
    """The help of our command line, over that of verdi."""
    with tempfile.TemporaryDirectory() as folder:
        run = partial(subprocess.run, env={**SERIAL, 'AIIDA_PATH': folder}, check=True, capture_output=True)
        times = [fastest(partial(run, [BIN / name, '--help']), 5) for name in ('aiida-opfm', 'verdi')]
    show('aiida-opfm --help / verdi --help', *times)


# `scdm` comes first: a child process starts with the peak memory of its parent.
MEASURES = {one.__name__: one for one in (scdm, givens, products, orbitals, threads, scaling, reading, startup)}

if __name__ == '__main__':
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('seedname', type=Path)
    parser.add_argument('--finer', type=Path, help='the same bands on a finer mesh, for `scaling`')
    parser.add_argument('--lowest', type=float, help='the lowest spread known, which `scdm` needs')
    parser.add_argument('--iterations', type=int, default=2000, help='the most that Wannier90 gets from SCDM')
    parser.add_argument('--only', nargs='+', choices=MEASURES, default=MEASURES)
    options = parser.parse_args()
    if 'scdm' in options.only and options.lowest is None:
        parser.error('`scdm` needs --lowest')
    with threadpool_limits(1):
        arrays = None
        for name, measure in MEASURES.items():
            if name in options.only:
                arrays = arrays or (None if measure is scdm else read_seed(options.seedname))
                measure(options, arrays)
