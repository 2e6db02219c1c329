"""Runs under mpiexec, on PETSc. Only `launch` may be imported where MPI is not installed."""
