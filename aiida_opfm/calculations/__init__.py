"""Calcfunctions and CalcJobs, each a thin wrapper around the core or an executable."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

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


def __getattr__(name: str) -> Any:
    """Load the jobs of Quantum ESPRESSO only when they are asked for, so that a run with no DFT starts sooner."""
    if name in ('OverlapsCalculation', 'ProjectionsCalculation'):
        return getattr(import_module('aiida_opfm.calculations.espresso'), name)
    raise AttributeError(f'module {__name__!r} has no attribute {name!r}')


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
