"""The bonds of a model, between the groups of orbitals that no cut may part."""

from dataclasses import dataclass

import numpy as np
from ase.data import chemical_symbols

from ..lattice.crystal import atoms_at, reduction
from ..model.embedding import matching_cells
from ..model.tight_binding import TightBindingModel
from ..numerics.linalg import Array

#: Centres are in the wrong cells if moving them cuts the mean square length of the hoppings to this share.
_MISPLACED = 0.6


@dataclass(frozen=True, eq=False)
class Bonds:
    """Where each orbital of a model is, and how strongly it is bound to the others.

    :param positions: that of its atom, or its own centre if it is on none. In Å, shape (orbitals, 3).
    :param names: the element of that atom, or ``X``.
    :param cells: the lattice points R of the hoppings, shape (R, 3).
    :param strengths: |H(R)|² in eV², shape (R, orbitals, orbitals).
    :param period: the length of the shortest lattice vector, in Å.
    :param moved: whether some centres had to be moved to the cells that H(R) counts from.
    """

    positions: Array
    names: Array
    cells: Array
    strengths: Array
    period: float
    moved: bool

    @classmethod
    def of(cls, model: TightBindingModel, spin_order: Array | None) -> 'Bonds':
        """Return the bonds of a model. With a ``spin_order``, the two spins of an orbital share their place."""
        crystal, bonds = model.crystal, abs(model.hamiltonian.hoppings) ** 2
        shortest = (reduction(crystal.cell, crystal.pbc) @ crystal.cell)[list(crystal.pbc)]
        period = float(np.linalg.norm(shortest, axis=1).min())
        moves = _moves(model, bonds)
        positions = model.centres + moves @ crystal.cell
        if spin_order is not None:
            positions[spin_order[1::2]] = positions[spin_order[::2]]
        atoms, positions = atoms_at(crystal, positions)
        names = np.array([*crystal.symbols, 'X'], dtype=object)[atoms]
        return cls(positions, names, model.hamiltonian.cells, bonds, period, bool(moves.any()))


def _moves(model: TightBindingModel, bonds: Array) -> Array:
    """Return the lattice vectors that take the centres to the cells that H(R) counts from.

    A file may name any image of an atom. In a model of no real crystal, long bonds may be meant to be the strong ones.
    """
    cell, none = model.crystal.cell, np.zeros((len(model.centres), 3), dtype=int)
    if not model.crystal.symbols or not set(model.crystal.symbols) <= set(chemical_symbols[1:]):
        return none
    moves = matching_cells(cell, model.hamiltonian, model.centres) * model.crystal.pbc

    def square_length(centres: Array) -> float:
        apart = centres - centres[:, None]
        terms = zip(model.hamiltonian.cells @ cell, bonds, strict=True)
        return float(sum(np.vdot(bond, ((apart + shift) ** 2).sum(axis=-1)) for shift, bond in terms))

    if moves.any() and square_length(model.centres + moves @ cell) < _MISPLACED * square_length(model.centres):
        return moves
    return none
