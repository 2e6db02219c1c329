"""The pages of `compare`, `sensitivity` and `optimise`."""
