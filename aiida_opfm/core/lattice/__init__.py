"""Crystals, their cells and symmetry, and meshes and paths of k-points."""
