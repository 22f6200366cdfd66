"""What spglib says about a crystal."""

import itertools
import math
import warnings
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
import scipy
import spglib

from ..lattice.cells import keeps_mesh
from ..lattice.crystal import Crystal, with_atoms
from ..lattice.mesh import Shape, even_mesh

#: Atoms this close, in Å, to a symmetric arrangement count as symmetric.
_SYMMETRY_TOLERANCE = 1e-3
#: The same for the space group that is reported. It is about as strict as pw.x.
GROUP_TOLERANCE = 1e-4
#: The distance within which the databases of relaxed structures give the group.
NEAR = 0.1
#: Moments that differ by less than this many μ_B are the same.
SAME_MOMENT = 1e-3
#: A mesh that has the crystal's symmetry is worth this many times the points, and the irreducible points.
_MORE_POINTS, _MORE_IRREDUCIBLE = 2.25, 1.5


def primitive(crystal: Crystal) -> Crystal | None:
    """Return a bulk crystal's primitive cell, in the same orientation, or ``None`` if it has no smaller cell."""
    if not all(crystal.extended):
        return None
    found = ask_spglib(
        spglib.standardize_cell, for_spglib(crystal), True, no_idealize=True, symprec=_SYMMETRY_TOLERANCE
    )
    if found is None or len(found[2]) == len(crystal.symbols):
        return None
    cell, fractional, atoms = map(np.array, found)
    return with_atoms(crystal, atoms, cell, fractional)


def irreducible_count(crystal: Crystal, shape: Shape) -> int:
    """Return how many points of the mesh through Γ differ by more than a symmetry of the crystal."""
    found = ask_spglib(spglib.get_ir_reciprocal_mesh, shape, for_spglib(crystal), symprec=_SYMMETRY_TOLERANCE)
    return 1 if found is None else len(set(found[0]))


def symmetric_mesh(crystal: Crystal, distance: float) -> Shape:
    """Return the `even_mesh`, made finer if that gives it the crystal's symmetry at little cost.

    The primitive vectors of a centred lattice differ in length, although rotations mix them.
    """
    shape = even_mesh(crystal, distance)
    found = ask_spglib(spglib.get_symmetry, for_spglib(crystal), symprec=_SYMMETRY_TOLERANCE)
    rotations = () if found is None else np.unique(found['rotations'], axis=0)
    sizes = [sorted(other for other in set(shape) if other >= size) if size > 1 else [1] for size in shape]
    for finer in sorted(itertools.product(*sizes), key=math.prod):
        if all(keeps_mesh(rotation.T, finer) for rotation in rotations):
            return finer if finer == shape or _costs_little_more(crystal, finer, shape) else shape
    return shape


def _costs_little_more(crystal: Crystal, finer: Shape, shape: Shape) -> bool:
    if math.prod(finer) > _MORE_POINTS * math.prod(shape):
        return False
    return irreducible_count(crystal, finer) <= _MORE_IRREDUCIBLE * irreducible_count(crystal, shape)


def space_group(crystal: Crystal) -> int:
    """Return the number of the space group. For a layer, it is that of the stack of layers that pw.x computes."""
    return _group_within(crystal, GROUP_TOLERANCE)[1]


def near_group(given: Crystal, run: Crystal) -> tuple[int, float] | None:
    """Return the space group of a ``given`` crystal within `NEAR` Å, if it is above that of the cell that is ``run``.

    With its number comes the distance that gives it: the least of 1, 2, 3, … 9 times a power of ten.
    """
    highest = _group_within(given, NEAR)
    if highest[0] < 2 * _group_within(run, GROUP_TOLERANCE)[0]:
        return None
    distances = [float(f'{digit}e{power}') for power in (-4, -3, -2) for digit in range(1, 10)] + [NEAR]
    return highest[1], distances[bisect_left(distances, True, key=lambda one: _group_within(given, one) == highest)]


def _group_within(crystal: Crystal, distance: float) -> tuple[Fraction, int]:
    """Return the operations for each atom, and the number of their space group, whatever the moments are."""
    found = ask_spglib(spglib.get_symmetry_dataset, for_spglib(without_moments(crystal)), symprec=distance)
    if found is None:
        return Fraction(1, len(crystal.symbols)), 1
    rotations = np.unique(ask_spglib(spglib.get_symmetry_from_database, found.hall_number)['rotations'], axis=0)
    return Fraction(len(rotations), len(set(found.mapping_to_primitive))), int(found.number)


def ask_spglib(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """Return what a function of spglib returns, which is ``None`` if it fails."""
    with warnings.catch_warnings():
        warnings.simplefilter('ignore', DeprecationWarning)
        return function(*arguments, **keywords)


def for_spglib(crystal: Crystal) -> tuple[list[list[float]], list[list[float]], list[int]]:
    """Return the cell, the reduced positions and for each atom the index of the first of its kind and moment."""
    kinds = np.array(crystal.kinds or crystal.symbols)
    same = kinds[:, None] == kinds
    if crystal.moments is not None:
        same &= scipy.spatial.distance.cdist(crystal.moments, crystal.moments) < SAME_MOMENT
    return crystal.cell.tolist(), crystal.fractional.tolist(), [int(row.argmax()) for row in same]


def without_moments(crystal: Crystal) -> Crystal:
    """Return the atoms alone. The kinds of a magnetic element are taken to differ only in their moments."""
    if crystal.moments is None or crystal.kinds is None:
        return replace(crystal, moments=None)
    magnetic = {symbol for symbol, moment in zip(crystal.symbols, crystal.moments, strict=True) if moment.any()}
    kinds = tuple(one if one in magnetic else kind for one, kind in zip(crystal.symbols, crystal.kinds, strict=True))
    return replace(crystal, kinds=None if kinds == crystal.symbols else kinds, moments=None)


def magnetic_cell(crystal: Crystal) -> tuple[Any, ...]:
    """Return a crystal for spglib's magnetic search."""
    moments = np.zeros(crystal.positions.shape) if crystal.moments is None else crystal.moments
    return *for_spglib(without_moments(crystal)), moments
