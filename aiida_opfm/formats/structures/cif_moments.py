"""The magnetic operations and the moments of an mCIF."""

import re

import numpy as np

from ...core.errors import InputError
from ...core.numerics.linalg import Array
from ...core.symmetry.space_group import SpaceGroup
from .cif_items import Items, number_of
from .moments import along_angles
from .operations import coincide, from_triplets

_MODULATED = ('_space_group_symop_magn_ssg_', '_space_group_magn_ssg_', '_atom_site_moment_fourier')
_MOMENT = ('_atom_site_moment_', '_atom_site_magnetic_moment_')
#: The symmetry of a site may change its moment by this many μ_B, since its components were rounded.
_ROUNDING = 0.05


def check_commensurate(items: Items) -> None:
    """Refuse moments that do not repeat with the cell."""
    if any(tag.startswith(_MODULATED) for tag in items.tags):
        raise InputError(
            'the magnetic structure is incommensurate, and DFT needs moments that repeat with the cell: build a '
            'commensurate supercell that approximates it'
        )


def magnetic_operations(items: Items) -> SpaceGroup | None:
    """Return the products of the listed magnetic operations and centrings, if there are any."""
    listed = _operations(items, '_space_group_symop_magn_operation_', '_magnetic_space_group_symop_operation_')
    if listed is None:
        if any(tag.startswith(('_space_group_magn_', '_magnetic_space_group')) for tag in items.tags):
            raise InputError('the mCIF names its magnetic group, but lists no operations: export it with them')
        return None
    centrings = _operations(items, '_space_group_symop_magn_centering_') or from_triplets(['x,y,z'])
    first, second = (index.ravel() for index in np.indices((len(centrings), len(listed))))
    left, right = centrings[first], listed[second]
    translations = np.einsum('nij,nj->ni', left.rotations, right.translations) + left.translations
    group = SpaceGroup.spinless(left.rotations @ right.rotations, translations % 1, left.reversals ^ right.reversals)
    return group.distinct()


def _operations(items: Items, *prefixes: str) -> SpaceGroup | None:
    """Return operations that are written as ``-y,x,z,-1``, or with their time reversal in a column of its own."""
    texts = items.column(*(f'{prefix}xyz' for prefix in prefixes))
    signs = items.column(*(f'{prefix}timereversal' for prefix in prefixes))
    rows = [
        re.fullmatch(r'(.*),\s*([-+]?)1', f'{text},{sign}' if sign else text)
        for text, sign in zip(texts, signs or [''] * len(texts), strict=False)
    ]
    parts = {row[1]: row[2] == '-' for row in rows if row and row[1].count(',') == 2}
    if any(row is None or row[1] not in parts for row in rows):
        raise InputError('a magnetic operation of the mCIF is not written as `-y,x,z,-1`: mend it')
    if not rows:
        return None
    groups = [from_triplets([row[1]]) for row in rows if row]
    rotations, translations = (
        np.concatenate([getattr(one, name) for one in groups]) for name in ('rotations', 'translations')
    )
    return SpaceGroup.spinless(rotations, translations, np.array([row[2] == '-' for row in rows if row]))


def listed_moments(items: Items, labels: list[str], cell: Array) -> Array | None:
    """Return the Cartesian moment of each site, or ``None`` if all are zero."""

    def columns(*names: str) -> Array | None:
        found = {name: items.column(*(prefix + name for prefix in _MOMENT)) for name in names}
        if not any(found.values()):
            return None
        if any(len(values) not in (0, len(owners)) for values in found.values()):
            raise InputError('the moments of the mCIF do not match their labels: list them in one loop')
        return np.array(
            [[number_of(one or '0', name) for one in values or [''] * len(owners)] for name, values in found.items()]
        )

    owners = items.column(*(f'{prefix}label' for prefix in _MOMENT)) or items.column('_atom_site_label')
    if (values := columns(*(f'crystalaxis_{axis}' for axis in 'xyz'))) is not None:
        listed = values.T @ (cell / np.linalg.norm(cell, axis=1, keepdims=True))
    elif (values := columns(*(f'cartn_{axis}' for axis in 'xyz'))) is not None:
        listed = values.T
    elif (values := columns('spherical_modulus', 'spherical_polar', 'spherical_azimuthal')) is not None:
        listed = along_angles(*values)
    elif (values := columns('magnitude')) is not None and values.any():
        raise InputError('the mCIF gives the sizes of its moments, and no directions: add their crystalaxis components')
    else:
        return None
    moments = np.zeros((len(labels), 3))
    for owner, moment in zip(owners, listed, strict=True):
        if labels.count(owner) != 1 and moment.any():
            raise InputError(f'a moment belongs to `{owner[:20]}`, which is the label of no one site: mend it')
        if moment.any():
            moments[labels.index(owner)] = moment
    return moments if moments.any() else None


def moments_of_orbit(group: SpaceGroup, orbit: Array, site: Array, moment: Array, cell: Array) -> Array | None:
    """Return the moment of each image of a site, or ``None`` if the symmetry of that site forbids its moment."""
    images = group.on_moments(cell) @ moment
    lands = coincide(orbit, group.rotations @ site + group.translations, cell)
    means = lands @ images / lands.sum(axis=1, keepdims=True)
    return None if abs(means[lands.argmax(axis=0)] - images).max() > _ROUNDING else means.round(10) + 0
