"""The steps that Wannier90 chooses for a mesh, so that overlaps made without it have the same spread as its own."""

from collections.abc import Sequence

import numpy as np

from ..numerics.linalg import Array
from .crystal import reduction
from .mesh import MAX_STEPS, choose_steps, positive

#: Wannier90's `search_shells`, and its `kmesh_tol` in 1/Å.
_SHELLS, _TOLERANCE = 36, 1e-6


def customary_steps(cell: Array, shape: Sequence[int]) -> Array:
    """Return one of each pair ±b in the shells that Wannier90 takes, or those of `choose_steps` where it finds none.

    It takes the shells in the order of their length until Σ w b⊗b can be the identity. It passes over one that has a
    vector parallel to an earlier one, or that adds nothing to that sum.
    """
    spacing = 2 * np.pi * np.linalg.inv(cell).T / np.array(shape)[:, None]
    taken: list[Array] = []
    for shell in _shortest_shells(spacing):
        if any(not np.cross(shell[:, None], earlier).any(axis=-1).all() for earlier in taken):
            continue
        sums = np.array([((steps @ spacing).T @ (steps @ spacing)).ravel() for steps in (*taken, shell)]).T
        weights, _, _, singular_values = np.linalg.lstsq(sums, np.eye(3).ravel())
        if singular_values.min() < 1e-5 * singular_values.max():
            continue
        taken.append(shell)
        if sum(map(len, taken)) > MAX_STEPS:
            break
        if abs(sums @ weights - np.eye(3).ravel()).max() < _TOLERANCE:
            shares = abs(weights * sums).max(axis=0)
            return np.vstack([steps for steps, share in zip(taken, shares, strict=True) if share > _TOLERANCE])
    return choose_steps(cell, shape)


def _shortest_shells(spacing: Array) -> list[Array]:
    """Return the steps of each of the shortest shells, one of each pair ±b."""
    basis = reduction(spacing, (True, True, True))
    lengths = np.linalg.norm(basis @ spacing, axis=1)
    radius = min(2 * lengths.max(), _SHELLS * lengths.min()) + _TOLERANCE
    reach = (radius * np.linalg.norm(np.linalg.inv(basis @ spacing), axis=0)).astype(int)
    steps = (np.indices(2 * reach + 1).reshape(3, -1).T - reach) @ basis
    steps = steps[positive(steps) & (np.linalg.norm(steps @ spacing, axis=1) < radius)]
    steps = steps[np.argsort(np.linalg.norm(steps @ spacing, axis=1), kind='stable')]
    return np.split(steps, np.flatnonzero(np.diff(np.linalg.norm(steps @ spacing, axis=1)) > _TOLERANCE) + 1)[:_SHELLS]
