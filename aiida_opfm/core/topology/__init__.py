"""Invariants: from the overlaps on a mesh, and from a model at any k-point."""
