"""Calcfunctions and CalcJobs, each a thin wrapper around the core or an executable."""

from .espresso import OverlapsCalculation, ProjectionsCalculation
from .method import optimize_projections
from .search import OpfmCalculation
from .unfold import UnfoldCalculation
from .wannier90 import Wannier90Calculation

__all__ = [
    'OpfmCalculation',
    'OverlapsCalculation',
    'ProjectionsCalculation',
    'UnfoldCalculation',
    'Wannier90Calculation',
    'optimize_projections',
]
