"""Implicit time stepping with Newton iterations."""
