"""The crystal of a run: its picture, its cell and its atoms."""

from aiida import orm
from ase.geometry import cell_to_cellpar

from ...core.lattice.crystal import Crystal
from ...data.nodes import RecordData
from ...data.structures import to_crystal
from .summaries import Table

#: No more atoms than this are listed.
_LISTED = 200


def crystal_of(run: orm.WorkflowNode) -> Crystal | None:
    """Return the cell that was run or, failing that, the one that was given."""
    for name in ('structure', 'model', 'overlaps'):
        for nodes in (run.outputs, run.inputs):
            node = nodes[name] if name in nodes else None  # noqa: SIM401
            if isinstance(node, orm.StructureData):
                return to_crystal(node)
            if isinstance(node, RecordData):
                return node.get_crystal()
    return None


def cell_lines(crystal: Crystal) -> list[tuple[str, str]]:
    """Return the lengths and angles of the cell, and in how many directions the crystal extends."""
    a, b, c, alpha, beta, gamma = cell_to_cellpar(crystal.cell)
    return [
        ('extent', ('a molecule', 'a chain', 'a layer', 'a bulk crystal')[sum(crystal.extended)]),
        ('lengths', f'a = {a:.4f} Å, b = {b:.4f} Å, c = {c:.4f} Å'),
        ('angles', f'α = {alpha:.2f}°, β = {beta:.2f}°, γ = {gamma:.2f}°'),
    ]


def atoms_table(crystal: Crystal) -> Table:
    """Return the reduced positions of the atoms, and their moments."""
    atoms = list(zip(crystal.symbols, crystal.fractional.round(5) + 0, strict=True))
    rows = [(symbol, *(f'{value:.5f}' for value in position)) for symbol, position in atoms[:_LISTED]]
    title = (
        'Atoms, in reduced coordinates' if len(rows) == len(atoms) else f'The first {len(rows)} of {len(atoms)} atoms'
    )
    if crystal.moments is None:
        return Table(title, ('atom', 'along a', 'along b', 'along c'), rows)
    moments = ('({:.2f}, {:.2f}, {:.2f})'.format(*moment) for moment in crystal.moments.round(2) + 0)
    rows = [(*row, moment) for row, moment in zip(rows, moments, strict=False)]
    return Table(title, ('atom', 'along a', 'along b', 'along c', 'Cartesian moment (μB)'), rows)
