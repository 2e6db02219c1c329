"""[groups]: one model repeated for each age or other group, and written out when the case is read."""
