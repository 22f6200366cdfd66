"""Calcfunctions that make overlaps and projections with no DFT run: from a model, or from a user's files."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import calcfunction

from ..core.entangled import EntangledBands, smoothest_subspace
from ..core.errors import InputError
from ..core.wannier.disentangle import Windows
from ..data.nodes import ModelData, OverlapsData, ProjectionsData, TopologyData
from ..formats.text import open_bytes
from ..formats.wannier90.seed import find_seed, is_entangled, read_entangled, read_seed
from .method import refusal


@calcfunction
def solve_model(model: ModelData, mesh: orm.List) -> Any:
    """Return the ``overlaps`` and ``projections`` of a model on a mesh, and its ``topology`` from meshes of its own."""
    try:
        tight_binding = model.get_model()
        overlaps, projections = tight_binding.solve(mesh.get_list())
        topology = tight_binding.topology()
    except InputError as error:
        return refusal(error)
    return {
        'overlaps': OverlapsData(overlaps),
        'projections': ProjectionsData(projections),
        'topology': TopologyData(topology),
    }


def describe_seed(files: dict[str, Path], bands: range | None) -> orm.Dict:
    """Return the input of `import_seed`: where the files are, and their checksums. Their text is not stored."""
    checksums = {}
    for suffix, path in files.items():
        digest = hashlib.sha256()
        with open_bytes(path) as stream:
            while piece := stream.read(1 << 22):
                digest.update(piece)
        checksums[suffix.lstrip('.')] = digest.hexdigest()
    selection = bands and [bands.start + 1, bands.stop]
    return orm.Dict({'path': str(files['.win'].absolute()), 'sha256': checksums, 'bands': selection})


@calcfunction
def import_seed(source: orm.Dict) -> Any:
    """Return the ``overlaps`` and ``projections`` in Wannier90 files, and an entangled set's ``windows``."""
    bands = source['bands'] and range(source['bands'][0] - 1, source['bands'][1])
    try:
        if is_entangled(find_seed(source['path']), bands):
            return _entangled_nodes(read_entangled(source['path']))
        overlaps, projections = read_seed(source['path'], bands)
    except InputError as error:
        return refusal(error)
    return {'overlaps': OverlapsData(overlaps), 'projections': ProjectionsData(projections)}


@calcfunction
def disentangle_bands(overlaps: OverlapsData, projections: ProjectionsData, windows: orm.ArrayData) -> Any:
    """Return the ``overlaps``, ``projections`` and ``topology`` of the smoothest subspace, and that ``subspace``.

    :param windows: the arrays ``frozen`` and ``allowed`` of `Windows`, and the attribute ``num_wann``.
    """
    masks = Windows(windows.get_array('frozen'), windows.get_array('allowed'))
    num_wann = windows.base.attributes.get('num_wann')
    try:
        found = smoothest_subspace(
            EntangledBands(overlaps.get_overlaps(), projections.get_projections(), masks, num_wann)
        )
    except InputError as error:
        return refusal(error)
    return {
        'overlaps': OverlapsData(found.overlaps),
        'projections': ProjectionsData(found.projections),
        'topology': TopologyData(found.topology),
        'subspace': orm.ArrayData({'states': found.states, 'history': np.array(found.history)}),
    }


def _entangled_nodes(bands: EntangledBands) -> dict[str, orm.Data]:
    windows = orm.ArrayData({'frozen': bands.windows.frozen, 'allowed': bands.windows.allowed})
    windows.base.attributes.set('num_wann', bands.num_wann)
    return {
        'overlaps': OverlapsData(bands.overlaps),
        'projections': ProjectionsData(bands.projections),
        'windows': windows,
    }
