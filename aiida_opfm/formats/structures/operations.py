"""Symmetry operations, and the atoms that they make of a list of sites."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

import gemmi
import numpy as np
import spglib

from ...core.errors import InputError
from ...core.numerics.limits import check_atom_count
from ...core.numerics.linalg import Array
from ...core.symmetry.crystals import ask_spglib

#: Images of a site that are this close, in Å, are one atom whose coordinates were rounded.
MERGE_DISTANCE = 0.1
#: A cell fits its operations if they change no scalar product of its vectors by more than this share.
_CELL_TOLERANCE = 4e-3
#: A cell of 32 primitive cubic ones has this many operations.
_MAX_OPERATIONS = 1536
_TERM = re.compile(r'([-+]?)(\d+/0*[1-9]\d*|\d+\.?\d*|\.\d+)?\*?([xyz])?')


@dataclass(frozen=True, eq=False)
class Operations:
    """The maps x → rotation @ x + translation of reduced coordinates, with shapes (n, 3, 3) and (n, 3)."""

    rotations: Array
    translations: Array

    def __len__(self) -> int:
        return len(self.rotations)

    @classmethod
    def of_group(cls, group: gemmi.GroupOps) -> 'Operations':
        """Return the operations of one of gemmi's groups, with its centrings."""
        matrices = np.array([operation.float_seitz() for operation in group])
        return cls(matrices[:, :3, :3], matrices[:, :3, 3] % 1)

    @classmethod
    def of_triplets(cls, triplets: Iterable[str]) -> 'Operations':
        """Return the operations written as ``-y, x-y, z+1/3``, each once. Translations can be any decimal number."""
        unique = dict.fromkeys(triplets)
        if len(unique) > _MAX_OPERATIONS:
            raise InputError(f'{len(unique)} symmetry operations are more than a space group has: give a smaller cell')
        matrices = np.array([parse_triplet(triplet) for triplet in unique])
        for triplet, matrix in zip(unique, matrices, strict=True):
            if abs(abs(np.linalg.det(matrix[:, :3])) - 1) > 1e-6:
                raise InputError(f'`{triplet[:40]}` is not a symmetry operation: mend it')
        translations, exact = matrices[..., 3], np.rint(24 * matrices[..., 3]) / 24
        listed = cls(matrices[..., :3], np.where(abs(translations - exact) < 7e-4, exact, translations) % 1)
        firsts = np.sort(np.unique(listed.keys(), axis=0, return_index=True)[1])
        return cls(listed.rotations[firsts], listed.translations[firsts])

    def keys(self) -> Array:
        """Return a row of integers for each operation, which is the same for the same operation."""
        shifts = np.rint(self.translations * 24_000) % 24_000
        return np.hstack([np.rint(24 * self.rotations).reshape(-1, 9), shifts]).astype(int)

    def same_as(self, other: 'Operations') -> bool:
        """Return whether both hold the same operations, in any order."""
        return set(map(tuple, self.keys().tolist())) == set(map(tuple, other.keys().tolist()))

    def is_centred(self) -> bool:
        """Return whether there is a translation without a rotation."""
        return len(np.unique(self.rotations, axis=0)) < len(self)

    def is_closed(self) -> bool:
        """Return whether the product of any two operations is among them."""
        rotations, which = np.unique(self.rotations, axis=0, return_inverse=True)
        which = which.ravel()
        if len(rotations) > 48 or len(set(np.bincount(which))) > 1:
            return False
        cosets = self.translations[np.argsort(which, kind='stable')].reshape(len(rotations), -1, 3)
        for rotation, translation in zip(self.rotations, self.translations, strict=True):
            equal = abs((rotation @ rotations)[:, None] - rotations).max(axis=(2, 3)) < 1e-6
            if not equal.any(axis=1).all():
                return False
            misses = (self.translations @ rotation.T + translation)[:, None] - cosets[equal.argmax(axis=1)[which]]
            if abs(misses - np.rint(misses)).max(axis=2).min(axis=1).max() > 2e-3:
                return False
        return True

    def fits(self, cell: Array) -> bool:
        """Return whether the rotations leave the cell's lengths and angles as they are."""
        metric, lengths = cell @ cell.T, np.linalg.norm(cell, axis=1)
        changes = self.rotations.swapaxes(1, 2) @ metric @ self.rotations - metric
        return bool((abs(changes) <= _CELL_TOLERANCE * np.outer(lengths, lengths)).all())

    def number(self, cell: Array) -> int | None:
        """Return the number of the space group, in whatever setting it is, if it can be told."""
        if not np.allclose(self.rotations, np.rint(self.rotations)):
            return None
        metric = (self.rotations.swapaxes(1, 2) @ cell @ cell.T @ self.rotations).mean(axis=0)
        rotations = np.rint(self.rotations).astype('intc')
        found = ask_spglib(
            spglib.get_spacegroup_type_from_symmetry, rotations, self.translations, np.linalg.cholesky(metric), 1e-2
        )
        return None if found is None else int(found.number)

    def orbit(self, site: Array, cell: Array) -> Array:
        """Return the distinct images of a site in the cell. A site next to a symmetry element is put on it."""
        offsets = self.rotations @ site + self.translations - site
        offsets -= np.rint(offsets)
        close = np.linalg.norm(offsets @ cell, axis=1) < MERGE_DISTANCE
        if abs(offsets[close]).max(initial=0) > 1e-12:
            site = site + offsets[close].mean(axis=0)
        images = (self.rotations @ site + self.translations) % 1
        images[images > 1 - 1e-12] = 0
        if close.sum() == 1:
            return images
        return images[~np.tril(coincide(images, images, cell), -1).any(axis=1)]

    def orbits(self, sites: Array, cell: Array) -> list[Array]:
        """Return the orbit of each site, and stop as soon as they hold too many atoms."""
        orbits, count = [], 0
        for site in sites:
            orbits.append(self.orbit(site, cell))
            count += len(orbits[-1])
            check_atom_count(count)
        return orbits


def coincide(first: Array, second: Array, cell: Array) -> Array:
    """Return for each pair of reduced positions whether they are those of one atom, shape (first, second)."""
    offsets = first[:, None] - second
    return np.linalg.norm((offsets - np.rint(offsets)) @ cell, axis=-1) < MERGE_DISTANCE


def parse_triplet(triplet: str) -> Array:
    """Return the coefficients of x, y, z and 1 in each of three expressions, shape (3, 4).

    gemmi's own parser takes only translations that are multiples of 1/24, and an origin can be anywhere.
    """
    parts = ''.join(triplet.lower().split()).strip('\'",').split(',')
    matrix = np.zeros((3, 4))
    for row, part in zip(matrix, parts, strict=False):
        for text in re.split(r'(?<=.)(?=[-+])', part):
            term = _TERM.fullmatch(text) if len(parts) == 3 and len(text) < 40 else None
            if term is None or not (term[2] or term[3]):
                raise InputError(f'`{triplet[:40]}` is not a symmetry operation such as `-y, x-y, z+1/3`: mend it')
            row['xyz'.index(term[3]) if term[3] else 3] += float(Fraction(term[1] + (term[2] or '1')))
    return matrix
