"""What spglib says about a crystal."""

import warnings
from bisect import bisect_left
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import spglib

from ..lattice.crystal import Crystal, with_atoms
from ..lattice.mesh import Shape

#: Atoms this close, in Å, to a symmetric arrangement count as symmetric.
_SYMMETRY_TOLERANCE = 1e-3
#: The same for the space group that is reported. It is about as strict as pw.x.
GROUP_TOLERANCE = 1e-4
#: The distance within which the databases of relaxed structures give the group.
NEAR = 0.1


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


def space_group(crystal: Crystal) -> int:
    """Return the number of the space group. For a layer, it is that of the stack of layers that pw.x computes."""
    found = ask_spglib(spglib.get_symmetry_dataset, for_spglib(crystal), symprec=GROUP_TOLERANCE)
    return 1 if found is None else int(found.number)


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
    """Return the operations for each atom, and the number of their space group."""
    found = ask_spglib(spglib.get_symmetry_dataset, for_spglib(crystal), symprec=distance)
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
    kinds: Sequence[Any] = crystal.kinds or crystal.symbols
    if crystal.moments is not None:
        kinds = list(zip(kinds, crystal.moments.round(3).tolist(), strict=True))
    return crystal.cell.tolist(), crystal.fractional.tolist(), [kinds.index(kind) for kind in kinds]
