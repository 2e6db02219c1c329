"""Weak forms and the semi-discrete system."""
