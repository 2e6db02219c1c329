"""R0, steady states and their stability when the Laplacian's modes do not decouple."""
