"""The atoms of a pw.x input that gives a ``space_group`` and one site of each orbit."""

import re

import gemmi
import numpy as np

from ...core.errors import InputError
from ...core.numerics.limits import check_atom_count
from ...core.numerics.linalg import Array
from ...core.symmetry.space_group import SpaceGroup
from .atoms import check_cell
from .bravais import primitive_vectors
from .expressions import evaluate
from .namelists import Namelist
from .operations import orbit_of
from .settings import customary, settings_numbered, with_choice
from .wyckoff import wyckoff_position

_IBRAV = {
    'triclinic': {'P': 14},
    'monoclinic': {'P': 12, 'B': 13, 'C': 13},
    'orthorhombic': {'P': 8, 'C': 9, 'A': 91, 'F': 10, 'I': 11},
    'tetragonal': {'P': 6, 'I': 7},
    'trigonal': {'P': 4, 'R': 5},
    'hexagonal': {'P': 4},
    'cubic': {'P': 1, 'F': 2, 'I': 3},
}
#: For these lattices, pw.x does not take the group's axes along those of the conventional cell. The rows are the
#: group's axes in units of pw.x's lattice vectors.
_OTHER_AXES = {
    2: [[-1, 1, -1], [-1, 1, 1], [1, 1, -1]],
    5: [[1, 0, -1], [-1, 1, 0], [-1, -1, -1]],
    7: [[1, 0, -1], [-1, 1, 0], [0, 1, 1]],
    91: [[1, 0, 0], [0, 1, 1], [0, 1, -1]],
}


def lattice_of_group(system: Namelist) -> int:
    """Return the ``ibrav`` that goes with the space group."""
    setting = setting_of(system)
    ibrav = _IBRAV[setting.crystal_system_str()][setting.hm[0]]
    if setting.monoclinic_unique_axis() == 'b':
        ibrav = -ibrav
    if system.integer('ibrav', ibrav) not in (ibrav, -1):
        raise InputError(
            f'space group {setting.number} has ibrav = {ibrav}, not {system.text("ibrav")}: remove `ibrav`'
        )
    return ibrav


def site_of(system: Namelist, words: list[str]) -> list[float]:
    """Return the coordinates in a row: three numbers, or a Wyckoff position such as ``8g`` and its free ones."""
    if re.fullmatch(r'\d{1,3}[A-Za-z]', words[1]):
        matrix, words_left = wyckoff_position(setting_of(system), words[1]), words[2:]
    else:
        matrix, words_left = np.eye(3, 4), words[1:]
    free = np.flatnonzero(matrix[:, :3].any(axis=0))
    flags = words_left[len(free) :]
    if len(words_left) < len(free) or len(flags) not in (0, 3) or not set(flags) <= {'0', '1'}:
        raise InputError(f'`{" ".join(words)[:60]}` in ATOMIC_POSITIONS needs {len(free)} coordinates: give just those')
    values = [evaluate(word, 'ATOMIC_POSITIONS') for word in words_left[: len(free)]]
    return (matrix[:, free] @ np.array(values) + matrix[:, 3]).tolist()


def expand_sites(system: Namelist, cell: Array, sites: Array) -> tuple[list[int], Array]:
    """Return the site that each atom of pw.x's ``cell`` comes from, and its reduced coordinates."""
    check_cell(cell, len(sites))
    setting, ibrav = setting_of(system), lattice_of_group(system)
    if ibrav in _OTHER_AXES and setting.ext != 'R':
        axes = np.array(_OTHER_AXES[ibrav])
    else:
        axes = np.linalg.inv(primitive_vectors(ibrav))
    matrices = np.array([operation.float_seitz() for operation in setting.operations().sym_ops])
    operations = SpaceGroup.spinless(axes.T @ matrices[:, :3, :3] @ np.linalg.inv(axes.T), matrices[:, :3, 3] @ axes)
    sources, images = [], []
    for number, site in enumerate(sites @ axes):
        images.append(orbit_of(operations, site, cell))
        sources += [number] * len(images[-1])
        check_atom_count(len(sources))
    return sources, np.concatenate(images)


def setting_of(system: Namelist) -> gemmi.SpaceGroup:
    """Return the setting of the space group that pw.x takes."""
    number = system.integer('space_group', 0)
    settings = settings_numbered(number)
    if not settings:
        raise InputError(f'there is no space group {number}: give a number from 1 to 230')
    # pw.x has one switch for all three: any of them chooses the second setting of whatever group is given.
    second = system.flag('uniqueb', False) or not system.flag('rhombohedral', True)
    second = second or system.integer('origin_choice', 1) == 2
    if 3 <= number <= 15 and not second:
        # Unique axis c, with the centring B and the glide b.
        return next(one for one in settings if one.monoclinic_unique_axis() == 'c' and not set(one.hm) & set('AIan'))
    if settings[0].hm[0] == 'R':
        return with_choice(settings, 'h' if second else 'r')[0]
    return with_choice(customary(settings), '2' if second else '1')[0]
