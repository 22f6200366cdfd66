"""Sets {h} of orbitals: those of one cell, moved by lattice vectors."""

import re
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..lattice.crystal import near_images, nearest_images
from ..lattice.mesh import KMesh
from ..numerics.linalg import Array

#: Orbitals closer than this share of the cell's mean edge sit on one site.
_SITE_TOLERANCE = 0.02
#: Neighbours at most this factor further than the nearest of a shell belong to that shell.
_SHELL_WIDTH = 1.1
MAX_SHELLS = 6


@dataclass(frozen=True, eq=False)
class OrbitalSet:
    """M orbitals, each one of the projections' orbitals moved by a lattice vector. The home cell comes first.

    :param name: ``shells:N`` or ``cells:0,1,...``.
    :param orbitals: the column of the projections that each orbital comes from, shape (M,).
    :param cells: its lattice translation, shape (M, 3).
    """

    name: str
    orbitals: Array
    cells: Array

    def __len__(self) -> int:
        return len(self.orbitals)

    def positions(self, centres: Array, cell: Array) -> Array:
        """Return the Cartesian position of each orbital, given the ``centres`` of the projections' orbitals."""
        return centres[self.orbitals] + self.cells @ cell

    def embed(self, smaller: 'OrbitalSet', weights: Array) -> Array:
        """Return W for this set that describes the same functions as ``weights`` does for a subset."""
        rows = {member: row for row, member in enumerate(zip(self.orbitals, *self.cells.T, strict=True))}
        result = np.zeros((len(self), weights.shape[1]), dtype=weights.dtype)
        result[[rows[member] for member in zip(smaller.orbitals, *smaller.cells.T, strict=True)]] = weights
        return result


def parse_name(name: str) -> tuple[str, list[int]]:
    """Split the name of a set into its kind and its numbers."""
    match = re.fullmatch(r'(shells):(\d+)|(cells):([+-]?[0-3](?:,[+-]?[0-3])*)', name.replace(' ', '').lower())
    if match is None or (match[1] and int(match[2]) > MAX_SHELLS):
        raise InputError(
            f'`{name}` is not an orbital set: use auto, shells:N with N from 0 to {MAX_SHELLS}, or cells:0,1,-1,... '
            'where 0 is the home cell and ±1, ±2, ±3 are its neighbours along the lattice vectors'
        )
    return match[1] or match[3], list(dict.fromkeys(int(number) for number in (match[2] or match[4]).split(',')))


def build_set(name: str, centres: Array, mesh: KMesh) -> OrbitalSet:
    """Return the set with this name for orbitals at the Cartesian ``centres``.

    ``shells:N`` is a compact home cluster with N shells of neighbours around each of its sites, whichever periodic
    images the centres name. ``cells:...`` moves the orbitals as they are given, as in the paper.
    """
    kind, numbers = parse_name(name)
    if kind == 'cells':
        if any(number and not mesh.periodic[abs(number) - 1] for number in numbers):
            raise InputError(f'`{name}` moves orbitals along a direction with one k-point: leave that direction out')
        moves = [np.sign(number) * np.eye(3, dtype=int)[abs(number) - 1] for number in numbers]
        members = [(orbital, move) for move in moves for orbital in range(len(centres))]
    else:
        sites, offsets, positions = _sites(centres, mesh)
        members = [
            (int(orbital), offsets[orbital] + cell)
            for site, cell in _neighbourhood(positions, mesh, numbers[0])
            for orbital in np.flatnonzero(sites == site)
        ]
    orbitals, cells = (np.array(column) for column in zip(*members, strict=True))
    # On a mesh of n points, orbitals n cells apart are the same function.
    _, first = np.unique(np.column_stack([orbitals, cells % mesh.shape]), axis=0, return_index=True)
    keep = np.sort(first)
    return OrbitalSet(f'{kind}:{",".join(map(str, numbers))}', orbitals[keep], cells[keep])


def home_cluster(positions: Array, cell: Array) -> Array:
    """Return the translations that gather sites, given in any images, into a compact bonded cluster.

    A cluster grows from a seed along the shortest bonds; among equal bonds it takes the one that ends nearest to
    its centroid. The most compact cluster of any seed wins, and stays as near to the sites as they are given as it can.
    """
    everywhere = (True, True, True)
    near, lengths = near_images(positions - positions[:, None], cell, everywhere)
    best, best_size = np.zeros((len(positions), 3), dtype=int), np.inf
    for seed in range(len(positions)):
        moves = np.zeros_like(best)
        placed = np.arange(len(positions)) == seed
        while not placed.all():
            inside, outside = np.flatnonzero(placed), np.flatnonzero(~placed)
            bonds = lengths[np.ix_(inside, outside)]
            start, end, image = np.nonzero(bonds <= _SHELL_WIDTH * bonds.min())
            options = moves[inside[start]] + near[inside[start], outside[end], image]
            centroid = (positions + moves @ cell)[inside].mean(axis=0)
            pick = np.linalg.norm(positions[outside[end]] + options @ cell - centroid, axis=1).round(4).argmin()
            moves[outside[end[pick]]], placed[outside[end[pick]]] = options[pick], True
        size = (positions + moves @ cell).var(axis=0).sum()
        if size < best_size - 1e-4:
            best, best_size = moves, size
    return best + nearest_images((best @ cell).mean(axis=0), cell, everywhere)


def _sites(centres: Array, mesh: KMesh) -> tuple[Array, Array, Array]:
    """Return the site of each orbital, its translation into the home cluster, and the sites' positions there."""
    tolerance = _SITE_TOLERANCE * abs(np.linalg.det(mesh.cell)) ** (1 / 3)
    if not all(mesh.periodic):
        tolerance = min(tolerance, _SITE_TOLERANCE * np.linalg.norm(mesh.cell, axis=1).min())
    sites, offsets = np.full(len(centres), -1), np.zeros((len(centres), 3), dtype=int)
    positions: list[Array] = []
    while (sites < 0).any():
        position = centres[np.argmax(sites < 0)]
        moves = nearest_images(centres - position, mesh.cell, (True, True, True))
        here = (sites < 0) & (np.linalg.norm(centres + moves @ mesh.cell - position, axis=1) < tolerance)
        sites[here], offsets[here] = len(positions), moves[here]
        positions.append(position)
    moves = home_cluster(np.array(positions), mesh.cell)
    return sites, offsets + moves[sites], np.array(positions) + moves @ mesh.cell


def _neighbourhood(positions: Array, mesh: KMesh, shells: int) -> list[tuple[int, Array]]:
    """Return the site and translation of the home cluster's sites, and then of each shell of their neighbours.

    A shell that adds no site, such as that of the hydrogen atoms bonded to a layer, does not count.
    """
    members: dict[tuple[int, ...], None] = dict.fromkeys((site, 0, 0, 0) for site in range(len(positions)))
    if shells and any(mesh.periodic):
        cells, distances = near_images(positions - positions[:, None], mesh.cell, mesh.periodic, shells)
        distances[distances < 1e-6] = np.inf
        while shells and np.isfinite(distances).any():
            shell = np.isfinite(distances) & (distances <= _SHELL_WIDTH * distances.min(axis=(1, 2), keepdims=True))
            known = len(members)
            for site, cell in zip(np.nonzero(shell)[1], cells[shell], strict=True):
                members[(int(site), *cell)] = None
            distances[shell] = np.inf
            if len(members) > known:
                shells -= 1
    return [(member[0], np.array(member[1:])) for member in members]
