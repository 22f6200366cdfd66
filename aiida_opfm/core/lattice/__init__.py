"""Crystals, their cells, and meshes and paths of k-points."""
