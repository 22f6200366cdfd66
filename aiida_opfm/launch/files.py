"""A user's Wannier90 files as the inputs of a run."""

from pathlib import Path

from aiida import orm

from ..calculations.sources import describe_seed, disentangle_bands, import_seed
from ..core.errors import InputError


def import_files(files: dict[str, Path], bands: range | None) -> dict[str, orm.Data]:
    """Return the ``overlaps`` and ``projections`` in a set of Wannier90 files, as recorded nodes.

    For entangled bands they are those of the smoothest subspace, and come with a ``topology`` that claims nothing.
    """
    outputs, node = import_seed.run_get_node(describe_seed(files, bands))
    if outputs and 'windows' in outputs:
        outputs, node = disentangle_bands.run_get_node(**outputs)
    if not outputs:
        raise InputError(node.exit_message)
    return {name: output for name, output in outputs.items() if name != 'subspace'}
