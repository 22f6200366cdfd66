"""Along a path: the spectral function of a half-infinite crystal, and the bands of a slab."""

from dataclasses import dataclass

import numpy as np

from ..numerics.limits import check_memory
from ..numerics.linalg import Array
from .green import surface_spectra
from .layers import SPIN_OPERATORS, Stack, slab_matrix
from .progress import Counter
from .zone import Path

#: This share of the k-points is spread evenly, and the others are added in so many rounds.
_EVEN, _ROUNDS = 0.4, 4


@dataclass(frozen=True, eq=False)
class PathSpectrum:
    """The spectral function on a path. In each array of both surfaces, the top comes first.

    :param energies: E − E_F in eV.
    :param weights: A(k, E) = −Im tr G/π over the outermost layers, in 1/eV, shape (2, k, energies).
    :param spins: the same with σx, σy and σz of the model's Cartesian axes, shape (2, k, energies, 3), if known.
    """

    energies: Array
    weights: Array
    spins: Array | None

    def __repr__(self) -> str:
        return '<spectral function of 2 surfaces, at {} k-points and {} energies>'.format(*self.weights.shape[1:])


@dataclass(frozen=True, eq=False)
class SlabBands:
    """The bands of a slab on a path.

    :param energies: E − E_F in eV, shape (k, bands).
    :param weights: each state's share in the outermost layers at the top and at the bottom, shape (2, k, bands).
    :param spins: ⟨σ⟩ within those layers, shape (2, k, bands, 3), if known.
    """

    energies: Array
    weights: Array
    spins: Array | None

    def __repr__(self) -> str:
        return '<{1} bands of a slab at {0} k-points>'.format(*self.energies.shape)


def path_spectrum(
    stack: Stack, path: Path, count: int, energies: Array, fermi_energy: float, broadening: float
) -> tuple[Array, PathSpectrum, float]:
    """Return the distances of ``count`` k-points, the spectrum there, and the bound on the hoppings left out, in eV.

    The points crowd where the spectrum changes fastest, so that a steep band is a line and no row of dots.
    """
    counter, found = Counter('spectrum', count), {}
    new = path.even(round(_EVEN * count))
    for rounds_left in range(_ROUNDS, -1, -1):
        for distance, kpoint in zip(new, path.at(new), strict=True):
            found[distance] = surface_spectra(stack, kpoint, energies + fermi_energy, broadening)
            counter.advance()
        distances = np.array(sorted(found))
        values = np.stack([found[distance].values for distance in distances], axis=1)
        if rounds_left:
            changes = (np.diff(np.log(values[..., 0].clip(1e-300)), axis=1) ** 2).sum(axis=(0, 2))
            steepest = np.argsort(-(changes * np.sqrt(np.diff(distances))).astype(np.float32), kind='stable')
            chosen = steepest[: max(count - len(distances), 0) // rounds_left]
            new = (distances[chosen] + distances[chosen + 1]) / 2
    spectrum = PathSpectrum(energies, values[..., 0], values[..., 1:] if stack.spins == 2 else None)
    return distances, spectrum, max(one.truncation for one in found.values())


def slab_bands(stack: Stack, kpoints: Array, layers: int, fermi_energy: float) -> SlabBands:
    """Return the bands of a slab of so many ``layers``, with all hoppings, at reduced k-points."""
    size, outer = layers * stack.size, min(stack.depth, max(layers // 2, 1)) * stack.size
    subject = f'a slab of {layers} layers with {size} orbitals'
    check_memory(80 * size**2 + 150 * size * len(kpoints), subject, 'take fewer layers, or leave out --slab')
    counter, energies, values = Counter('slab', len(kpoints)), [], []
    operators = SPIN_OPERATORS if stack.spins == 2 else np.ones((1, 1, 1))
    for kpoint in kpoints:
        levels, states = np.linalg.eigh(slab_matrix(stack.at(kpoint), layers))
        ends = np.array([states[-outer:], states[:outer]]).reshape(2, -1, stack.spins, size)
        density = np.einsum('fosj,fotj->fjst', ends, ends.conj())
        energies.append(levels - fermi_energy)
        values.append(np.einsum('ats,fjst->fja', operators, density).real)
        counter.advance()
    both = np.stack(values, axis=1)
    return SlabBands(np.array(energies), both[..., 0], both[..., 1:] if stack.spins == 2 else None)
