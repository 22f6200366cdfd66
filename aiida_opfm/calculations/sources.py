"""Calcfunctions that make overlaps and projections with no DFT run: from a model, or from a user's files."""

import hashlib
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import calcfunction

from ..core.errors import InputError
from ..data.nodes import ModelData, OverlapsData, ProjectionsData, TopologyData
from ..formats.text import open_bytes
from ..formats.wannier90.seed import read_seed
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
    """Return the ``overlaps`` and ``projections`` in a set of Wannier90 files."""
    bands = source['bands'] and range(source['bands'][0] - 1, source['bands'][1])
    try:
        overlaps, projections = read_seed(source['path'], bands)
    except InputError as error:
        return refusal(error)
    return {'overlaps': OverlapsData(overlaps), 'projections': ProjectionsData(projections)}
