"""Each module solves one exported problem in its own process, without importing fem_epi."""
