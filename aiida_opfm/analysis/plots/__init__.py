"""Pictures. Each function takes core objects and returns a matplotlib figure; `plot_run` draws a stored run."""

from typing import TYPE_CHECKING, Any

from .bands import plot_bands, plot_model_bands
from .functions import plot_amplitudes, plot_flow
from .search import plot_convergence, plot_overlap_histogram, plot_weights
from .surface import plot_surface

if TYPE_CHECKING:
    from .run import plot_run

__all__ = [
    'plot_amplitudes',
    'plot_bands',
    'plot_convergence',
    'plot_flow',
    'plot_model_bands',
    'plot_overlap_histogram',
    'plot_run',
    'plot_surface',
    'plot_weights',
]


def __getattr__(name: str) -> Any:
    """Load `plot_run` when it is asked for, as it alone needs AiiDA."""
    if name != 'plot_run':
        raise AttributeError(f'module {__name__!r} has no attribute {name!r}')
    from .run import plot_run

    return plot_run


def __dir__() -> list[str]:
    return [*globals(), 'plot_run']
