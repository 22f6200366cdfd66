"""The bands of a model, with the spin and the orbitals of each state."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..bands import multiplet_means
from ..errors import InputError
from ..lattice.path import Corners, dense_path, path_distances
from ..numerics.limits import check_memory
from ..numerics.linalg import Array
from ..symmetry.space_group import PAULI
from ..tolerances import TOLERANCES
from .hamiltonian import as_kpoints, batches
from .tight_binding import TightBindingModel, check_model
from .time_reversal import spin_order


@dataclass(frozen=True, eq=False)
class BandStructure:
    """The states of a model at some k-points. Degenerate ones share their mean spin and weights.

    :param kpoints: in reduced coordinates, shape (k, 3).
    :param distances: where they lie along the path, in 1/Å.
    :param corners: the index and the name of each corner of the path.
    :param energies: in eV, on the scale of the Hamiltonian, shape (k, bands).
    :param weights: each orbital's share in each state, shape (k, bands, orbitals).
    :param spins: ⟨σx⟩, ⟨σy⟩ and ⟨σz⟩, shape (k, bands, 3), or ``None`` if the orbitals have no known spin.
    """

    kpoints: Array
    distances: Array
    corners: tuple[tuple[int, str], ...]
    energies: Array
    weights: Array
    spins: Array | None

    def __repr__(self) -> str:
        count, bands = self.energies.shape
        path = ' along ' + ' '.join(name for _, name in self.corners) if self.corners else ''
        return (
            f'<{bands} bands at {count} k-point{"s" * (count > 1)}{path}, from {self.energies.min():.3f} to '
            f'{self.energies.max():.3f} eV, with weights {"but no" if self.spins is None else "and"} spins>'
        )


def band_structure(
    model: TightBindingModel, path: Corners | None = None, *, kpoints: ArrayLike | None = None
) -> BandStructure:
    """Return the energies, spins and orbital weights of a model, along a path or at any k-points.

    >>> from aiida_opfm.models import kane_mele
    >>> band_structure(kane_mele(), 'G K M')
    <4 bands at 402 k-points along Γ K M, from -4.920 to 4.118 eV, with weights and spins>
    >>> band_structure(kane_mele(), kpoints=[[0.1, 0.2, 0]]).spins.shape
    (1, 4, 3)

    :param path: its corners, each a name or reduced coordinates, as in ``'G K M'`` or ``['G', (0.5, 0, 0)]``. By
        default it is the high-symmetry path of the lattice. It has about 400 points.
    :param kpoints: reduced k-points in place of a path.
    """
    check_model(model)
    if kpoints is None:
        points, corners = dense_path(model.crystal, model.crystal.pbc, path)
    elif path is None:
        points, corners = as_kpoints(kpoints).reshape(-1, 3), []
    else:
        raise InputError('a path and k-points contradict each other: leave one out')
    if not len(points):
        raise InputError('there are no k-points: give one or more, as in [[0, 0, 0]]')
    size, (order, _) = len(model.labels), spin_order(model)
    check_memory(16 * len(points) * size**2, f'the weights at {len(points)} k-points', 'give fewer at a time')
    energies, weights, spins = [], [], []
    for batch in batches(model.hamiltonian, points):
        levels, states = np.linalg.eigh(model.hamiltonian.at(batch))
        energies.append(levels)
        weights.append(_shared(levels, abs(states) ** 2))
        if order is not None:
            spinors = states[:, order].reshape(len(batch), -1, 2, size)
            density = np.einsum('kosn,kotn->kstn', spinors.conj(), spinors)
            spins.append(_shared(levels, np.einsum('ast,kstn->kan', PAULI, density).real))
    return BandStructure(
        points,
        path_distances(model.crystal, points, corners),
        tuple(corners),
        np.concatenate(energies),
        np.concatenate(weights),
        np.concatenate(spins) if spins else None,
    )


def _shared(energies: Array, values: Array) -> Array:
    """Return values (k, n, bands) as (k, bands, n), with the mean in each multiplet, whose basis is arbitrary."""
    return np.stack([multiplet_means(energies, one, TOLERANCES.touching) for one in values.swapaxes(0, 1)], axis=-1)
