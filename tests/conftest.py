"""Tests and the commands that they start share one cache of compiled programs."""

import os
import tempfile

_CACHE = tempfile.TemporaryDirectory(prefix="lrnr-tests-")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", _CACHE.name)


def pytest_unconfigure():
    _CACHE.cleanup()
