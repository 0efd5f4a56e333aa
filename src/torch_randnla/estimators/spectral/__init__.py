"""Eigenpairs, spectral densities, and traces of functions of a Hermitian matrix."""
