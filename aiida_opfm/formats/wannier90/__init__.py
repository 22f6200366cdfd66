"""Wannier90's files."""
