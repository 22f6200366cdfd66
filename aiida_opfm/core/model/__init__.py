"""Tight-binding models: their orbitals, their Hamiltonian, and the symmetries that it has."""
