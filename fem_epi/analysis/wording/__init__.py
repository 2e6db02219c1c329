"""A stability result as sentences and as JSON."""
