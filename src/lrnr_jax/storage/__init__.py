"""Models as folders and as source code."""
