"""What spglib says about a crystal."""

import warnings

import numpy as np
import spglib

from .crystal import Crystal
from .mesh import Shape

#: Atoms this close, in Å, to a symmetric arrangement count as symmetric.
_SYMMETRY_TOLERANCE = 1e-3


def primitive(crystal: Crystal) -> Crystal | None:
    """Return a bulk crystal's primitive cell, in the same orientation, or ``None`` if it has no smaller cell."""
    if not all(crystal.extended):
        return None
    with warnings.catch_warnings():
        warnings.simplefilter('ignore', DeprecationWarning)
        found = spglib.standardize_cell(_for_spglib(crystal), True, no_idealize=True, symprec=_SYMMETRY_TOLERANCE)
    if found is None or len(found[2]) == len(crystal.symbols):
        return None
    cell, fractional, kinds = map(np.array, found)
    return Crystal(cell, tuple(crystal.symbols[kind] for kind in kinds), fractional @ cell)


def irreducible_count(crystal: Crystal, shape: Shape) -> int:
    """Return how many points of the mesh through Γ differ by more than a symmetry of the crystal."""
    with warnings.catch_warnings():
        warnings.simplefilter('ignore', DeprecationWarning)
        found = spglib.get_ir_reciprocal_mesh(shape, _for_spglib(crystal), symprec=_SYMMETRY_TOLERANCE)
    return 1 if found is None else len(set(found[0]))


def _for_spglib(crystal: Crystal) -> tuple[list[list[float]], list[list[float]], list[int]]:
    return crystal.cell.tolist(), crystal.fractional.tolist(), [crystal.symbols.index(name) for name in crystal.symbols]
