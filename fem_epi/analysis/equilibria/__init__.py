"""Constant equilibria: by exact elimination where the rates are rational, and by search elsewhere."""
