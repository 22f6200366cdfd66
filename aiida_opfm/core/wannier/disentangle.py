"""Disentanglement: the smoothest N-dimensional subspace of more than N bands (Souza, Marzari and Vanderbilt)."""

from dataclasses import dataclass, replace

import numpy as np

from ..bloch import Overlaps
from ..errors import InputError
from ..numerics.lbfgs import Minimum
from ..numerics.linalg import Array, dagger
from ..numerics.threads import in_parts

#: The share of the new Z in each iteration. With all of it, the two sublattices of the mesh would oscillate.
_MIXING = 0.7
#: The iteration has converged when this many steps in a row have each changed Ω_I by less than the tolerance.
_WINDOW = 3
#: Overlaps that differ from their transpose by less than this are symmetric.
_SYMMETRIC = 1e-5


@dataclass(frozen=True, eq=False)
class Windows:
    """Which states a subspace must contain, and which it may. Both are boolean, with the shape (k, bands)."""

    frozen: Array
    allowed: Array

    def check(self, size: int) -> None:
        """Refuse windows that hold no subspace of this dimension."""
        frozen, allowed = self.frozen.sum(axis=1), (self.allowed | self.frozen).sum(axis=1)
        if frozen.max() > size:
            raise InputError(
                f'{frozen.max()} states are frozen at k-point {frozen.argmax() + 1}, more than the {size} functions: '
                'narrow the frozen window'
            )
        if allowed.min() < size:
            raise InputError(
                f'only {allowed.min()} states are in the window at k-point {allowed.argmin() + 1}, fewer than the '
                f'{size} functions: widen the outer window, or compute more bands'
            )


def disentangle(
    overlaps: Overlaps,
    trial: Array,
    windows: Windows,
    tolerance: float = 1e-9,
    max_iterations: int = 2000,
    pull: float = 0.0,
) -> Minimum:
    """Minimise Ω_I = Σ_kb w_b (N - ‖u(k)† m(k,b) u(k+b)‖²) / N_k over the subspaces u within the ``windows``.

    At each k-point, the best states to add to the frozen ones are the leading eigenvectors of
    Z(k) = Σ_b w_b m(k,b) u(k+b) u(k+b)† m(k,b)† among the free states. All k-points take that step at once
    (Phys. Rev. B 65, 035109 (2001)). The subspace of real states at Γ alone is real, even if a complex one is smoother.

    :param trial: the projections on N trial functions, shape (k, bands, N). The start is nearest to their span.
    :param tolerance: on the relative change of Ω_I in one iteration.
    :param pull: how much the span of the trial functions counts in Z, beside all the neighbours of a k-point together.
    :return: Ω_I in Å², at orthonormal columns of the shape (k, bands, N). The frozen states are among them.
    """
    size = trial.shape[-1]
    windows.check(size)
    free = _FreeStates(windows, size)
    span = free.rows(_span(trial * (windows.allowed | windows.frozen)[..., None]))
    real, projector = _has_real_states(overlaps), span @ dagger(span)
    vectors = free.leading(projector.real if real else projector)
    problem = _Subspaces(overlaps, free)
    history: list[float] = []
    mixed = None
    while True:
        matrices, value = problem.evaluate(vectors)
        history.append(value)
        changes = abs(np.diff(history[-_WINDOW - 1 :]))
        converged = vectors.shape[-1] == 0 or (len(changes) == _WINDOW and changes.max() <= tolerance * abs(value))
        if converged or len(history) > max_iterations:
            return Minimum(free.basis(vectors), history, bool(converged))
        if pull:
            matrices += pull * 2 * overlaps.mesh.weights.sum() * projector
        mixed = matrices if mixed is None else _MIXING * matrices + (1 - _MIXING) * mixed
        vectors = free.leading(mixed.real if real else mixed)


def reduced(overlaps: Overlaps, basis: Array) -> tuple[Overlaps, Array]:
    """Return the overlaps of a subspace as those of N bands, and the states of those bands, shape (k, bands, N).

    If the energies are known, the states are the eigenstates of the Hamiltonian within the subspace.
    """
    energies = None
    if overlaps.energies is not None:
        energies, rotations = np.linalg.eigh(dagger(basis) @ (overlaps.energies[..., None] * basis))
        basis = basis @ rotations
    matrices = np.stack([overlaps.rotated(basis, step) for step in range(len(overlaps.mesh.steps))], axis=1)
    return replace(overlaps, matrices=matrices, energies=energies, direct_gap=None), basis


