"""The files of Wannier90 and Quantum ESPRESSO, and those that users write. Free of AiiDA."""

from .wannier90.seed import read_seed

__all__ = ['read_seed']
