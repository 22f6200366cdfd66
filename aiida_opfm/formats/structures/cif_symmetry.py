"""The symmetry that a CIF states: as operations, as a Hall symbol, as a name and as a number."""

import logging
import re
from dataclasses import dataclass

import gemmi

from ...core.errors import InputError
from ...core.numerics.linalg import Array
from ...core.symmetry.space_group import SpaceGroup
from .cif_items import Items
from .operations import fits_cell, from_gemmi, from_triplets
from .settings import customary, operations_of, settings_named, settings_numbered, with_choice

_LOGGER = logging.getLogger(__name__)
_IDENTITY = ['x,y,z']


@dataclass(frozen=True)
class Statement:
    """One statement of the symmetry.

    :param text: how a message refers to it.
    :param number: that of the space group, if it can be told.
    :param settings: the operations that it can stand for and that fit the cell, by the name of their setting.
    :param exact: whether it leaves no choice of origin.
    """

    text: str
    number: int | None
    settings: dict[str, SpaceGroup]
    exact: bool = False


def read_symmetry(items: Items, cell: Array) -> list[Statement]:
    """Return the statements, the most exact one first. It is the one that makes the atoms."""
    name = items.text(
        '_space_group_name_h-m_alt',
        '_symmetry_space_group_name_h-m',
        '_space_group_name_h-m_full',
        '_space_group_name_h-m',
        '_space_group_name_h-m_ref',
    )
    hall = items.text('_space_group_name_hall', '_symmetry_space_group_name_hall')
    number = items.text('_space_group_it_number', '_symmetry_int_tables_number')
    code = items.text('_space_group_it_coordinate_system_code', '_symmetry_space_group_setting')
    listed, of_hall = _listed(items, cell), _of_hall(hall, cell)
    of_name = _of_settings(f'the name `{name[:40]}`', with_choice(settings_named(name), code), cell)
    numbered = settings_numbered(int(number)) if re.fullmatch('[0-9]{1,3}', number) else []
    of_number = _of_settings(f'the number {number}', with_choice(numbered, code), cell)

    if not (listed or of_hall or of_name):
        # A name that we do not know may hold a setting, so the number does not make up for it.
        if unknown := (name or hall or ('' if of_number else number)):
            raise InputError(f'the space group `{unknown[:40]}` is unknown: mend it, or list its operations in the CIF')
        if of_number is None:
            return [Statement('no space group', 1, {'P 1': from_triplets(_IDENTITY)})]
        if len({setting.hm for setting in numbered}) > 1 and of_number.settings:
            _LOGGER.warning(
                'the CIF gives only the number of its group, which is taken for %s', ' or '.join(of_number.settings)
            )
    statements = [statement for statement in (listed, of_hall, of_name, of_number) if statement]
    if not statements[0].settings:
        raise InputError(f'the lengths and angles of the cell do not fit {statements[0].text}: mend one of them')
    return statements


def _listed(items: Items, cell: Array) -> Statement | None:
    triplets = items.column('_space_group_symop_operation_xyz', '_symmetry_equiv_pos_as_xyz')
    if not triplets:
        return None
    operations = from_triplets(triplets)
    if not operations.is_closed():
        raise InputError(
            f'the {len(operations)} symmetry operations do not form a group, so one is wrong or missing: mend the '
            'list, or remove it and name the group'
        )
    return _of_operations(f'the list of {len(operations)} operations', operations, cell)


def _of_hall(symbol: str, cell: Array) -> Statement | None:
    try:
        group = gemmi.symops_from_hall(symbol.replace('_', ' ').replace(';', ' '))
    except (RuntimeError, ValueError):
        return None
    setting = gemmi.find_spacegroup_by_ops(group)
    operations = operations_of(setting) if setting else from_gemmi(group)
    return _of_operations(f'the Hall symbol `{symbol[:40]}`', operations, cell)


def _of_operations(text: str, operations: SpaceGroup, cell: Array) -> Statement:
    return Statement(text, operations.number(cell), {text: operations} if fits_cell(operations, cell) else {})


def _of_settings(text: str, settings: list[gemmi.SpaceGroup], cell: Array) -> Statement | None:
    if not settings:
        return None
    fitting = [setting for setting in settings if fits_cell(from_gemmi(setting.operations()), cell)]
    operations = {setting.xhm(): operations_of(setting) for setting in customary(fitting)}
    return Statement(text, settings[0].number, operations, exact=len(settings) == 1 and settings[0].ext in '12')
