"""A released import path. New code takes these names from `lrnr_jax` itself."""

from lrnr_jax.formats.gauges import Gauges, Readings, read_gauges, read_readings

__all__ = ["Gauges", "Readings", "read_gauges", "read_readings"]
