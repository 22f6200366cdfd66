"""Pictures. Each function takes core objects and returns a matplotlib figure; `plot_run` draws a stored run."""

from .bands import plot_bands, plot_model_bands
from .functions import plot_amplitudes, plot_flow
from .run import plot_run
from .search import plot_convergence, plot_overlap_histogram, plot_weights
from .surface import plot_surface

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
