"""The final Wannier functions: their gauge, spread and Hamiltonian."""

from dataclasses import dataclass

import numpy as np

from ..bloch import Overlaps
from ..errors import InputError
from ..lattice.mesh import KMesh
from ..model.hamiltonian import Hamiltonian
from ..model.interpolation import real_space_operator, shortest_hoppings
from ..numerics.linalg import Array, dagger, in_double_precision, lowdin
from ..numerics.threads import serial_blas
from .links import Links
from .localize import localize, past_cusps
from .spread import Spread, spread

#: Our minimiser stops when three iterations gain less than this share of the spread.
_TOLERANCE = 2e-5
#: With fewer bands than this single precision saves little time, and its rounding can exceed that share of the spread.
_MANY_BANDS = 16


@dataclass(frozen=True, eq=False)
class WannierFunctions:
    """A gauge at the end of a minimisation of its spread.

    :param gauge: the unitary U(k) that takes bands (rows) to Wannier functions (columns), shape (k, N, N).
    :param hamiltonian: H(R) on the Wigner-Seitz points of the mesh, if the energies are known.
    :param converged: whether the spread had settled.
    """

    mesh: KMesh
    gauge: Array
    spread: Spread
    hamiltonian: Hamiltonian | None
    converged: bool

    @classmethod
    def from_gauge(cls, overlaps: Overlaps, gauge: Array, origin: Array, converged: bool) -> 'WannierFunctions':
        """Return the functions of a gauge, with the centres that lie nearest to ``origin`` in the mesh's supercell."""
        hamiltonian = None
        if overlaps.energies is not None:
            hamiltonian = real_space_operator(overlaps.mesh, dagger(gauge) @ (overlaps.energies[..., None] * gauge))
        return cls(overlaps.mesh, gauge, spread(overlaps, gauge, origin), hamiltonian, converged)

    def interpolator(self) -> Hamiltonian:
        """Return the Hamiltonian that interpolates best between the points of the mesh."""
        if self.hamiltonian is None:
            raise InputError('these functions have no Hamiltonian, because their overlaps came without energies (.eig)')
        return shortest_hoppings(self.mesh, self.hamiltonian, self.spread.centres)


@serial_blas
def maximally_localize(overlaps: Overlaps, trial: Array, origin: Array) -> WannierFunctions:
    """Minimise the spread from the Löwdin gauge of the projections ``trial``."""
    precision = np.complex64 if overlaps.num_bands >= _MANY_BANDS else np.complex128
    links = Links(overlaps.mesh, overlaps.matrices, precision)
    found = past_cusps(links, localize(links, lowdin(trial.astype(precision)), _TOLERANCE), _TOLERANCE)
    return WannierFunctions.from_gauge(overlaps, in_double_precision(found.point), origin, found.converged)
