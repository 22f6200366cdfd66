"""Space groups as files state them, and the atoms that they make of a list of sites."""

import re
from collections.abc import Iterable
from fractions import Fraction

import gemmi
import numpy as np

from ...core.errors import InputError
from ...core.numerics.linalg import Array
from ...core.symmetry.space_group import SpaceGroup

#: Images of a site that are this close, in Å, are one atom whose coordinates were rounded.
MERGE_DISTANCE = 0.1
#: A cell fits its operations if they change no scalar product of its vectors by more than this share.
_CELL_TOLERANCE = 4e-3
#: A cell of 32 primitive cubic ones has this many operations.
_MAX_OPERATIONS = 1536
_TERM = re.compile(r'([-+]?)(\d+/0*[1-9]\d*|\d+\.?\d*|\.\d+)?\*?([xyz])?')


def from_gemmi(group: gemmi.GroupOps) -> SpaceGroup:
    """Return the operations of one of gemmi's groups, with its centrings."""
    matrices = np.array([operation.float_seitz() for operation in group])
    return SpaceGroup.spinless(matrices[:, :3, :3], matrices[:, :3, 3] % 1)


def from_triplets(triplets: Iterable[str]) -> SpaceGroup:
    """Return the operations written as ``-y, x-y, z+1/3``, each once. Translations can be any decimal number."""
    unique = dict.fromkeys(triplets)
    if len(unique) > _MAX_OPERATIONS:
        raise InputError(f'{len(unique)} symmetry operations are more than a space group has: give a smaller cell')
    matrices = np.array([parse_triplet(triplet) for triplet in unique])
    for triplet, matrix in zip(unique, matrices, strict=True):
        if abs(abs(np.linalg.det(matrix[:, :3])) - 1) > 1e-6:
            raise InputError(f'`{triplet[:40]}` is not a symmetry operation: mend it')
    translations, exact = matrices[..., 3], np.rint(24 * matrices[..., 3]) / 24
    listed = SpaceGroup.spinless(matrices[..., :3], np.where(abs(translations - exact) < 7e-4, exact, translations) % 1)
    return listed.distinct()


def fits_cell(group: SpaceGroup, cell: Array) -> bool:
    """Return whether the rotations leave the cell's lengths and angles as they are."""
    metric, lengths = cell @ cell.T, np.linalg.norm(cell, axis=1)
    changes = group.rotations.swapaxes(1, 2) @ metric @ group.rotations - metric
    return bool((abs(changes) <= _CELL_TOLERANCE * np.outer(lengths, lengths)).all())


def orbit_of(group: SpaceGroup, site: Array, cell: Array) -> Array:
    """Return the distinct images of a site in the cell. A site next to a symmetry element is put on it."""
    offsets = group.rotations @ site + group.translations - site
    offsets -= np.rint(offsets)
    close = np.linalg.norm(offsets @ cell, axis=1) < MERGE_DISTANCE
    if abs(offsets[close]).max(initial=0) > 1e-12:
        site = site + offsets[close].mean(axis=0)
    images = (group.rotations @ site + group.translations) % 1
    images[images > 1 - 1e-12] = 0
    if close.sum() == 1:
        return images
    return images[~np.tril(coincide(images, images, cell), -1).any(axis=1)]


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
