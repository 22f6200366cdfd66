"""Node classes: arrays and queryable figures go in, core objects come out."""

from .nodes import ModelData, OpfmResultData, OverlapsData, ProjectionsData, SummaryData, TopologyData, WannierData
from .real_space import RealSpaceData
from .surface import SurfaceData

__all__ = [
    'ModelData',
    'OpfmResultData',
    'OverlapsData',
    'ProjectionsData',
    'RealSpaceData',
    'SummaryData',
    'SurfaceData',
    'TopologyData',
    'WannierData',
]
