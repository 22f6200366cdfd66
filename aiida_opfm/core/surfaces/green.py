"""The spectral function of a half-infinite crystal (López Sancho et al., J. Phys. F 15, 851 (1985)).

The crystal is a chain of equal blocks of several layers. A block has the Green's function g(z) = (z − H₀₀)⁻¹, and is
joined to the one above by H₀₁ = U V†, where U and V have one column for each *channel*. The iteration of López Sancho,
which doubles the block at each step, then needs only matrices between channels.

With many energies, one diagonalisation gives g at all of them, and most channels can go too: the waves that cross a
thick block span a small space, which a few exact solutions reveal. The result is checked against further exact ones.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..numerics.linalg import Array, dagger
from .layers import SPIN_OPERATORS, Stack, coupling_matrix, slab_matrix, within_reach

#: The hoppings that are left out change H by at most this share of the broadening.
TRUNCATION = 0.1
#: With fewer channels, the spectral function must equal the exact one to this share where it is checked.
ACCURACY = 1e-3
#: The doubling ends when the product of the amplitudes for crossing the block both ways is below this.
_OPAQUE = 1e-8
_MAX_DOUBLINGS = 60
#: Up to these numbers of energies, and of channels, nothing is gained by the steps for many.
_FEW_ENERGIES, _FEW_CHANNELS = 8, 10
#: The exact solutions that reveal the channels, and the shares of the strongest channel down to which others are kept.
_SNAPSHOTS, _THRESHOLDS = 4, (1e-5, 1e-7, 1e-9)
#: Levels more than twice the window's half-width from its middle are interpolated from this many energies, to 1e-9.
_NODES = 16
_ENERGIES_AT_ONCE = 256


class Spectra(NamedTuple):
    """The spectral functions of both surfaces at one k-point.

    :param values: −Im tr(σ G)/π over the outermost layers, in 1/eV, for σ = 1 and, with spins, σx, σy and σz. Its
        shape is (2, energies, 1 or 4), with the top surface first.
    :param truncation: a bound in eV on the norm of the hoppings that were left out.
    """

    values: Array
    truncation: float


def surface_spectra(stack: Stack, kpoint: Array, energies: Array, broadening: float) -> Spectra:
    """Return the spectral functions at z = ``energies`` + i ``broadening``, in eV, at a reduced k-point."""
    tolerance = TRUNCATION * broadening
    blocks, dropped = within_reach(stack.at(kpoint), 0.75 * tolerance)
    lower, upper, weak = _channels(coupling_matrix(blocks), tolerance - dropped)
    reach, z = len(blocks) - 1, energies + 1j * broadening
    reduce = len(z) > _FEW_ENERGIES and lower.shape[1] > _FEW_CHANNELS
    count = block_layers(reach, stack.depth) if reduce else max(reach, stack.depth)
    hamiltonian, padding = slab_matrix(blocks, count), np.zeros(((count - reach) * stack.size, lower.shape[1]))
    up, down = np.vstack([padding, lower]), np.vstack([upper, padding])
    outer = stack.depth * stack.size
    if len(z) <= _FEW_ENERGIES:
        values = _solve(_inverted(hamiltonian, up, down, outer, stack.spins, z)).values
    else:
        levels, states = np.linalg.eigh(hamiltonian)
        block = _Block(levels, dagger(states) @ up, dagger(states) @ down, states[-outer:], states[:outer], stack.spins)
        values = _with_fewer_channels(block, z) if reduce else _at_all(block, z)
    return Spectra(values, dropped + weak)


def block_layers(reach: int, depth: int) -> int:
    """Return the most layers that a block has, if hoppings rise by up to ``reach`` layers.

    A thicker block costs more to diagonalise, but fewer channels carry waves across it.
    """
    return max(depth + reach, 4 * depth) + 1


def _channels(coupling: Array, tolerance: float) -> tuple[Array, Array, float]:
    """Return U and V with U V† ≈ ``coupling``, and a bound on the change of H: twice the first value left out."""
    squares, right = np.linalg.eigh(dagger(coupling) @ coupling)
    values = np.sqrt(squares.clip(0))
    kept = 2 * values > max(tolerance, 1e-7 * values[-1])
    roots = np.sqrt(values[kept])
    return coupling @ right[:, kept] / roots, right[:, kept] * roots, 2 * float(values[~kept].max(initial=0))


class _Face(NamedTuple):
    """One end of a block, with P its outermost orbitals and W the channels at the other end. Energies come first.

    :param density: P† g P, summed over the orbitals but not their spins.
    :param inward: W† g P.
    :param outward: P† g W.
    """

    density: Array
    inward: Array
    outward: Array


class _Response(NamedTuple):
    """All that is needed of g. ``ends`` is [V U]† g [V U], shape (energies, 2 channels, 2 channels)."""

    ends: Array
    top: _Face
    bottom: _Face


class _Solution(NamedTuple):
    """The spectra, and U†ψ and V†ψ at the first joint for a source on each outer orbital of both surfaces."""

    values: Array
    below: Array
    above: Array


def _inverted(hamiltonian: Array, up: Array, down: Array, outer: int, spins: int, z: Array) -> _Response:
    green = np.linalg.inv(z[:, None, None] * np.eye(len(hamiltonian)) - hamiltonian)
    both = np.hstack([down, up])

    def face(rows: slice, channels: Array) -> _Face:
        own = green[:, rows, rows].reshape(len(z), -1, spins, outer // spins, spins)
        return _Face(np.einsum('eosot->est', own), dagger(channels) @ green[:, :, rows], green[:, rows] @ channels)

    return _Response(dagger(both) @ green @ both, face(slice(-outer, None), down), face(slice(outer), up))


@dataclass(frozen=True, eq=False)
class _Block:
    """A block in the basis of its eigenstates: U and V as columns, and the outer orbitals of each end as rows."""

    levels: Array
    up: Array
    down: Array
    top: Array
    bottom: Array
    spins: int

    def response(self, z: Array) -> _Response:
        """Return the parts of g(z) = Σ_j |j⟩⟨j| / (z − ε_j). Many z must lie on a line parallel to the real axis."""
        poles = 1 / (z[:, None] - self.levels)
        if len(z) <= 2 * _NODES or not np.ptp(z.real):

            def between(left: Array, right: Array) -> Array:
                return (left * poles[:, None]) @ right
        else:
            middle, half = (z.real.max() + z.real.min()) / 2 + 1j * z[0].imag, np.ptp(z.real) / 2
            near, nodes = abs(self.levels - middle.real) < 2 * half, chebyshev.chebpts1(_NODES)
            polynomials = chebyshev.chebvander((z - middle).real / half, _NODES - 1)
            weights = np.hstack([poles[:, near], polynomials @ np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1))])
            far = ~near / (middle + half * nodes[:, None] - self.levels)

            def between(left: Array, right: Array) -> Array:
                terms = np.concatenate([left.T[near, :, None] * right[near, None], (left * far[:, None]) @ right])
                return np.tensordot(weights, terms, 1)

        def face(rows: Array, channels: Array) -> _Face:
            by_spin = rows.reshape(-1, self.spins, len(self.levels))
            density = np.tensordot(poles, np.einsum('osj,otj->jst', by_spin, by_spin.conj()), 1)
            return _Face(density, between(dagger(channels), dagger(rows)), between(rows, channels))

        both = np.hstack([self.down, self.up])
        return _Response(between(dagger(both), both), face(self.top, self.down), face(self.bottom, self.up))


def _half_infinite(ends: Array) -> tuple[Array, Array]:
    """Return V† G V of a crystal that goes on upwards, and U† G U of one that goes on downwards.

    With a = V†gV, b = V†gU, c = U†gV, d = U†gU and w = (1 − a d)⁻¹, two blocks in a row have
    a' = a + b w a c, b' = b w b, c' = c (1 + d w a) c and d' = d + c d w b.
    """
    size = ends.shape[-1] // 2
    a, b, c, d = ends[:, :size, :size], ends[:, :size, size:], ends[:, size:, :size], ends[:, size:, size:]
    upwards, downwards, left = a.copy(), d.copy(), np.arange(len(ends))
    for _ in range(_MAX_DOUBLINGS):
        crossing = np.linalg.norm(b, axis=(1, 2)) * np.linalg.norm(c, axis=(1, 2)) > _OPAQUE
        if not crossing.any():
            return upwards, downwards
        if not crossing.all():
            a, b, c, d, left = a[crossing], b[crossing], c[crossing], d[crossing], left[crossing]
        w = np.linalg.inv(np.eye(size) - a @ d)
        wac, wb, cd = w @ (a @ c), w @ b, c @ d
        a, b, c, d = a + b @ wac, b @ wb, c @ c + cd @ wac, d + cd @ wb
        upwards[left], downwards[left] = a, d
    raise ArithmeticError('the surface Green function did not converge')


def _solve(response: _Response) -> _Solution:
    """Join a block to the half-infinite crystal x behind it: G = g + g W x (1 − W†gW x)⁻¹ W† g."""
    size = response.ends.shape[-1] // 2
    upwards, downwards = _half_infinite(response.ends)
    values, fields = [], []
    for face, own, rest in (
        (response.top, response.ends[:, :size, :size], downwards),
        (response.bottom, response.ends[:, size:, size:], upwards),
    ):
        near = np.linalg.inv(np.eye(size) - own @ rest) @ face.inward
        beyond = rest @ near
        count, spins = face.density.shape[:2]
        shape = count, face.outward.shape[1] // spins, spins, size
        returned = face.outward.reshape(shape) @ beyond.swapaxes(1, 2).reshape(shape).swapaxes(2, 3)
        density = face.density + returned.sum(axis=1)
        traces = np.einsum('ats,est->ea', SPIN_OPERATORS, density) if spins == 2 else density[:, 0]
        values.append(-traces.imag / np.pi)
        fields.append((near, beyond))
    below, above = np.dstack([fields[0][1], fields[1][0]]), np.dstack([fields[0][0], fields[1][1]])
    return _Solution(np.array(values), below, above)


def _at_all(block: _Block, z: Array) -> Array:
    runs = np.array_split(z, -(-len(z) // _ENERGIES_AT_ONCE))
    return np.concatenate([_solve(block.response(run)).values for run in runs], axis=1)


def _with_fewer_channels(block: _Block, z: Array) -> Array:
    """Return the spectra from the channels that carry waves at these energies, or from all if that fails its check.

    The joint U V† enters a solution as (U†ψ)† (V†ψ). So the channels to keep are the leading singular vectors of that
    product between the exact solutions, as in balanced truncation. The chain stays Hermitian.
    """
    width = np.ptp(z.real)
    samples = z.real.min() + width * np.linspace(0, 1, _SNAPSHOTS) + 1j * max(width / (2 * _SNAPSHOTS), z[0].imag)
    exact = _solve(block.response(samples))
    below, above = _spanning(exact.below), _spanning(exact.above)
    left, strengths, right = np.linalg.svd(dagger(below) @ above)
    for threshold in _THRESHOLDS:
        kept = strengths > threshold * strengths[0]
        roots = np.sqrt(strengths[kept])
        up, down = block.up @ (above @ dagger(right[kept]) / roots), block.down @ (below @ left[:, kept] / roots)
        values = _at_all(_Block(block.levels, up, down, block.top, block.bottom, block.spins), z)
        # An error shows most on the flank of a sharp peak.
        checked = np.unique(abs(np.diff(values[..., 0])).argmax(axis=1))
        expected = _solve(block.response(z[checked])).values
        if (abs(values[:, checked] - expected) <= ACCURACY * expected[..., :1]).all():
            return values
    return _at_all(block, z)


def _spanning(fields: Array) -> Array:
    """Return a square matrix Z with Z Z† = Σ f f† over the ``fields`` f."""
    weights, vectors = np.linalg.eigh((fields @ dagger(fields)).sum(axis=0))
    return vectors * np.sqrt(weights.clip(0))
