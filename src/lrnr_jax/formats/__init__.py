"""Files to `Snapshots`, and fields to files. Nothing here imports JAX."""
