"""The mesh as a box of closed lines, with a unitary link between neighbours on each line.

Wannier90's neighbours need not lie along the user's reciprocal vectors. The Wilson loops run along the basis of
the reciprocal lattice that follows the shortest steps at hand; a missing step is composed from those that exist.
"""

import heapq
import itertools
from dataclasses import dataclass

import numpy as np

from ..bloch import Overlaps
from ..lattice.mesh import KMesh
from ..numerics.linalg import Array, dagger, polar_and_least

#: A walk over the mesh, as the index and the sign of each step.
Walk = tuple[tuple[int, int], ...]


@dataclass(frozen=True, eq=False)
class WilsonLoops:
    """Closed lines along d directions, where d counts the mesh's directions with more than one point.

    :param basis: the period of each line in the user's reciprocal vectors, shape (d, 3), right-handed.
    :param grid: the index of the k-point at each position of the box, with Γ at its corner if the mesh holds Γ.
    :param paths: the walk that makes one step along each line.
    :param centred: whether the mesh holds Γ.
    """

    basis: Array
    grid: Array
    paths: tuple[Walk, ...]
    centred: bool

    def overlaps_along(self, overlaps: Overlaps, axis: int) -> Array:
        """Return the overlaps between neighbours along one axis, shape (k, N, N), in the order of the grid."""
        path = self.paths[axis]
        matrices = _walk(overlaps, self.grid.ravel(), path)
        if len(path) > 1:  # Time reversal maps a walk on the same steps in reverse order, so take the mean of both.
            matrices = (matrices + _walk(overlaps, self.grid.ravel(), path[::-1])) / 2
        return matrices

    def links(self, overlaps: Overlaps, axis: int) -> tuple[Array, float]:
        """Return the unitarised overlaps along one axis, shape (*grid, N, N), and their least singular value."""
        unitary, least = polar_and_least(self.overlaps_along(overlaps, axis))
        return unitary.reshape(*self.grid.shape, *unitary.shape[1:]), least


def find_loops(mesh: KMesh) -> WilsonLoops | None:
    """Return the loops with the shortest links, or ``None`` if the steps do not connect the mesh."""
    axes = np.flatnonzero(mesh.periodic)
    if axes.tolist() == [0, 2]:  # In cyclic order, as for the planes of a 3D mesh. It sets the Chern number's sign.
        axes = axes[::-1]
    shape = np.array(mesh.shape)
    walks = _shortest_walks(mesh, {tuple(step) for step in (*mesh.steps, *np.eye(3, dtype=int)[axes])})
    candidates = [step for step in walks if not np.delete(step, axes).any()]
    options = []
    for chosen in itertools.combinations(candidates, len(axes)):
        steps = np.array(chosen)
        sign = round(np.linalg.det(steps[:, axes]))
        periods = np.lcm.reduce(shape // np.gcd(steps, shape), axis=1)
        if abs(sign) == 1 and periods.prod() == len(mesh):
            cost = round(sum(walks[step][0] for step in chosen), 6)
            options.append((cost, int(abs(steps).sum()), sign < 0, chosen, periods.tolist()))
    if not options:
        return None
    _, _, swap, chosen, periods = min(options)
    order = [1, 0, 2][: len(axes)] if swap and len(axes) > 1 else list(range(len(axes)))
    steps, sizes = np.array(chosen)[order], np.array(periods)[order]
    offset = mesh.kpoints[0] * shape
    box = np.moveaxis(np.indices(sizes.tolist()), 0, -1) @ steps - np.rint(offset).astype(int)
    return WilsonLoops(
        sizes[:, None] * steps // shape,
        mesh.index(box),
        tuple(walks[chosen[index]][1] for index in order),
        bool(abs(offset - np.rint(offset))[axes].max() < 1e-6),
    )


def _shortest_walks(mesh: KMesh, targets: set[tuple[int, ...]]) -> dict[tuple[int, ...], tuple[float, Walk]]:
    """Return the length and steps of the shortest walk to each target, by Dijkstra's method."""
    lengths = np.linalg.norm(mesh.bvectors, axis=1)
    reached: dict[tuple[int, ...], tuple[float, Walk]] = {}
    queue: list[tuple[float, tuple[int, ...], Walk]] = [(0.0, (0, 0, 0), ())]
    while queue and not targets <= reached.keys() and len(reached) < 3000:
        length, point, path = heapq.heappop(queue)
        if point not in reached:
            reached[point] = length, path
            for index, sign in itertools.product(range(len(lengths)), (1, -1)):
                there = tuple((point + sign * mesh.steps[index]).tolist())
                heapq.heappush(queue, (length + lengths[index], there, (*path, (index, sign))))
    return {point: reached[point] for point in sorted(targets & reached.keys(), reverse=True)}


def _walk(overlaps: Overlaps, points: Array, path: Walk) -> Array:
    """Return the product of the overlaps along ``path`` from each of the k-points ``points``."""
    product = None
    for step, sign in path:
        if sign > 0:
            link, points = overlaps.matrices[points, step], overlaps.mesh.ahead[points, step]
        else:
            points = overlaps.mesh.behind[points, step]
            link = dagger(overlaps.matrices[points, step])
        product = link if product is None else product @ link
    return np.asarray(product)
