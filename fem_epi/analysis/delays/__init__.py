"""Constant states of a model with couplings: their equations, and the roots that decide their stability."""
