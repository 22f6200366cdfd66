"""A builder for whatever a user has at hand, and an account of what it would run."""

import math
from collections.abc import Mapping
from inspect import unwrap
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ProcessBuilder

from ..calculations.crystal import find_primitive, symmetrize
from ..core.errors import InputError
from ..core.summary import describe_atoms, describe_cell
from ..core.symmetry.crystals import irreducible_count
from ..data.structures import load_structure, to_crystal
from ..espresso.pseudos import family_label
from ..espresso.pw import has_hidden_symmetry, has_smaller_cell, is_magnetic, mesh_of
from ..formats.overrides import merged
from ..workflows.localize import LocalizeWorkChain
from ..workflows.model import stored_arrays
from ..workflows.protocols import unfolding
from ..workflows.protocols.codes import can_run, choose_codes
from ..workflows.protocols.recipe import job_options
from ..workflows.wannierize import OpfmWorkChain


def builder_for(source: Path | orm.Node, **arguments: Any) -> ProcessBuilder:
    """Return the builder for a structure, a finished run of ``pw.x``, or an earlier run of ours.

    :param arguments: those of `OpfmWorkChain.get_builder_from_protocol`.
    """
    if isinstance(source, orm.ProcessNode) and 'summary' in source.outputs:
        builder = _builder_from_run(source, **arguments)
    elif isinstance(source, orm.RemoteData | orm.ProcessNode):
        if isinstance(source, orm.ProcessNode) and 'remote_folder' not in source.outputs:
            raise InputError(f'process {source.pk} is neither a finished run of pw.x nor one of aiida-opfm')
        folder = source if isinstance(source, orm.RemoteData) else source.outputs.remote_folder
        builder = OpfmWorkChain.get_builder_from_protocol(parent_folder=folder, **arguments)
    else:
        builder = OpfmWorkChain.get_builder_from_protocol(structure=load_structure(source), **arguments)  # type: ignore[arg-type]
    builder['metadata']['label'] = label_of(source)
    return builder


def describe_builder(builder: ProcessBuilder) -> dict[str, Any]:
    """Return the ``inputs`` as plain values and, for a structure, the cell, the family and the meshes of its run."""
    inputs = builder._inputs(prune=True)
    if 'scf' not in inputs:
        return {'inputs': _plain(inputs)}
    structure, job = _cell_to_run(inputs), inputs['scf']['pw']
    return {
        'formula': describe_atoms(to_crystal(structure).symbols)['formula'],
        **describe_cell(to_crystal(structure)),
        'pseudo_family': family_label(job['pseudos'], _plain(inputs.get('pseudo_family'))),
        'mesh': list(mesh_of(inputs, structure)),
        'scf_mesh': list(mesh_of(inputs['scf'], structure)),
        'inputs': _plain(inputs),
    }


def unfolding_hint(builder: ProcessBuilder) -> str | None:
    """Return what ``--unfold`` would save, if it applies to a structure and the builder says nothing about it."""
    inputs = builder._inputs(prune=True)
    if 'scf' not in inputs or 'unfold' in inputs:
        return None
    job = inputs['scf']['pw']
    if unfolding.obstacle(unfolding.code_beside(job['code']), job['code'], job['pseudos']):
        return None
    structure = _cell_to_run(inputs)
    mesh = mesh_of(inputs, structure)
    fewer, every = irreducible_count(to_crystal(structure), mesh), math.prod(mesh)
    if fewer == every or is_magnetic(job['parameters'].get('SYSTEM', {})):  # A magnet has less symmetry than its atoms.
        return None
    return f'--unfold would have pw.x compute {fewer} k-points in place of {every}, and get the others by symmetry'


def label_of(source: Path | orm.Node) -> str:
    """Return the label for the run of a file or a node."""
    return source.name.encode(errors='replace').decode()[:255] if isinstance(source, Path) else source.label


def _cell_to_run(inputs: Mapping[str, Any]) -> orm.StructureData:
    """Return the structure that the work chain will run. Unwrapped, its calcfunctions store nothing."""
    structure = inputs['structure']
    if inputs.get('symmetrize', True) and has_hidden_symmetry(structure):
        structure = unwrap(symmetrize)(structure)
    if inputs.get('primitive', True) and has_smaller_cell(structure, inputs['scf']['pw']):
        structure = unwrap(find_primitive)(structure)
    return structure


def _builder_from_run(
    run: Any, codes: Mapping[str, Any], overrides: Mapping[str, Any], options: Mapping[str, Any], **fixed: Any
) -> ProcessBuilder:
    repeated = {'opfm', 'wannier90', 'polish', 'clean_workdir', 'model'}
    if any(value is not None for value in fixed.values()) or (codes.keys() | overrides.keys()) - repeated:
        raise InputError(
            f'run {run.pk} is repeated from its stored arrays, so its DFT steps cannot change: '
            'give only options of the search and of Wannier90, or launch its structure'
        )
    steps = ['wannier90'] if 'wannier90' in run.inputs else []
    earlier = {step: run.inputs[step].code for step in steps if can_run(run.inputs[step].code)}
    jobs = {
        step: {'code': code, 'metadata': {'options': job_options(code, options, serial=True)}}
        for step, code in choose_codes({**earlier, **codes}, steps).items()
    }
    overrides = dict(overrides)
    wanted = overrides.pop('model', None)  # Here that port would be a model to start from.
    builder = LocalizeWorkChain.get_builder_from_run(run, merged(jobs, overrides))
    if wanted is not None:
        builder.model_from = stored_arrays(run) if wanted else {}
    return builder


def _plain(value: Any) -> Any:
    if isinstance(value, orm.Dict | orm.List | orm.BaseType):
        return value.get_list() if isinstance(value, orm.List) else value.value
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, orm.AbstractCode):
        return value.full_label
    if isinstance(value, orm.StructureData):
        return value.get_formula()
    if isinstance(value, orm.KpointsData) and 'mesh' in value.base.attributes.all:
        return list(value.get_kpoints_mesh()[0])
    return f'{type(value).__name__}<{value.pk}>' if isinstance(value, orm.Node) else value
