"""The one Mesh type: reading, repair, simple shapes and real regions."""
