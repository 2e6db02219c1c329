"""The Neumann Laplacian: polynomial spaces, eigensolvers, error estimates and bands."""
