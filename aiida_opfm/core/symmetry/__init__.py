"""Space groups with time reversal, how they act on orbitals, and the symmetry of a crystal."""
