"""A stored run as files for GIS programs."""
