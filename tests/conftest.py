"""Tests run strictly: no implicit promotion of rank or dtype, and every shape checked."""

import os
import tempfile

import hypothesis
import jax
from jaxtyping import install_import_hook

from tests import shapes

install_import_hook("lrnr_jax", f"{shapes.__name__}.check")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25
)
hypothesis.settings.load_profile("seeded")

# Tests and the commands that they start share one cache of compiled programs.
_CACHE = tempfile.TemporaryDirectory(prefix="lrnr-tests-")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", _CACHE.name)
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])


def pytest_unconfigure():
    _CACHE.cleanup()
