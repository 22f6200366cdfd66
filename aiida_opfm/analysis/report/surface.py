from aiida import orm

from ..phrases import Row
from .pictures import Picture


def surface_picture(run: orm.WorkflowNode, row: Row, compute: bool = True) -> Picture:
    return Picture('The surface spectrum', reason='the run has no model')
