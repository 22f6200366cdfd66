"""The calcfunctions of a magnet: its moments before and after the SCF, its species, and the bands of its two spins."""

from dataclasses import replace
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import calcfunction

from ..core.bands import merged_order
from ..core.collinear import joined_overlaps, joined_projections
from ..core.errors import InputError
from ..core.lattice.crystal import Crystal
from ..core.numerics.linalg import Array
from ..core.symmetry.magnetism import as_found, departure, turned_to, with_magnetic_kinds
from ..data.nodes import OverlapsData, ProjectionsData
from ..data.structures import bands_node, to_crystal, to_structure, with_moments
from ..formats.espresso.stdout import final_moments
from ..formats.structures.atoms import check_atoms
from ..formats.structures.moments import as_moments
from .crystal import selected

SPINS = ('up', 'down')


def given_moments(crystal: Crystal, moments: Any, axis: Any) -> Array:
    """Return a crystal's moments under the inputs ``moments`` and ``axis``, as nodes or as plain values."""
    count = len(crystal.symbols)
    result = np.zeros((count, 3)) if crystal.moments is None else crystal.moments.copy()
    if hasattr(moments, 'keys'):
        for atom, names in enumerate(zip(crystal.kinds or crystal.symbols, crystal.symbols, strict=True)):
            if name := next((name for name in names if name in moments), None):
                result[atom] = as_moments(np.ravel(moments[name]).tolist(), 1, f'the moment of {name}')[0]
    elif moments is not None:
        numbers = [number for item in moments for number in np.ravel(item).tolist()]
        result = as_moments(numbers if any(numbers) else [0] * count, count, '`moments`')
    if moments is not None:
        check_atoms(replace(crystal, moments=result))
    return result if axis is None else turned_to(result, np.array(list(axis)))


@calcfunction
def set_moments(
    structure: orm.StructureData, moments: orm.Data | None = None, axis: orm.List | None = None
) -> orm.StructureData:
    """Return the structure with other ``moments``, by atom or by kind, and with collinear ones along an ``axis``."""
    result = given_moments(to_crystal(structure), moments, axis)
    return with_moments(structure, result if result.any() else None)


@calcfunction
def split_kinds(structure: Any) -> orm.StructureData:
    """Return the structure that pw.x is given: with a kind for each moment, and so the same for any axis."""
    crystal = with_magnetic_kinds(to_crystal(structure))
    before = dict(zip(crystal.kinds or (), map(structure.get_kind, structure.get_site_kindnames()), strict=True))
    kinds = [orm.Kind(symbols=kind.symbols, mass=kind.mass, name=name) for name, kind in before.items()]
    split = to_structure(replace(crystal, moments=None), kinds)
    return type(structure).from_structure(split, structure.hubbard) if hasattr(structure, 'hubbard') else split


@calcfunction
def read_moments(structure: orm.StructureData, retrieved: orm.FolderData, start: orm.Dict) -> dict[str, Any]:
    """Return the ``structure`` with the moments that an SCF has found and, if it is another state, the ``departure``.

    :param start: the ``moments`` that it started from, the ``axis`` of collinear ones, and the ``file`` of its output.
    """
    asked = replace(to_crystal(structure), moments=np.array(start['moments']))
    found = final_moments(retrieved.base.repository.get_object_content(start['file'], 'r'), len(asked.symbols))
    if found is None:
        raise InputError('pw.x has not printed its moments: leave `report` out of SYSTEM')
    found = found * start['axis'] if found.shape[1] == 1 else found
    change = departure(asked, found)
    outputs = {'structure': with_moments(structure, as_found(asked, found).moments)}
    return outputs | ({'departure': orm.Str(change)} if change else {})


@calcfunction
def merge_spins(energies: orm.BandsData) -> orm.BandsData:
    """Return the levels of both spins in one ascending list. The array ``spins`` has +1 or -1 for each."""
    channels = energies.get_bands()
    energies.clear_internal_cache()
    order = merged_order(channels)
    node = bands_node(energies.get_kpoints(), energies.cell, np.take_along_axis(np.hstack(channels), order, axis=1))
    node.labels = energies.labels or []
    node.set_array('spins', np.where(order < channels.shape[-1], 1, -1))
    return node


@calcfunction
def join_spins(selection: orm.Dict, **arrays: Any) -> dict[str, orm.Data]:
    """Return the ``overlaps`` and each kind of projections of the selected bands of both spins.

    :param arrays: those of all the bands of each spin, named as in ``overlaps_up`` and ``overlaps_down``.
    """
    chosen, channels = selected(selection), [arrays[f'overlaps_{spin}'].get_overlaps() for spin in SPINS]
    order = np.argsort(np.hstack([one.energies for one in channels]), axis=1, kind='stable')[:, chosen.bands]
    overlaps = OverlapsData(replace(joined_overlaps(channels, order), direct_gap=chosen.direct_gap))
    overlaps.base.attributes.set_many({'bands': chosen.first_and_last, 'indirect_gap': chosen.indirect_gap})
    outputs: dict[str, orm.Data] = {'overlaps': overlaps}
    for name in {name.rpartition('_')[0] for name in arrays} - {'overlaps'}:
        parts = [arrays[f'{name}_{spin}'].get_projections() for spin in SPINS]
        outputs[name] = ProjectionsData(joined_projections(parts, order))
    return outputs
