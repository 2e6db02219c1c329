"""Optimal control: the schedule of parameters that costs least within its limits."""
