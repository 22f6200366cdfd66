"""The method, free of AiiDA: arrays and frozen dataclasses go in and come out."""

from .bloch import Overlaps, Projections
from .errors import InputError
from .lattice.crystal import Crystal
from .lattice.mesh import KMesh
from .model.hamiltonian import Hamiltonian
from .opfm.settings import SearchSettings
from .pipeline import guess_figures, wannierize, wannierize_model

__all__ = [
    'Crystal',
    'Hamiltonian',
    'InputError',
    'KMesh',
    'Overlaps',
    'Projections',
    'SearchSettings',
    'guess_figures',
    'wannierize',
    'wannierize_model',
]
