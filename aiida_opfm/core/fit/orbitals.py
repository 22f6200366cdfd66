"""The orbitals of a model: one function for each pseudo-atomic valence orbital, and hydrogenic ones where they lack."""

import math
from dataclasses import dataclass

import numpy as np

from ..bloch import Projections
from ..errors import InputError
from ..numerics.linalg import Array, dagger, polar

#: Orbitals with less than this weight in the bands of the model can be semicore.
_SEMICORE_WEIGHT = 0.4
#: Beyond one band for each orbital, this share more is computed, and at least this many for each spin.
_SPARE_SHARE, _SPARE_BANDS = 0.4, 8


@dataclass(frozen=True, eq=False)
class ModelOrbitals:
    """The projections of the bands on a model's orbitals, in the order of the model.

    :param orthonormal: which of them are the orthogonalised pseudo-atomic ones. The others overlap with all.
    """

    projections: Projections
    orthonormal: Array

    def projectabilities(self) -> Array:
        """Return the weight of each state in the space of the orbitals, shape (k, bands).

        What a hydrogenic orbital adds to the others is taken to lie wholly within the computed bands.
        """
        matrices = self.projections.matrices
        added = self.gauge(matrices)[..., ~self.orthonormal]
        return (abs(matrices[..., self.orthonormal]) ** 2).sum(axis=-1) + (abs(added) ** 2).sum(axis=-1)

    def gauge(self, matrices: Array) -> Array:
        """Return the orthonormal functions nearest to projections on these orbitals. The pseudo-atomic ones go first.

        Löwdin's orthonormalisation favours no orbital, so the functions transform as the orbitals do.
        """
        if self.orthonormal.all() or not self.orthonormal.any():
            return polar(matrices)
        result = np.empty_like(matrices)
        first = result[..., self.orthonormal] = polar(matrices[..., self.orthonormal])
        others = matrices[..., ~self.orthonormal]
        result[..., ~self.orthonormal] = polar(others - first @ (dagger(first) @ others))
        return result


def count_model_bands(orbitals: int, spinors: bool) -> int:
    """Return how many bands, above the semicore ones, a model of this many orbitals is made from."""
    count = orbitals + max(math.ceil(_SPARE_SHARE * orbitals), _SPARE_BANDS * (2 if spinors else 1))
    return count + count % 2


def choose_orbitals(atomic: Projections | None, hydrogenic: Projections | None, semicore: int) -> ModelOrbitals:
    """Return the orbitals atom by atom, less those of the ``semicore`` bands that the projections leave out."""
    parts = []
    if atomic is not None:
        parts.append((atomic, _without_semicore(atomic, semicore), True))
    if hydrogenic is not None:
        parts.append((hydrogenic, np.arange(hydrogenic.num_orbitals), False))
    if any(one.spin is not None and abs(abs(one.spin.diagonal()) - 1).max() > 1e-9 for one, _, _ in parts):
        raise InputError('a model needs orbitals with spin up or down, not those of a total angular momentum')
    centres = np.vstack([one.centres[kept] for one, kept, _ in parts])
    sites = np.linalg.norm(centres[:, None] - centres, axis=-1) < 1e-3
    order = np.argsort(sites.argmax(axis=1), kind='stable')
    labels = [one.labels[index] for one, kept, _ in parts for index in kept]
    spins = [one.spin.diagonal().real[kept] for one, kept, _ in parts if one.spin is not None]
    projections = Projections(
        np.concatenate([one.matrices[..., kept] for one, kept, _ in parts], axis=-1)[..., order],
        centres[order],
        tuple(labels[index] for index in order),
        np.diag(np.concatenate(spins)[order]) if spins else None,
    )
    return ModelOrbitals(projections, np.concatenate([np.full(len(kept), flag) for _, kept, flag in parts])[order])


def _without_semicore(atomic: Projections, semicore: int) -> Array:
    """Return the indices of the orbitals, less the ``semicore`` that have the least weight in the bands above."""
    weights = (abs(atomic.matrices) ** 2).sum(axis=1).mean(axis=0)
    dropped = np.argsort(weights, kind='stable')[:semicore]
    return np.setdiff1d(np.arange(len(weights)), dropped[weights[dropped] < _SEMICORE_WEIGHT])
