"""The Chern-Simons angle θ: of Wannier functions on their mesh, and of a model by adaptive cubature."""
