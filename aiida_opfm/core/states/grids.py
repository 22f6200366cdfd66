"""Wannier functions on real-space grids.

On a mesh of k-points, w(r) = Σ_k Σ_m U_mn(k) ψ_mk(r) / N_k repeats with the mesh's supercell. Its plane waves are all
the k + G, so one Fourier sum gives it anywhere, with no grid for any single state.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from ..lattice.cells import change_basis
from ..lattice.crystal import reduction
from ..lattice.mesh import KMesh
from ..numerics.linalg import Array
from .sources import Sources
from .waves import ComputedStates

#: A box leaves out no more than this share of a function's norm at each of its six faces.
_LEFT_OUT = 4e-4
#: Its points are this much closer than the shortest wave needs, and at most so many Å apart.
_FINER, _WIDEST = 1.25, 0.3
#: The width in Å of the shells in which the decay is measured.
SHELL = 0.5
#: The plane-wave coefficients of so many bytes are held at once.
_BYTES = 3e8


@dataclass(frozen=True, eq=False)
class Grid:
    """One function in a box around it.

    :param origin: the Cartesian position of the first point, in Å.
    :param steps: from one point to the next along each axis, as rows.
    :param values: in Å^(-3/2), shape (spin components, n₁, n₂, n₃). Spins are along z.
    """

    origin: Array
    steps: Array
    values: Array

    @property
    def density(self) -> Array:
        """|w↑|² + |w↓|²."""
        return (self.values.real**2 + self.values.imag**2).sum(axis=0)

    @property
    def points(self) -> Array:
        """The Cartesian position of each point, shape (n₁, n₂, n₃, 3)."""
        return self.origin + np.moveaxis(np.indices(self.values.shape[1:]), 0, -1) @ self.steps

    @property
    def norm(self) -> float:
        """The integral of the density over the box."""
        return float(self.density.sum(dtype=float) * abs(np.linalg.det(self.steps)))

    @property
    def centre(self) -> Array:
        """The mean position in the box."""
        density = self.density
        sums = [density.sum(axis=others, dtype=float) for others in ((1, 2), (0, 2), (0, 1))]
        return self.origin + np.array([one @ np.arange(len(one)) / one.sum() for one in sums]) @ self.steps

    def most_real(self) -> Array:
        """Return the values after the phase, and the turn of the spin axes, that make them most nearly real.

        Under a unitary U the matrix S = ∫ w wᵀ becomes U S Uᵀ, and the norm of the real part exceeds that of the
        imaginary one by the real part of its trace. That is largest in Takagi's form, whose larger value comes first.
        """
        flat = self.values.reshape(len(self.values), -1)
        products = (flat @ flat.T).astype(complex)
        vectors = np.linalg.eigh(np.block([[products.real, products.imag], [products.imag, -products.real]]))[1]
        real, imaginary = np.split(vectors[:, : len(flat) - 1 : -1], 2)
        # Where S is singular, the last of these vectors may be i times the first.
        turn = np.linalg.qr(real + 1j * imaginary)
        turned = np.tensordot(
            (turn[0] * np.sign(turn[1].diagonal().real + 1e-30)).conj().T.astype(flat.dtype), self.values, 1
        )
        return turned * np.sign(turned[0].real.flat[abs(turned[0].real).argmax()])

    def imaginary_share(self) -> float:
        """Return the share of the norm that is imaginary in `most_real`, from 0 to 1/2."""
        return float((self.most_real().imag ** 2).sum(dtype=float) / self.density.sum(dtype=float))

    def decay(self) -> Array:
        """Return the root mean square of the function in shells around its centre, as far as the box holds them."""
        distances = np.linalg.norm(self.points - self.centre, axis=-1)
        shells = (distances / SHELL).astype(int).ravel()
        counts = np.bincount(shells)
        reach = max(int(np.linalg.norm(self.steps * np.array(distances.shape)[:, None], axis=1).max() / 2 / SHELL), 1)
        return np.sqrt(np.bincount(shells, self.density.ravel()) / np.maximum(counts, 1))[:reach]


class PlaneWaveSum:
    """The states of some bands on a mesh, as waves of its supercell.

    :ivar supercell: the shortest vectors of that.
    """

    def __init__(self, states: ComputedStates, sources: Sources, mesh: KMesh, bands: range) -> None:
        self._states, self._sources, self._mesh, self._bands = states, sources, mesh, bands
        supercell = mesh.cell * np.array(mesh.shape)[:, None]
        self.supercell = reduction(supercell, mesh.periodic) @ supercell

    def functions(self, gauge: Array) -> Iterator[tuple[Array, Array]]:
        """Yield for each column of the gauge the integer wave vectors (q, 3), and its coefficients (components, q)."""
        states = self._states
        each = 8 * len(self._mesh) * len(states.read(0, self._bands[:1]).miller) * states.operations.spins.shape[-1]
        count = max(int(_BYTES // each), 1)
        for first in range(0, gauge.shape[-1], count):
            vectors, parts = zip(*self._parts(gauge[..., first : first + count]), strict=True)
            waves = np.concatenate(vectors)
            for column in range(len(parts[0])):
                yield waves, np.concatenate([part[column] for part in parts], axis=-1)

    def _parts(self, gauge: Array) -> Iterator[tuple[Array, Array]]:
        states, sources = self._states, self._sources
        scale = 1 / (len(self._mesh) * np.sqrt(abs(np.linalg.det(self._mesh.cell))))
        for source in np.unique(sources.points):
            computed = states.read(source, self._bands)
            for point in np.flatnonzero(sources.points == source):
                waves = computed.image(states.operations[sources.operations[point]])
                vectors = change_basis(waves.kpoint + waves.miller, states.crystal.cell, self.supercell)
                yield np.rint(vectors).astype(np.int32), (scale * waves.mixed(gauge[point])).astype(np.complex64)


def on_grid(supercell: Array, waves: Array, coefficients: Array, centre: Array) -> Grid:
    """Return a function of `PlaneWaveSum` in a box that holds nearly all of it, at its copy nearest to ``centre``."""
    lowest = waves.min(axis=0)
    cube = np.zeros((len(coefficients), *(np.ptp(waves, axis=0) + 1)), dtype=np.complex64)
    cube[(slice(None), *(waves - lowest).T)] = coefficients
    lengths, middle = np.linalg.norm(supercell, axis=1), centre @ np.linalg.inv(supercell)
    counts = np.ceil(np.maximum(_FINER * np.array(cube.shape[1:]), lengths / _WIDEST)).astype(int)
    places = [_interval(cube, axis, middle[axis], counts[axis]) for axis in range(3)]
    values = cube
    for axis, along in enumerate(places):  # Each sum takes the first axis of waves, and appends one of points.
        phases = np.exp(2j * np.pi * np.outer(np.arange(cube.shape[axis + 1]) + lowest[axis], along))
        values = np.tensordot(values, phases.astype(np.complex64), (1, 0))
    return Grid(np.array([along[0] for along in places]) @ supercell, supercell / counts[:, None], values)


def _interval(cube: Array, axis: int, middle: float, count: int) -> Array:
    """Return the reduced positions, of so many in the supercell, at which a function has its weight along an axis."""
    along = scipy.fft.ifft(np.moveaxis(cube, axis + 1, -1), count, axis=-1).reshape(-1, count)
    indices = round(middle * count) - count // 2 + np.arange(count)
    weights = (along.real**2 + along.imag**2).sum(axis=0, dtype=float)[indices % count]
    shares = np.cumsum(weights) / weights.sum()
    return indices[(shares > _LEFT_OUT) & (shares - weights / weights.sum() < 1 - _LEFT_OUT)] / count
