"""From a RawMesh to a Mesh: splitting into simplices, mending, and saying what was done."""
