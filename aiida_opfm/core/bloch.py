"""What the method needs to know about the Bloch states: their overlaps and their projections."""

from dataclasses import dataclass, replace

import numpy as np

from .errors import InputError
from .lattice.crystal import Crystal
from .lattice.mesh import KMesh
from .numerics.linalg import Array, dagger


@dataclass(frozen=True, eq=False)
class Overlaps:
    """An isolated group of N bands on a mesh.

    :param matrices: m(k,b) = ⟨u_k|u_k+b⟩ for the steps of the mesh, shape (k, b, N, N). The opposite steps follow
        from m(k,-b) = m(k-b,b)†.
    :param energies: in eV, shape (k, N), if known.
    :param spinors: whether the states are two-component spinors.
    :param direct_gap: the least distance in eV, at any one k-point, to a band outside the group, if known.
    :param notes: warnings about how the source of the bands was read.
    :param collinear: whether each is a spinor with spin up or down, so that each spin gets functions of its own.
    """

    crystal: Crystal
    mesh: KMesh
    matrices: Array
    energies: Array | None = None
    spinors: bool = False
    direct_gap: float | None = None
    notes: tuple[str, ...] = ()
    collinear: bool = False

    @property
    def num_bands(self) -> int:
        """N, which is also the number of Wannier functions."""
        return int(self.matrices.shape[-1])

    def of_bands(self, bands: slice) -> 'Overlaps':
        """Return the overlaps of some of the bands, whose gap to the others is not known."""
        energies = None if self.energies is None else self.energies[:, bands]
        return replace(self, matrices=self.matrices[..., bands, bands], energies=energies, direct_gap=None)

    def rotated(self, gauge: Array, step: int) -> Array:
        """Return u(k)† m(k,b) u(k+b) for one step of the mesh."""
        return dagger(gauge) @ self.matrices[:, step] @ gauge[self.mesh.ahead[:, step]]


@dataclass(frozen=True, eq=False)
class Projections:
    """The projections of the bands on the orbitals of one cell.

    :param matrices: A(k) = ⟨ψ_k|h⟩, shape (k, N, orbitals).
    :param centres: the Cartesian position of each orbital in Å, shape (orbitals, 3).
    :param labels: a name for each orbital, such as ``Bi p``. Plots add up the orbitals that share one.
    :param spin: the Pauli matrix σ_z between the orbitals, if they are spinors.
    """

    matrices: Array
    centres: Array
    labels: tuple[str, ...]
    spin: Array | None = None

    @property
    def num_orbitals(self) -> int:
        """The number of orbitals in one cell."""
        return int(self.matrices.shape[-1])

    def of_bands(self, bands: slice) -> 'Projections':
        """Return the projections of some of the bands."""
        return replace(self, matrices=self.matrices[:, bands])


def check_match(overlaps: Overlaps, projections: Projections) -> None:
    """Refuse projections that cannot belong to these overlaps, or cannot span the bands."""
    found, expected = projections.matrices.shape[:2], (len(overlaps.mesh), overlaps.num_bands)
    if found != expected:
        raise InputError(
            f'the projections are for {found[0]} k-points and {found[1]} bands, but the overlaps for '
            f'{expected[0]} and {expected[1]}: take both from the same run'
        )
    if projections.num_orbitals < overlaps.num_bands:
        raise InputError(
            f'{projections.num_orbitals} orbitals in a cell cannot span {overlaps.num_bands} bands: '
            'project on more orbitals, or choose fewer bands'
        )
    if not (np.isfinite(overlaps.matrices).all() and np.isfinite(projections.matrices).all()):
        raise InputError('the overlaps or projections hold NaN or infinite values: compute them again')
