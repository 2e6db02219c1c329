"""The threshold of an infection whose rates repeat, as with the seasons."""
