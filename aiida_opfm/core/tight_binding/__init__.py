"""Hamiltonians in real space, and models made of them."""
