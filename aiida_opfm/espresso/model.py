"""What a model needs from the DFT steps: which further orbitals, and how many bands."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from ase.data import atomic_numbers

from ..core.bands import BandSelection
from ..core.fit.orbitals import count_model_bands
from .pseudos import count_in_shells, count_orbitals, describe_pseudo, valence_shells

#: The elements up to the zinc group, whose outermost p shell is empty, and often missing from their pseudopotentials.
_METALS = (3, 4, 11, 12, *range(19, 31), *range(37, 49), *range(55, 81), *range(87, 113))
#: Those of the first two groups whose conduction bands come from an empty d shell too.
_HEAVY_ALKALINE = (19, 20, 37, 38, 55, 56, 87, 88)
#: The noble gases, whose lowest empty band comes from the next s shell.
_NOBLE_GASES = (2, 10, 18, 36, 54, 86)
_EMPTY_SHELLS = {0: _NOBLE_GASES, 1: _METALS, 2: _HEAVY_ALKALINE}


def is_wanted(inputs: Mapping[str, Any], system: Mapping[str, Any]) -> bool:
    """Return whether a run with these inputs, and this SYSTEM namelist, sets out to make a model."""
    return bool(inputs.get('model', system.get('lspinorb') or inputs.get('metal_indices')))


def contradiction(inputs: Mapping[str, Any]) -> str | None:
    """Return what a run's inputs ask of a model that they rule out."""
    if inputs.get('metal_indices') and not inputs.get('model', True):
        return '`metal_indices` needs a `model`: leave out --no-model'
    return None


def lacking_shells(structure: orm.StructureData, pseudos: Mapping[str, Any]) -> list[list[int]]:
    """Return the atom, from 0, and the l of each empty valence shell that a pseudopotential has no orbitals for."""
    lacking = {}
    for name, pseudo in pseudos.items():
        number = atomic_numbers[pseudo.element]
        wanted = [momentum for momentum, elements in _EMPTY_SHELLS.items() if number in elements]
        lacking[name] = [momentum for momentum in wanted if momentum not in describe_pseudo(pseudo).open_momenta]
    return [[atom, momentum] for atom, site in enumerate(structure.sites) for momentum in lacking[site.kind_name]]


def count_model_orbitals(structure: orm.StructureData, pseudos: Mapping[str, Any]) -> int:
    """Return the orbitals of a model for one spin, with those of any semicore bands."""
    atomic = count_orbitals(structure, pseudos)
    return atomic + count_in_shells(
        lacking_shells(structure, pseudos) if atomic else valence_shells(structure, pseudos)
    )


def last_band(job: orm.CalcJobNode, selection: BandSelection) -> int:
    """Return up to which band, counted from 1, a model of the crystal of this job needs the states."""
    orbitals = count_model_orbitals(job.inputs.structure, dict(job.inputs.pseudos)) * (2 if selection.spinors else 1)
    return selection.num_semicore + count_model_bands(orbitals - selection.num_semicore, selection.spinors)
