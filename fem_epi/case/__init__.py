"""A case: its file format, and its coefficients as fields on a mesh."""
