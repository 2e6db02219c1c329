"""Linear algebra for operators on a mesh: solves, eigenvalues, and bounds on them."""
