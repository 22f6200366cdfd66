"""A builder for whatever a user has at hand, and an account of what it would run."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ProcessBuilder

from ..core.errors import InputError
from ..core.summary import describe_atoms, describe_cell
from ..core.symmetry.crystals import irreducible_count
from ..core.symmetry.magnetism import is_magnet
from ..data.structures import load_structure, to_crystal
from ..espresso.cells import cell_to_run
from ..espresso.estimate import estimate_run
from ..espresso.hamiltonian import is_magnetic
from ..espresso.pseudos import family_label
from ..espresso.pw import mesh_of, overlaps_mesh
from ..formats.espresso.finished import find_save_folder, read_finished_run
from ..formats.espresso.schema import SCHEMA_FILE
from ..formats.espresso.settings import PwSettings, read_settings
from ..formats.overrides import merged
from ..workflows.localize import LocalizeWorkChain
from ..workflows.model import stored_arrays
from ..workflows.protocols import unfolding
from ..workflows.protocols.codes import can_run, choose_codes
from ..workflows.protocols.recipe import Recipe, check_parent_allows, job_options
from ..workflows.protocols.stated import shifted_mesh
from ..workflows.wannierize import OpfmWorkChain
from .continuation import can_continue, continuing_builder
from .foreground import close_if_abandoned
from .imports import import_run, inputs_of


def builder_for(source: Path | orm.Node, dry_run: bool = False, **arguments: Any) -> ProcessBuilder:
    """Return the builder for a structure, a finished run of ``pw.x``, or an earlier run of ours.

    :param dry_run: store nothing. The builder for a folder of ``pw.x`` then only describes the run.
    :param arguments: those of `OpfmWorkChain.get_builder_from_protocol`.
    """
    if isinstance(source, orm.WorkFunctionNode) and 'summary' in source.inputs:  # A screen's second entry of a crystal.
        source = source.inputs.summary.creator.caller
    if isinstance(source, orm.WorkChainNode):
        close_if_abandoned(source)
    turned = 'axis' in (arguments.get('overrides') or {})
    if isinstance(source, orm.WorkChainNode) and (can_continue(source) or (turned and 'scf' in source.inputs)):
        builder = continuing_builder(source, **arguments)
    elif isinstance(source, orm.ProcessNode) and 'summary' in source.outputs:
        builder = _builder_from_run(source, **arguments)
    elif isinstance(source, orm.RemoteData | orm.ProcessNode):
        builder = Recipe(OpfmWorkChain, parent_folder=_folder_of(source), **arguments).builder(None)
    elif isinstance(source, Path) and (source.is_dir() or source.name == SCHEMA_FILE):
        builder = _builder_from_folder(find_save_folder(source), dry_run, **arguments)
    else:
        builder = Recipe(OpfmWorkChain, **arguments).builder(load_structure(source), settings_of(source))  # type: ignore[arg-type]
    ports = builder.process_class.spec().inputs
    if reason := ports.validator and ports.validator(builder._inputs(prune=True), ports):
        raise InputError(reason)
    builder['metadata']['label'] = label_of(source)
    return builder


def settings_of(source: Path | orm.Node) -> PwSettings | None:
    """Return the settings that come with a structure, if it is in an input file of ``pw.x``."""
    return read_settings(source) if isinstance(source, Path) else None


def describe_builder(builder: ProcessBuilder) -> dict[str, Any]:
    """Return the ``inputs`` as plain values and, for a structure, the cell, the family, the meshes and the cost."""
    inputs = builder._inputs(prune=True)
    if 'scf' not in inputs:
        return {'inputs': _plain(inputs)}
    structure, job = cell_to_run(inputs), inputs['scf']['pw']
    crystal = to_crystal(structure)
    moments = None if crystal.moments is None else (crystal.moments.round(4) + 0).tolist()
    known = {**describe_cell(crystal), 'starting_moments': moments}
    return {
        'formula': describe_atoms(crystal.symbols)['formula'],
        **{key: value for key, value in known.items() if value is not None},
        'pseudo_family': family_label(job['pseudos'], _plain(inputs.get('pseudo_family'))),
        'mesh': list(overlaps_mesh(inputs, structure)),
        'scf_mesh': list(mesh_of(inputs['scf'], structure)),
        'estimate': estimate_run(inputs, structure),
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
    structure = cell_to_run(inputs)
    mesh = overlaps_mesh(inputs, structure)
    fewer, every = irreducible_count(to_crystal(structure), mesh), math.prod(mesh)
    magnetic = is_magnet(to_crystal(structure)) or is_magnetic(job['parameters'].get('SYSTEM', {}))
    if fewer == every or magnetic:  # A magnet has less symmetry than its atoms.
        return None
    return f'--unfold would have pw.x compute {fewer} k-points in place of {every}, and get the others by symmetry'


def label_of(source: Path | orm.Node) -> str:
    """Return the label for the run of a file or a node."""
    return source.absolute().name.encode(errors='replace').decode()[:255] if isinstance(source, Path) else source.label


def _folder_of(source: Any) -> orm.RemoteData:
    if isinstance(source, orm.RemoteData):
        return source
    if not source.is_terminated:
        raise InputError(
            f'process {source.pk} is still under way: wait for it, or end it with `verdi process kill {source.pk}`'
        )
    if 'remote_folder' not in source.outputs:
        raise InputError(f'process {source.pk} is neither a finished run of pw.x nor one of aiida-opfm')
    return source.outputs.remote_folder


def _builder_from_folder(folder: Path, dry_run: bool, codes: Mapping[str, Any], **arguments: Any) -> ProcessBuilder:
    """Return the builder that goes on from a folder ``prefix.save``. It is copied once the options are checked."""
    run, overrides = read_finished_run(folder), arguments['overrides']
    check_parent_allows(overrides, arguments['soc'], arguments['pseudo_family'])
    named = codes.get('pw') or overrides.get('nscf', {}).get('pw', {}).get('code')
    inputs = inputs_of(run, choose_codes({'pw': named}, ['pw'])['pw'])
    codes = {**codes, 'pw': inputs['scf']['pw']['code']}
    as_run = {key: inputs[key] for key in inputs.keys() - {'structure'}}
    as_run.update(primitive=False, symmetrize=False, orient=False)
    if run.settings.mesh:
        as_run['scf'] = as_run['scf'] | {'kpoints': shifted_mesh(run.settings.mesh)}
    described: dict[str, Any] = arguments | {'overrides': merged(overrides, as_run)}
    described['soc'] = bool(run.settings.parameters['SYSTEM'].get('lspinorb'))
    builder = Recipe(OpfmWorkChain, codes, **described).builder(inputs['structure'])
    if dry_run:
        builder['metadata']['description'] = f'goes on from {folder}, whose SCF is described here and is not run again'
        return builder
    return Recipe(OpfmWorkChain, codes, parent_folder=import_run(run, inputs), **arguments).builder(None)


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
    if isinstance(value, orm.SinglefileData) and not value.is_stored:
        return value.filename
    return f'{type(value).__name__}<{value.pk}>' if isinstance(value, orm.Node) else value
