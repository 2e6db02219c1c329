"""Verdicts along one parameter, and where they change."""
