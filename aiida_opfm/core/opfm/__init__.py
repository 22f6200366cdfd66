"""The optimised projection functions method: orbital sets, the Lagrangian, its solvers and the search."""
