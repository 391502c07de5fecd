"""Grids, AMR levels and unstructured meshes: where a point lies, and the values there."""
