"""Eigenvalues, equilibria, reproduction numbers and stability."""
