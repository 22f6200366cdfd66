"""Constant-energy cuts through the surface's zone.

Most of a cut is smooth, and its lines are thin. So a coarse grid is halved several times, and each new point is
computed only where the logarithm of the spectral function bends; elsewhere it is interpolated. A line between two
points shows on both, by the tails of its Lorentzian.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from ..numerics.linalg import Array
from .green import surface_spectra
from .layers import Stack
from .progress import Counter

#: The coarse grid has so many steps on each side of Γ, and is halved until there are at least so many.
_COARSE, _FINE = 16, 64
#: The grid is refined around a point at which a second difference of ln A is above this.
_BEND = 0.4
#: A cut is cropped to the points at which it bends, or is above this share of its highest value.
_BRIGHT = 0.2


@dataclass(frozen=True, eq=False)
class Cut:
    """The spectral function at one energy, on a square grid around Γ. The top surface comes first.

    :param energy: E − E_F in eV.
    :param broadening: η in eV.
    :param axis: the grid's values of k along the surface's own x, and also along its y, in 1/Å.
    :param weights: A in 1/eV, shape (2, x, y).
    :param spins: the same with σx, σy and σz of the model's Cartesian axes, shape (2, x, y, 3), if known.
    :param computed: which points were computed and not interpolated, shape (x, y).
    """

    energy: float
    broadening: float
    axis: Array
    weights: Array
    spins: Array | None
    computed: Array


def finest_step(radius: float) -> float:
    """Return the largest step, in 1/Å, of the grid of a cut that reaches this far from Γ."""
    return radius / _FINE


def constant_energy_cut(
    stack: Stack, vectors: Array, radius: float, energy: float, fermi_energy: float, broadening: float, reversible: bool
) -> tuple[Cut, float]:
    """Return a cut that reaches at most ``radius`` (1/Å) from Γ, and the bound on the hoppings left out, in eV.

    :param vectors: the surface's lattice vectors in its own (x, y), in Å.
    :param reversible: whether time reversal holds, so that −k has the weight of k and the opposite spin.
    """
    axis = np.linspace(-radius, radius, 2 * _COARSE + 1)
    values = np.zeros((len(axis), len(axis), 2, stack.spins**2))
    computed = np.zeros(values.shape[:2], dtype=bool)
    wanted, truncation = ~computed, 0.0
    while True:
        points = np.argwhere(wanted & ~computed)
        if reversible:
            points = points[points @ (len(axis), 1) <= len(axis) ** 2 // 2]
        counter = Counter(f'cut at {energy:g} eV, {len(axis)}² grid', len(points))
        for x, y in points:
            kpoint = vectors @ axis[[x, y]] / (2 * np.pi)
            spectra = surface_spectra(stack, kpoint, np.array([energy + fermi_energy]), broadening)
            if reversible:
                values[-1 - x, -1 - y] = spectra.values[:, 0] * np.array([1, -1, -1, -1])[: stack.spins**2]
                computed[-1 - x, -1 - y] = True
            values[x, y], computed[x, y], truncation = spectra.values[:, 0], True, max(truncation, spectra.truncation)
            counter.advance()
        bent = _bent(values[..., 0]) & computed
        if axis[-1] == radius and len(axis) == 2 * _COARSE + 1:
            kept = _worth_showing(bent | (values[..., 0] > _BRIGHT * values[..., 0].max()).any(axis=-1))
            axis, values, computed, bent = axis[kept], values[kept, kept], computed[kept, kept], bent[kept, kept]
        if len(axis) > 2 * _FINE:
            break
        axis, values = _halved(axis), _refined(values)
        computed, wanted = _spread_out(computed), scipy.ndimage.binary_dilation(_spread_out(bent), np.ones((3, 3)))
    values = np.moveaxis(values, 2, 0)
    spins = values[..., 1:] if stack.spins == 2 else None
    return Cut(energy, broadening, axis, values[..., 0], spins, computed), truncation


def _bent(weights: Array) -> Array:
    logarithm = np.log(weights.clip(1e-300))
    padded = np.pad(logarithm, ((1, 1), (1, 1), (0, 0)), mode='reflect', reflect_type='odd')
    bends = [abs(np.diff(padded[:, 1:-1], 2, axis=0)), abs(np.diff(padded[1:-1], 2, axis=1))]
    return np.asarray(np.max(bends, axis=(0, 3)) > _BEND)


def _worth_showing(marked: Array) -> slice:
    reach = min(max(int(abs(np.argwhere(marked) - _COARSE).max(initial=0)) + 1, 2), _COARSE)
    return slice(_COARSE - reach, _COARSE + reach + 1)


def _halved(values: Array) -> Array:
    """Return the values with their means between them, along the first axis."""
    return np.insert(values, np.arange(1, len(values)), (values[:-1] + values[1:]) / 2, axis=0)


def _refined(values: Array) -> Array:
    """Interpolate ln A and the polarisation to a grid of half the step."""
    weights = values[..., :1].clip(1e-300)
    smooth = np.concatenate([np.log(weights), values[..., 1:] / weights], axis=-1)
    smooth = _halved(_halved(smooth).swapaxes(0, 1)).swapaxes(0, 1)
    return np.exp(smooth[..., :1]) * np.concatenate([np.ones_like(smooth[..., :1]), smooth[..., 1:]], axis=-1)


def _spread_out(marks: Array) -> Array:
    return np.kron(marks, [[True, False], [False, False]])[:-1, :-1]
