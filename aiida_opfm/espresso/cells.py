"""The cell that a run computes, which a dry run and a screen need to know before it starts."""

from collections.abc import Mapping
from inspect import unwrap
from typing import Any

from aiida import orm

from ..calculations.crystal import find_primitive, idealize, orient, remove_hubbard, symmetrize
from ..calculations.magnetism import set_moments
from ..core.errors import InputError
from .hubbard import onsite_terms
from .magnetism import moments_of
from .pw import has_better_orientation, has_hidden_symmetry, has_smaller_cell


def cell_to_run(inputs: Mapping[str, Any], recorded: bool = False) -> orm.StructureData:
    """Return the ``structure`` among a work chain's inputs, with its moments and symmetry, in its primitive cell.

    :param recorded: whether the steps are calcfunctions. Otherwise nothing is stored.
    """
    structure, step = inputs['structure'], (lambda function: function) if recorded else unwrap
    if 'hubbard' in inputs and onsite_terms(structure) is not None:
        structure = step(remove_hubbard)(structure)
    if given := {name: inputs[name] for name in ('moments', 'axis') if name in inputs}:
        moments_of(inputs)  # Refuse them before a step is recorded.
        structure = step(set_moments)(structure, **given)
    if 'symprec' in inputs:
        if type(structure) is not orm.StructureData:
            raise InputError(f'a {type(structure).__name__} cannot be idealised: give a plain structure, and --hubbard')
        structure = step(idealize)(structure, inputs['symprec'])
    elif inputs.get('symmetrize', True) and has_hidden_symmetry(structure):
        structure = step(symmetrize)(structure)
    if inputs.get('primitive', True) and has_smaller_cell(structure, inputs['scf']['pw']):
        structure = step(find_primitive)(structure)
    if inputs.get('orient') and has_better_orientation(structure, inputs['scf']['pw']):
        structure = step(orient)(structure)
    return structure
