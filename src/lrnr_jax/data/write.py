"""A released import path. New code takes these names from `lrnr_jax` itself."""

from lrnr_jax.formats.write import FORMATS, write_gauges, write_grid

__all__ = ["FORMATS", "write_gauges", "write_grid"]
