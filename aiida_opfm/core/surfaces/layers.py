"""A crystal as a stack of equal layers."""

from dataclasses import dataclass

import numpy as np

from ..lattice.mesh import regular_kpoints
from ..model.hamiltonian import Hamiltonian, hermitian
from ..model.tight_binding import TightBindingModel
from ..numerics.linalg import Array, dagger
from ..symmetry.space_group import PAULI
from .planes import Plane

#: The unit matrix, σx, σy and σz.
SPIN_OPERATORS = np.concatenate([np.eye(2)[None], PAULI])


@dataclass(frozen=True, eq=False)
class Stack:
    """The hoppings of a model, sorted by how many layers they rise.

    :param rises: the hoppings that rise by l = 0, 1, ... layers. Their cells are the parts of the lattice vectors
        within the plane, in units of the plane's.
    :param spins: 2 if the orbitals come as spin up, spin down, spin up, ..., and otherwise 1.
    :param depth: how many layers count as the surface.
    """

    rises: tuple[Hamiltonian, ...]
    spins: int
    depth: int

    @classmethod
    def of(cls, model: TightBindingModel, plane: Plane, layers: Array, spin_order: Array | None, depth: int) -> 'Stack':
        """Return the stack in which each orbital of the home cell lies in its entry of ``layers``."""
        order = np.arange(len(layers)) if spin_order is None else spin_order
        layers, cells = layers[order], model.hamiltonian.cells
        matrices = model.hamiltonian.hoppings[:, order][:, :, order]
        rises = (cells @ plane.miller)[:, None, None] + layers - layers[:, None]
        shifts = cells @ model.crystal.cell @ plane.reciprocal.T / (2 * np.pi)
        shifts, terms = np.pad(shifts, ((0, 0), (0, 3 - shifts.shape[1]))), []
        for rise in range(max(rises[matrices != 0].max(initial=1), 1) + 1):
            used = ((rises == rise) & (matrices != 0)).any(axis=(1, 2))
            terms.append(Hamiltonian(shifts[used], matrices[used] * (rises[used] == rise)))
        return cls(tuple(terms), 1 if spin_order is None else 2, depth)

    @property
    def size(self) -> int:
        """The number n of orbitals in a layer."""
        return int(self.rises[0].hoppings.shape[-1])

    def at(self, kpoint: Array) -> Array:
        """Return H_l = ⟨layer 0|H|layer l⟩ at a reduced point of the surface's zone, shape (l, n, n).

        The phases are those of the full lattice vectors' parts within the plane. That is a choice of gauge for each
        site, which changes no weight and no spin.
        """
        padded = np.append(kpoint, np.zeros(3 - len(kpoint)))
        blocks = np.array([rise.at(padded) for rise in self.rises])
        blocks[0] = (blocks[0] + dagger(blocks[0])) / 2
        return blocks


def within_reach(blocks: Array, tolerance: float) -> tuple[Array, float]:
    """Drop the farthest of the ``blocks`` H_l while ‖δH‖ ≤ 2 Σ ‖H_l‖ stays below the tolerance; return that bound."""
    bound = 0.0
    while len(blocks) > 2:
        # The fourth root of the sum of the singular values to the fourth bounds the largest, and costs one product.
        norm = 2 * float(np.sqrt(np.linalg.norm(blocks[-1] @ dagger(blocks[-1]))))
        if bound + norm > tolerance:
            break
        blocks, bound = blocks[:-1], bound + norm
    return blocks, bound


def slab_matrix(blocks: Array, count: int) -> Array:
    """Return the Hamiltonian of ``count`` layers, from the bottom up."""
    size = blocks.shape[-1]
    matrix = np.zeros((count, size, count, size), dtype=complex)
    for rise, block in enumerate(blocks[:count]):
        lower = np.arange(count - rise)
        matrix[lower + rise, :, lower] = dagger(block)
        matrix[lower, :, lower + rise] = block
    return matrix.reshape(count * size, -1)


def coupling_matrix(blocks: Array) -> Array:
    """Return the hoppings from the L layers below a cut to the L above it, where H_L is the last of the ``blocks``."""
    reach, size = len(blocks) - 1, blocks.shape[-1]
    matrix = np.zeros((reach, size, reach, size), dtype=complex)
    for rise in range(1, reach + 1):
        upper = np.arange(rise)
        matrix[upper + reach - rise, :, upper] = blocks[rise]
    return matrix.reshape(reach * size, -1)


def bulk_energies(blocks: Array, count: int) -> Array:
    """Return the bulk bands at ``count`` wavevectors along the normal, shape (count, n)."""
    along_normal = hermitian(((rise, 0, 0), block if rise else block / 2) for rise, block in enumerate(blocks))
    return along_normal.energies(regular_kpoints((count, 1, 1)))
