"""A surface spectrum of 200 × 200 points, against the iteration of López Sancho taken point by point.

    python -m tests.benchmarks.surface SOURCE [COLUMNS]

SOURCE is what `aiida-opfm surface` takes. Ours is timed in full, with the choice of the plane and the path. The
iteration is timed on every 7th energy of COLUMNS k-points (12), and scaled up. It has the same layers, points and
broadening. It gets the thinnest principal layer and the loosest tolerance with which its largest error is no more than
ours, both against the converged iteration on all hoppings. All times are CPU times on one thread.
"""

import itertools
import sys
import time

import click
import numpy as np
from threadpoolctl import threadpool_limits

from aiida_opfm.cli.models import load_model
from aiida_opfm.core.surfaces.bonds import Bonds
from aiida_opfm.core.surfaces.cleavage import terminations
from aiida_opfm.core.surfaces.layers import Stack
from aiida_opfm.core.surfaces.spectrum import surface_spectrum
from tests.surfaces import lopez_sancho


def timed(samples, depth, reach, tolerance, allowed):
    """Return the iteration's time and errors on the samples, or ``None`` once an error is above the allowed one."""
    start, errors = time.process_time(), []
    for blocks, z, exact in samples:
        errors.append(abs(lopez_sancho(blocks[: reach + 1], z, depth, tolerance) / exact - 1))
        if errors[-1].max() > allowed:
            return None
    return time.process_time() - start, np.hstack(errors)


def compare(model, columns):
    start = time.process_time()
    found = surface_spectrum(model, cuts=[])
    ours = time.process_time() - start
    surface, weights, kpoints = found.surface, found.half_infinite.weights, found.path.at(found.distances)
    layers = terminations(Bonds.of(model, None), surface.plane)[0].layers
    stack = Stack.of(model, surface.plane, layers, None, surface.depth)
    z = found.half_infinite.energies + found.fermi_energy + 1j * found.broadening
    samples, errors = [], []
    for number, index in enumerate(np.linspace(0, len(kpoints), columns, endpoint=False).astype(int)):
        blocks, rows = stack.at(kpoints[index]), slice(number % 7, None, 7)
        exact = lopez_sancho(blocks, z[rows], surface.depth, tolerance=1e-10)
        samples.append((blocks, z[rows], exact))
        errors.append(abs(weights[:, index, rows] / exact - 1))
    errors = np.hstack(errors)
    for reach, tolerance in itertools.product(range(1, len(stack.hoppings)), 10.0 ** -np.arange(1, 11)):
        if plain := timed(samples, surface.depth, reach, tolerance, errors.max()):
            break
    theirs = plain[0] / errors.size * weights.size
    print(f'{surface.name}, {len(layers)} orbitals, η = {found.broadening} eV, {errors.shape[1]} points compared')
    print(f'the iteration needs hoppings over {reach} layers, and a tolerance of {tolerance:g} eV²')
    for name, cost, error in ('aiida-opfm', ours, errors), ('López Sancho', theirs, plain[1]):
        print(f'{name:<14}{cost:7.1f} s   relative error: mean {error.mean():.1e}, largest {error.max():.1e}')
    print(f'{theirs / ours:.1f} times sooner')
    return theirs / ours


if __name__ == '__main__':
    with click.Context(click.Command('benchmark')), threadpool_limits(1):
        ratio = compare(load_model(sys.argv[1], {}, None).model, int(sys.argv[2]) if sys.argv[2:] else 12)
    sys.exit(int(ratio < 5))
