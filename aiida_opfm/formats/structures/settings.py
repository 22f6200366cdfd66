"""The settings of a space group that a name or a number can stand for."""

import functools
import re

import gemmi
import numpy as np
import spglib
from ase.spacegroup import Spacegroup
from ase.spacegroup.spacegroup import SpacegroupNotFoundError

from ...core.symmetry.crystals import ask_spglib
from ...core.symmetry.space_group import SpaceGroup
from .operations import from_gemmi

#: What follows a name to choose its origin or its axes. ICSD has S and Z for the origins, and RS or HR for the axes.
_CHOICE = re.compile(
    r'(?::\s*(?P<colon>[12hr])|\(?\s*origin\s*(?:choice)?\s*(?P<origin>[12])\s*\)?'
    r'|\(?\s*(?P<axes>[hr])(?:exagonal|hombohedral)\s*(?:axes|setting)?\s*\)?|(?P<letter>[hr](?=[rs]?$)|[sz])[rs]?)$'
)


def settings_named(name: str) -> list[gemmi.SpaceGroup]:
    """Return the settings that a Hermann-Mauguin symbol can stand for, which are none if it is unknown."""
    name, choice = re.sub('[{}]', '', name).strip().lower(), ''
    if suffix := _CHOICE.search(name, 2):
        name, choice = name[: suffix.start()], next(filter(None, suffix.groups()))
    settings = _names().get(_squeezed(name), [])
    if not settings and re.fullmatch(
        'h[-0-9 mc]+', name.strip()
    ):  # The Protein Data Bank's name for R with hexagonal axes.
        settings, choice = _names().get(_squeezed('r' + name[1:]), []), 'h'
    return with_choice(settings, {'s': '1', 'z': '2'}.get(choice, choice))


def settings_numbered(number: int) -> list[gemmi.SpaceGroup]:
    """Return the settings of a group in the International Tables, the standard one first."""
    return [setting for setting in list(gemmi.spacegroup_table())[:530] if setting.number == number]


def with_choice(settings: list[gemmi.SpaceGroup], code: str) -> list[gemmi.SpaceGroup]:
    """Return the settings that have a code such as 2, h, b1 or 1cab, or all of them if none has."""
    code = code.lower()
    by_axes = [one for one in settings if code == one.ext.strip('\0').lower() + (one.qualifier or 'abc')]
    by_origin = [one for one in settings if one.ext.lower() == code[:1]]
    return by_axes or by_origin or settings


def customary(settings: list[gemmi.SpaceGroup]) -> list[gemmi.SpaceGroup]:
    """Return those with the standard axes, or else with the unique axis b, if there are any."""
    standard = [one for one in settings if one.hm == settings_numbered(one.number)[0].hm]
    return standard or [one for one in settings if one.monoclinic_unique_axis() == 'b'] or settings


def operations_of(setting: gemmi.SpaceGroup) -> SpaceGroup:
    """Return a setting's operations. Where ASE has the setting, they are in its order, and so then are the atoms."""
    operations = from_gemmi(setting.operations())
    for choice in (1, 2):
        try:
            rotations, translations = zip(*Spacegroup(setting.number, choice).get_symop(), strict=True)
        except SpacegroupNotFoundError:
            break
        ordered = SpaceGroup.spinless(np.array(rotations, dtype=float), np.rint(24 * np.array(translations)) / 24)
        if len(ordered) == len(operations) and ordered.same_as(operations):
            return ordered
    return operations


def _squeezed(name: str) -> str:
    """Return a name without what its spellings differ in: `P 21/c`, `P2_1/c` and `P2(1)/c` are the same."""
    return re.sub(r'[\s_()$~]', '', name.lower())


@functools.cache
def _names() -> dict[str, list[gemmi.SpaceGroup]]:
    """Return the settings under each of their names: short, full, with the glide e, and cubic without the bar."""
    table = list(gemmi.spacegroup_table())
    names: dict[str, list[gemmi.SpaceGroup]] = {}
    for index, setting in enumerate(table):
        spellings = {setting.hm}
        if index < 530:  # Both libraries list these in the order of the International Tables.
            listed = ask_spglib(spglib.get_spacegroup_type, index + 1)
            spellings.add(listed.international_full)
            if setting.number > 15:
                spellings.add(listed.international)
        if setting.crystal_system_str() == 'monoclinic':
            spellings.add(' '.join(part for part in setting.hm.split() if part != '1'))
        if setting.number >= 200:
            spellings |= {spelling.replace('-3', '3') for spelling in spellings}
        for key in {_squeezed(spelling) for spelling in spellings}:
            names.setdefault(key, []).append(setting)
    return names
