"""Steady states and cycles followed along one parameter, and their bifurcations along two."""
