"""One case solved for many values of its parameters at once. Start at `solving.py`."""
