"""Coefficients and equilibria that are constant in space: the Jacobian condition, mode by mode."""
