"""Kernels compiled by Numba, and the multigrid-preconditioned Krylov solver built from them."""
