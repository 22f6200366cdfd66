"""Calcfunctions and CalcJobs, each a thin wrapper around the core or an executable."""

from typing import TYPE_CHECKING

from .. import _lazy_names
from .method import optimize_projections
from .search import OpfmCalculation
from .unfold import UnfoldCalculation
from .wannier90 import Wannier90Calculation

if TYPE_CHECKING:
    from .espresso import OverlapsCalculation, ProjectionsCalculation

__all__ = [
    'OpfmCalculation',
    'OverlapsCalculation',
    'ProjectionsCalculation',
    'UnfoldCalculation',
    'Wannier90Calculation',
    'optimize_projections',
]

# A run with no DFT starts sooner without the jobs of Quantum ESPRESSO.
__getattr__, __dir__ = _lazy_names(__name__, OverlapsCalculation='.espresso', ProjectionsCalculation='.espresso')
