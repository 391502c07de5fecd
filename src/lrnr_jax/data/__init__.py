"""`Snapshots` and its frames. Nothing here imports JAX."""
