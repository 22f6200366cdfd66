"""Tight-binding models, free of AiiDA."""

from ..core.model.tight_binding import TightBindingModel
from .external import from_pythtb
from .files import from_wannier90, from_wanniertools, read_model
from .library import clifford, haldane, kane_mele, qhz

__all__ = [
    'TightBindingModel',
    'clifford',
    'from_pythtb',
    'from_wannier90',
    'from_wanniertools',
    'haldane',
    'kane_mele',
    'qhz',
    'read_model',
]