def _has_real_states(overlaps: Overlaps) -> bool:
    """Return whether there is one k-point, at which m(b) = ⟨ψ|exp(-i b·r)|ψ⟩ is symmetric as it is for real ψ."""
    matrices = overlaps.matrices
    return len(matrices) == 1 and bool(abs(matrices - matrices.swapaxes(-1, -2)).max() < _SYMMETRIC)


def _span(trial: Array) -> Array:
    """Return orthonormal columns that span the trial functions, and zero columns where their rank falls short."""
    left, values, _ = np.linalg.svd(trial, full_matrices=False)
    return left * (values > 1e-10)[:, None]


class _FreeStates:
    """The states that are allowed and not frozen, gathered at the front of arrays of one width for all k-points.

    Only these are iterated on, and they are usually far fewer than the bands.
    """

    def __init__(self, windows: Windows, size: int) -> None:
        free = windows.allowed & ~windows.frozen
        self.frozen, self.size = windows.frozen, size
        self.bands = np.argsort(~free, axis=1, kind='stable')[:, : free.sum(axis=1).max()]
        self.real = np.take_along_axis(free, self.bands, axis=1)
        wanted = size - windows.frozen.sum(axis=1)
        self.taken = np.arange(wanted.max()) < wanted[:, None]

    def rows(self, matrices: Array) -> Array:
        """Return the rows of the free states, and zeros in the padding."""
        return np.take_along_axis(matrices, self.bands[..., None], axis=1) * self.real[..., None]

    def leading(self, matrices: Array) -> Array:
        """Return as many leading eigenvectors of each Hermitian matrix as that k-point needs, and then zero columns."""
        # The padding must rank below every real state, also where a negative weight makes Z indefinite.
        floor = 1 + abs(matrices).sum(axis=-1).max(initial=0)
        padding = floor * ~self.real[..., None] * np.eye(self.real.shape[1])
        vectors = in_parts(np.linalg.eigh, matrices - padding, matrices.shape[-1])[1][..., ::-1]
        return vectors[..., : self.taken.shape[1]] * self.taken[:, None]

    def basis(self, vectors: Array) -> Array:
        """Return the frozen states followed by the ``vectors``, in the space of all bands."""
        result = np.zeros((*self.frozen.shape, self.size), dtype=complex)
        for matrix, frozen, bands, own, taken in zip(result, self.frozen, self.bands, vectors, self.taken, strict=True):
            count = frozen.sum()
            matrix[bands, count:] = own[:, taken]
            matrix[frozen, :count] = np.eye(count)
        return result


class _Subspaces:
    """Z and Ω_I as functions of the free states. What the frozen states add to them is summed once."""

    def __init__(self, overlaps: Overlaps, free: _FreeStates) -> None:
        mesh = self.mesh = overlaps.mesh
        self.fixed = np.zeros((*free.real.shape, free.real.shape[1]), dtype=complex)
        self.constant = free.size * mesh.weights.sum()
        self.links = []
        for step, weight in enumerate(mesh.weights):
            ahead, matrices = mesh.ahead[:, step], overlaps.matrices[:, step]
            both_frozen = free.frozen[:, :, None] & free.frozen[ahead][:, None]
            self.constant -= weight * (abs(matrices[both_frozen]) ** 2).sum() / len(mesh)
            forward = free.rows(matrices)
            backward = free.rows(dagger(matrices[mesh.behind[:, step]]))
            for rows, others in ((forward, ahead), (backward, mesh.behind[:, step])):
                to_frozen = rows * free.frozen[others][:, None]
                self.fixed += weight * to_frozen @ dagger(to_frozen)
            self.links.append(np.take_along_axis(forward, free.bands[ahead][:, None], 2) * free.real[ahead][:, None])

    def evaluate(self, vectors: Array) -> tuple[Array, float]:
        """Return Z among the free states, and Ω_I."""
        moving = in_parts(lambda points: self._moving(vectors, points), np.arange(len(vectors)), vectors.shape[1])
        # A link between two free states is seen from both of its ends.
        gain = np.vdot(vectors, (self.fixed + moving / 2) @ vectors).real
        return self.fixed + moving, float(self.constant - gain / len(self.mesh))

    def _moving(self, vectors: Array, points: Array) -> Array:
        """Return what the free states of the neighbours add to Z at a run of k-points."""
        moving, here = np.zeros_like(self.fixed[points]), slice(points[0], points[-1] + 1)
        for step, (weight, links) in enumerate(zip(self.mesh.weights, self.links, strict=True)):
            behind = self.mesh.behind[here, step]
            forward = links[here] @ vectors[self.mesh.ahead[here, step]]
            both = np.concatenate([forward, dagger(dagger(vectors[behind]) @ links[behind])], axis=-1)
            moving += weight * both @ dagger(both)
        return moving
