"""The overlaps between neighbouring points of the mesh."""

import itertools
from dataclasses import dataclass

import numpy as np

from ..lattice.cells import change_basis
from ..lattice.mesh import KMesh
from ..numerics.linalg import Array, dagger
from ..symmetry.space_group import SpaceGroup
from .sources import Sources
from .waves import ComputedStates


@dataclass(frozen=True, eq=False)
class _Brackets:
    """Each overlap of the mesh, moved back to the computed point at one of its ends. The first axis counts them.

    If the two ends have the states fψ_i and gψ_j, and f is (R, t), then

        ⟨fψ_i| exp(-2πi b·x) |gψ_j⟩ = exp(-2πi b·t) ⟨ψ_i| exp(-2πi b'·x) |hψ_j⟩,    h = f⁻¹g,  b' = b R.

    If f reverses time, b' changes its sign and the last bracket is conjugated.

    :param starts: i.
    :param ends: j, which is never less than i.
    :param operations: h.
    :param steps: b', shape (links, 3).
    :param phases: exp(-2πi b·t).
    :param conjugated: whether f reverses time.
    :param backwards: whether i is the source of k + b, so that the link is the adjoint of m(k,b).
    """

    starts: Array
    ends: Array
    operations: SpaceGroup
    steps: Array
    phases: Array
    conjugated: Array
    backwards: Array


def overlap_matrices(states: ComputedStates, sources: Sources, mesh: KMesh, bands: range) -> Array:
    """Return m(k,b) = ⟨ψ_k| exp(-i b·r) |ψ_k+b⟩, shape (k, b, N, N).

    Links that are the same bracket are computed once, and only two points' states are in memory at a time. That they
    are the same follows from the algebra of the operations alone: no operation is ever represented by a matrix between
    the bands, which would not be unitary where the ``bands`` cut a multiplet.
    """
    links = _move_back(states, sources, mesh)
    classes = _equal_links(links)
    matrices = np.empty((len(links.starts), len(bands), len(bands)), dtype=complex)
    for start, from_start in itertools.groupby(classes, lambda members: int(links.starts[members[0]])):
        left = states.read(start, bands)
        for end, between in itertools.groupby(from_start, lambda members: int(links.ends[members[0]])):
            right = left if end == start else states.read(end, bands)
            for members in between:
                bracket = left.overlap(right.image(links.operations[members[0]]), links.steps[members[0]])
                matrices[members] = _copies(bracket, left.kpoint, links, members)
    return matrices.reshape(len(mesh), len(mesh.steps), len(bands), len(bands))


def _move_back(states: ComputedStates, sources: Sources, mesh: KMesh) -> _Brackets:
    here, there = np.repeat(np.arange(len(mesh)), len(mesh.steps)), mesh.ahead.ravel()
    steps = np.tile(change_basis(mesh.steps / mesh.shape, mesh.cell, states.crystal.cell), (len(mesh), 1))
    backwards = sources.points[there] < sources.points[here]
    here, there = np.where(backwards, there, here), np.where(backwards, here, there)
    steps[backwards] *= -1
    first, second = states.operations[sources.operations[here]], states.operations[sources.operations[there]]
    moved = np.einsum('li,lij->lj', steps, first.rotations)
    moved[first.reversals] *= -1
    return _Brackets(
        starts=sources.points[here],
        ends=sources.points[there],
        operations=second.undone_by(first),
        steps=moved,
        phases=np.exp(-2j * np.pi * (steps * first.translations).sum(axis=1)),
        conjugated=first.reversals,
        backwards=backwards,
    )


def _equal_links(links: _Brackets) -> list[Array]:
    """Return the classes of links that share i, j, b', and h up to a lattice vector and a sign, sorted by i and j."""
    operations = links.operations
    keys = np.column_stack(
        [
            links.starts,
            links.ends,
            np.rint(links.steps * 1e6),
            operations.reversals,
            operations.rotations.reshape(-1, 9),
            np.rint(operations.translations * 1200) % 1200,
        ]
    ).astype(int)
    order = np.lexsort(keys.T[::-1])
    return np.split(order, np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)) + 1)


def _copies(bracket: Array, kpoint: Array, links: _Brackets, members: Array) -> Array:
    """Return m(k,b) for a class of links, from the ``bracket`` of its first member, which starts at ``kpoint``."""
    operations = links.operations[members]
    shifts = operations.translations - operations.translations[0]
    signs = np.einsum('lij,ij->l', operations.spins, operations.spins[0].conj()) / operations.spins.shape[-1]
    factors = signs * np.exp(-2j * np.pi * shifts @ (kpoint + links.steps[members[0]]))
    copies = factors[:, None, None] * bracket
    conjugated, backwards = links.conjugated[members], links.backwards[members]
    copies[conjugated] = copies[conjugated].conj()
    copies *= links.phases[members, None, None]
    copies[backwards] = dagger(copies[backwards])
    return copies
