"""A released import path. New code takes `DataWarning` from `lrnr_jax` itself."""

from lrnr_jax.common.notices import DataWarning
from lrnr_jax.formats.source import DataError, Options

# Lazy `Snapshots` that the first release pickled name `Options` here.
__all__ = ["DataError", "DataWarning", "Options"]
