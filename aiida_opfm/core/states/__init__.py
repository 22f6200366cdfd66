"""Overlaps and projections on a whole mesh, from plane-wave states at its irreducible points."""
