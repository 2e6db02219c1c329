"""Rerunning the published parameter sets, and comparing with what is printed and what is exact."""
