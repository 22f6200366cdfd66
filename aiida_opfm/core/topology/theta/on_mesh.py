"""The Chern-Simons angle θ of a gauge (Qi, Hughes and Zhang, Phys. Rev. B 78, 195424 (2008))."""

from dataclasses import dataclass

import numpy as np

from ...bloch import Overlaps
from ...lattice.crystal import nearest_images
from ...numerics.linalg import Array, dagger, in_double_precision, lowdin
from ..wilson import WilsonLoops, find_loops

#: θ is resolved if no state turns by more than this, in rad, from one k-point to the next.
MAX_LINK_PHASE = 0.9


@dataclass(frozen=True)
class Theta:
    """θ = -(1/4π) ∫ d³k ε_ijl tr(A_i ∂_j A_l - (2i/3) A_i A_j A_l), with A the Berry connection.

    :param over_pi: θ/π, from -0.5 to 1.5.
    :param max_link_phase: the largest eigenphase of a link in rad, which says whether the mesh resolves the gauge.
    """

    over_pi: float
    max_link_phase: float

    @property
    def resolved(self) -> bool:
        """Whether the gauge changes slowly enough from point to point for the integral to mean something."""
        return self.max_link_phase < MAX_LINK_PHASE


def chern_simons(overlaps: Overlaps, gauge: Array, centres: Array) -> Theta | None:
    """Return θ for functions with the Cartesian ``centres``, or ``None`` unless the mesh is three-dimensional."""
    mesh = overlaps.mesh
    loops = find_loops(mesh) if all(mesh.periodic) else None
    if loops is None:
        return None
    # Moving functions by lattice vectors leaves θ as it is. Gathered in one place, they keep the links' phases small.
    moves = nearest_images(centres - centres.mean(axis=0), mesh.cell, mesh.periodic)
    gathered = centres + moves @ mesh.cell
    middle = gathered[np.linalg.norm(gathered - gathered.mean(axis=0), axis=1).argmin()]
    moves += nearest_images(gathered - middle, mesh.cell, mesh.periodic)
    gauge, origin = gauge * mesh.phases(moves)[:, None], (centres + moves @ mesh.cell).mean(axis=0)
    connection, phases = zip(*(_connection(overlaps, loops, gauge, origin, axis) for axis in range(3)), strict=True)
    density = 0.0
    for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        density += 2 * np.vdot(connection[i], _filter(connection[k], j, 2j * np.pi * _cells(loops, j))).real
    commutator = connection[1] @ connection[2] - connection[2] @ connection[1]
    density += (-2j * np.vdot(connection[0], commutator)).real
    theta = -np.sign(np.linalg.det(overlaps.mesh.cell)) * density / len(overlaps.mesh) / (4 * np.pi)
    return Theta(float((theta / np.pi + 0.5) % 2 - 0.5), max(phases))


def _connection(overlaps: Overlaps, loops: WilsonLoops, gauge: Array, origin: Array, axis: int) -> tuple[Array, float]:
    """Return A along one axis of the loops in reduced coordinates, and the largest eigenphase of its links.

    The logarithm of a link is the connection at the link's middle; a Fourier shift brings it to the mesh points.
    """
    size = loops.grid.shape[axis]
    here, ahead = loops.grid.ravel(), np.roll(loops.grid, -1, axis).ravel()
    links = dagger(gauge[here]) @ loops.overlaps_along(overlaps, axis) @ gauge[ahead]
    links = in_double_precision(lowdin(links.astype(np.complex64))).reshape(*loops.grid.shape, *links.shape[1:])
    # The Cayley transform is Hermitian. The tiny turn keeps an eigenvalue of exactly -1 off its pole.
    links *= np.exp(1j * (loops.basis[axis] @ overlaps.crystal.reciprocal @ origin / size + 1e-9))
    identity = np.eye(overlaps.num_bands)
    tangents, vectors = np.linalg.eigh(1j * np.linalg.solve(identity + links, identity - links))
    phases = 2 * np.arctan(tangents)
    connection = (vectors * (-size * phases)[..., None, :]) @ dagger(vectors)
    return _filter(connection, axis, np.exp(-1j * np.pi * _cells(loops, axis) / size)), float(abs(phases).max())


def _cells(loops: WilsonLoops, axis: int) -> Array:
    return np.fft.fftfreq(loops.grid.shape[axis], 1 / loops.grid.shape[axis])


def _filter(matrices: Array, axis: int, factors: Array) -> Array:
    """Multiply the Fourier components along one axis, dropping the one at the Nyquist frequency, whose sign is moot."""
    factors = np.where(2 * np.arange(len(factors)) == len(factors), 0, factors)
    return np.fft.ifft(np.fft.fft(matrices, axis=axis) * factors.reshape(-1, *[1] * (4 - axis)), axis=axis)
