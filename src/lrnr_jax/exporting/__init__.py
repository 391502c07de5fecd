"""Models as source code, and as graphs, that run without Python."""
