"""Readers: each turns one family of files or objects into a RawMesh."""
