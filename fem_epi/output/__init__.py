"""A run's folder: its series, tables and checkpoint, and the result read back from it."""
