"""The node of functions in real space."""

from aiida import orm

from ..core.states.grids import Grid
from .nodes import RecordData


class RealSpaceData(RecordData):
    """Wannier functions, or the orbitals of a model, each on a grid in a box around it."""

    @property
    def count(self) -> int:
        """The number of functions."""
        return len(self.figures['norms'])

    def get_grid(self, number: int) -> Grid:
        """Return one function, counted from 0: its ``origin``, ``steps`` and ``values``."""
        origin, steps = (self.get_array(name)[number] for name in ('origins', 'steps'))
        return Grid(origin, steps, self.get_array(f'values_{number}'))


def stored_grids(functions: orm.Data) -> RealSpaceData | None:
    """Return the newest grids of some functions, or of the orbitals of a model."""
    query = orm.QueryBuilder().append(orm.Data, filters={'id': functions.pk}, tag='functions')
    query.append(orm.CalcJobNode, with_incoming='functions', tag='job').append(RealSpaceData, with_incoming='job')
    return max(query.all(flat=True), key=lambda node: node.ctime, default=None)
