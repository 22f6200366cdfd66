"""The orbitals of a model, and the matrices by which symmetry operations mix them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..lattice.crystal import Crystal, atoms_at
from ..numerics.linalg import Array
from ..symmetry.harmonics import SHELL_NAMES, harmonic_rotation
from ..symmetry.operator import Operator
from ..symmetry.space_group import IDENTITY, SiteMap


@dataclass(frozen=True, eq=False)
class Orbitals:
    """What is known about each orbital. An index that is not known is -1.

    :param centres: the Cartesian positions in Å, shape (orbitals, 3).
    :param labels: names such as ``Bi p``.
    :param spins: ±1 along z, or ``None``. The partner of the n-th orbital with spin up is the n-th with spin down.
    :param atoms: the index of the atom on which each sits.
    :param momenta: l.
    :param harmonics: m, as the index among Wannier90's real harmonics: 0, 1 and 2 for p_z, p_x and p_y.
    """

    centres: Array
    labels: tuple[str, ...]
    spins: Array | None
    atoms: Array
    momenta: Array
    harmonics: Array

    def __len__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        counts = ', '.join(f'{self.labels.count(label)} × {label}' for label in list(dict.fromkeys(self.labels))[:8])
        return f'<{len(self)} orbitals: {counts}{", …" * (len(set(self.labels)) > 8)}>'


def orbitals_by_label(crystal: Crystal, centres: Array, labels: Sequence[str], spins: Array | None) -> Orbitals:
    """Return orbitals whose l is the last word of their label, and whose whole shells are in Wannier90's order."""
    atoms, places = atoms_at(crystal, centres)
    names = list(SHELL_NAMES)
    momenta = np.array([names.index(name) if (name := label.rpartition(' ')[2]) in names else -1 for label in labels])
    harmonics = np.full(len(labels), -1)
    for channel in [np.arange(len(labels))] if spins is None else [np.flatnonzero(spins == sign) for sign in (1, -1)]:
        for (momentum, *_), run in itertools.groupby(channel, lambda one: (momenta[one], *places[one].round(3))):
            members, size = list(run), 2 * momentum + 1
            if momentum >= 0 and len(members) % size == 0:
                harmonics[members] = np.arange(len(members)) % size
    return Orbitals(centres, tuple(labels), spins, atoms, momenta, harmonics)


def representation(orbitals: Orbitals, sites: Array, site_map: SiteMap, cell: Array) -> Operator | None:
    """Return the operator that turns harmonics and spins, or ``None`` if too little is known of the orbitals.

    The n-th shell of a site goes to the n-th of its image. With no rotation the orbitals need only be real.

    :param sites: the index of each orbital's site in the ``site_map``.
    """
    operation, momenta, spinors = site_map.operation, orbitals.momenta, orbitals.spins is not None
    down = np.zeros(len(sites), dtype=int) if orbitals.spins is None else (orbitals.spins < 0).astype(int)
    ranks = np.tril((sites[:, None] == sites) & (down[:, None] == down), -1).sum(axis=1)
    rotation = operation.cartesian(cell)
    if (operation.rotations == IDENTITY).all():
        matrix = np.eye(ranks.max() + 1)[np.ix_(ranks, ranks)]
    elif (operation.rotations == -IDENTITY).all() and momenta.min() >= 0:
        matrix = (ranks[:, None] == ranks) * (-1.0) ** momenta
    elif orbitals.harmonics.min() >= 0:
        shells, matrix = ranks - orbitals.harmonics, np.zeros((len(sites),) * 2)
        for momentum in np.unique(momenta):
            own, harmonics = momenta == momentum, orbitals.harmonics[momenta == momentum]
            matrix[np.ix_(own, own)] = harmonic_rotation(momentum, rotation)[np.ix_(harmonics, harmonics)]
        matrix *= shells[:, None] == shells
    else:
        return None
    spin = operation.on_spinors(cell).spins if spinors and len(operation.spins) == 1 else operation.spins
    joined = (sites[:, None] == site_map.images[sites]) & (momenta[:, None] == momenta)
    matrix = matrix * joined * spin[np.ix_(down, down)]
    if not np.allclose(np.linalg.norm(matrix, axis=0), 1):  # A site has other orbitals than its image.
        return None
    return Operator(operation, matrix, site_map.moves[sites], from_harmonics=True)
