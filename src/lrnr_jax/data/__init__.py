"""Snapshots and their readers. NumPy and SciPy only: nothing here imports JAX."""
