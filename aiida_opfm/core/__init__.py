"""The method, free of AiiDA: arrays and frozen dataclasses go in and come out."""

from .bloch import Overlaps, Projections
from .errors import InputError
from .lattice.crystal import Crystal
from .lattice.mesh import KMesh
from .model.band_structure import band_structure
from .model.hamiltonian import Hamiltonian
from .opfm.settings import SearchSettings
from .pipeline import classify, guess_figures, wannierize, wannierize_model
from .surfaces.spectrum import surface_spectrum

__all__ = [
    'Crystal',
    'Hamiltonian',
    'InputError',
    'KMesh',
    'Overlaps',
    'Projections',
    'SearchSettings',
    'band_structure',
    'classify',
    'guess_figures',
    'surface_spectrum',
    'wannierize',
    'wannierize_model',
]
