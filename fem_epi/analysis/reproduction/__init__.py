"""Reproduction numbers, from the next-generation matrix."""
