"""The `lrnr` command. Each module here is one subcommand, and imports JAX only when it runs."""

from lrnr_jax.cli.main import main

__all__ = ["main"]
