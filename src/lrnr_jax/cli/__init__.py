"""The `lrnr` command: flags in, text out."""

from lrnr_jax.cli.main import main

__all__ = ["main"]
