"""Seeded random models of spinors, and what Z2Pack says of them."""

import itertools
import logging
from dataclasses import replace

import numpy as np
import scipy.optimize
import z2pack

from aiida_opfm.core import Crystal, Hamiltonian
from aiida_opfm.core.model.hamiltonian import hermitian
from aiida_opfm.core.model.tight_binding import TightBindingModel

logging.getLogger('z2pack').setLevel(logging.ERROR)

#: With real coefficients these span the hoppings between two spinors that time reversal allows.
QUATERNIONS = np.array([[[1, 0], [0, 1]], [[0, 1j], [1j, 0]], [[0, 1], [-1, 0]], [[1j, 0], [0, -1j]]])
KINDS = ('inversion', 'polar', 'inversion', 'polar', 'magnetic')


def traits(seed):
    """Return a seed's dimension, its kind, and whether it is close to a transition. Thirty seeds in a row hold all."""
    return 2 + seed % 2, KINDS[seed % 5], seed % 3 == 0


def random_model(seed):
    """Return a model of 4 to 8 bands in a skewed cell, with orbitals away from the origin and from the home cell.

    Those close to a transition are 1 to 30 meV from it, with bands about 10 eV wide. A 3D model without inversion, or
    without time reversal, can be a Weyl semimetal.
    """
    rng = np.random.default_rng(seed)
    dimension, kind, critical = traits(seed)
    periodic = np.arange(3) < dimension
    count = rng.integers(2, 5)
    filled = count // 2
    parities = np.where(np.arange(count) < filled, 1, -1)
    halves = rng.integers(0, 2, (count, 3)) * periodic * (rng.random() < 0.5)
    distance = rng.choice([-1, 1]) * 10 ** rng.uniform(-3, -1.5)

    terms = _hoppings(rng, parities, halves, periodic, layered=kind == 'magnetic')
    masses = _critical_masses(hermitian(terms), parities, periodic)
    mass = rng.choice(masses) + distance if critical else rng.uniform(masses.min() - 0.5, masses.max() + 0.5)
    cells = [(0, 0, 0), *map(tuple, np.eye(3, dtype=int)[:dimension])]
    if kind == 'polar':
        strength = rng.uniform(0.05, 0.3) if dimension == 2 else abs(distance) / 20 if critical else 0.02
        terms += [(cell, strength * _quaternions(rng, count)) for cell in cells]
    if kind == 'magnetic':
        terms += [((0, 0, 0), rng.uniform(0.2, 0.5) * 1j * _quaternions(rng, count))]
    shift = np.diag(-parities.repeat(2) / 2)
    if critical and dimension == 2 and kind != 'inversion':
        mass = _closing_mass(rng, hermitian(terms), shift, mass, 2 * filled) + distance
    hamiltonian = hermitian([*terms, ((0, 0, 0), mass * shift / 2)])

    cell = np.diag([3.0, 3.0, 3.0 if dimension == 3 else 15.0])
    cell[:dimension, :dimension] += rng.uniform(-0.7, 0.7, (dimension, dimension))
    sites = halves / 2 + rng.random(3) + (0 if kind == 'inversion' else rng.uniform(-0.2, 0.2, (count, 3)) * periodic)
    model = TightBindingModel(
        Crystal(cell, ('X',) * count, sites @ cell, tuple(periodic.tolist())),
        hamiltonian,
        (sites @ cell).repeat(2, axis=0),
        tuple(f'orbital {index}' for index in np.arange(count).repeat(2)),
        2 * filled,
        np.tile([1, -1], count),
    )
    return _skewed(rng, model, dimension)


def z2pack_verdict(model):
    """Return Z2Pack's ``z2`` and ``chern`` in the conventions of `Topology`, or ``None`` if it did not converge.

    A model whose levels at Γ are not in pairs has only Chern numbers. The verdict presumes a gap.
    """
    flat = not all(model.crystal.pbc)
    axes = [2] if flat else [0, 1, 2]
    levels = model.hamiltonian.energies(np.zeros((1, 3)))[0]
    magnetic = abs(levels[::2] - levels[1::2]).max() > 1e-9
    planes = [(axis, 0) for axis in axes] if magnetic or flat else [(0, 0), (0, 0.5), (1, 0.5), (2, 0.5)]
    numbers = []
    for axis, height in planes:
        result = z2pack_surface(
            lambda kpoints: np.linalg.eigh(model.hamiltonian.at(kpoints))[1][..., : model.occupied],
            lambda s, t, axis=axis, height=height: np.array([height, t, s if magnetic else s / 2])[np.arange(3) - axis],
            model.centres @ np.linalg.inv(model.crystal.cell),
        )
        if result is None:
            return None
        numbers.append(round(z2pack.invariant.chern(result)) if magnetic else z2pack.invariant.z2(result))
    if magnetic:
        return {'z2': None, 'chern': numbers}
    return {'z2': numbers if flat else [(numbers[0] + numbers[1]) % 2, *numbers[1:]], 'chern': [0] * len(axes)}


