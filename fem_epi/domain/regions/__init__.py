"""Real regions: from a GIS file to a mesh in km, with named districts and densities."""
