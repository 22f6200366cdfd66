"""Quantum ESPRESSO's files."""