class _System(z2pack.system.EigenstateSystem):
    """States for Z2Pack, solved a whole line at a time."""

    def __init__(self, solve, positions):
        self.solve, self.positions = solve, positions

    def get_eig(self, kpt):
        kpoints = np.array(kpt)
        states = self.solve(kpoints[:-1])
        phases = np.exp(-2j * np.pi * kpoints @ self.positions.T)
        return list((phases[..., None] * np.concatenate([states, states[:1]])).swapaxes(1, 2))


def z2pack_surface(solve, surface, positions):
    """Return Z2Pack's result on a surface, or ``None`` unless all of its checks of convergence pass.

    :param solve: from reduced k-points to the states (k, orbitals, bands).
    :param positions: those of the orbitals, reduced.
    """
    result = z2pack.surface.run(
        system=_System(solve, positions),
        surface=surface,
        num_lines=17,
        move_tol=0.15,
        min_neighbour_dist=1e-5,
        iterator=[12 * 2**doubling + 1 for doubling in range(7)],
    )
    report = result.convergence_report
    checks = [*report['line'].values(), *report['surface'].values()]
    return None if any(check['FAILED'] or check.get('MISSING') for check in checks) else result


def _quaternions(rng, count):
    return np.einsum('ijq,qab->iajb', rng.normal(size=(count, count, 4)), QUATERNIONS).reshape(2 * count, -1)


def _hoppings(rng, parities, halves, periodic, layered):
    """Return terms with time reversal and inversion, for orbitals at ``halves / 2``."""
    count = len(parities)
    terms = []
    for cell in itertools.product(*((-1, 0, 1) if flag else (0,) for flag in periodic)):
        steps = np.abs(cell).sum()
        if cell < (0, 0, 0) or steps > 2:
            continue
        matrix = (0.1, 0.3, 0.05)[steps] * _quaternions(rng, count)
        if steps == 1:
            matrix += np.diag((parities * rng.choice([-1, 1]) * rng.uniform(0.1, 0.5, count)).repeat(2))
        if layered and cell[2]:
            matrix *= 0.05
        for row, column in np.ndindex(count, count):
            block = np.zeros_like(matrix)
            place = np.s_[2 * row : 2 * row + 2, 2 * column : 2 * column + 2]
            block[place] = matrix[place] / 2
            image = tuple(halves[row] - halves[column] - cell)
            terms += [(cell, block), (image, parities[row] * parities[column] * block)]
    return terms


def _critical_masses(hamiltonian, parities, periodic):
    """Return for each invariant point by how much the empty orbitals must rise for the gap there to be least."""
    points = np.array(list(itertools.product(*((0, 0.5) if flag else (0,) for flag in periodic))))
    masses = np.linspace(-8, 8, 161)
    shift, occupied = np.diag(-parities.repeat(2) / 2), 2 * (parities > 0).sum()
    found = []
    for matrix in hamiltonian.at(points):
        rough = masses[_gap(matrix + masses[:, None, None] * shift, occupied).argmin()]
        found.append(
            scipy.optimize.minimize_scalar(
                lambda mass, matrix=matrix: _gap(matrix + mass * shift, occupied), bounds=(rough - 0.1, rough + 0.1)
            ).x
        )
    return np.array(found)


def _closing_mass(rng, hamiltonian, shift, mass, occupied):
    """Return a mass near the given one at which the gap of a layer closes, if the search finds one."""
    points = rng.random((400, 3))
    start = points[_gap(hamiltonian.at(points) + mass * shift, occupied).argmin()]
    return scipy.optimize.minimize(
        lambda x: _gap(hamiltonian.at(x[None])[0] + x[2] * shift, occupied) ** 2, [*start[:2], mass]
    ).x[2]


def _gap(matrices, occupied):
    energies = np.linalg.eigvalsh(matrices)
    return energies[..., occupied] - energies[..., occupied - 1]


def _skewed(rng, model, dimension):
    """Return the model after its lattice vectors have been added to each other twice."""
    transform = np.eye(3, dtype=int)
    for _ in range(2):
        first, second = rng.permutation(dimension)[:2]
        transform[first] += rng.choice([-1, 1]) * transform[second]
    cells = np.rint(model.hamiltonian.cells @ np.linalg.inv(transform)).astype(int)
    crystal = replace(model.crystal, cell=transform @ model.crystal.cell)
    return replace(model, crystal=crystal, hamiltonian=Hamiltonian(cells, model.hamiltonian.hoppings))
