"""Optional packages, which are imported only when they are needed."""

import importlib
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import ModuleType


def need(module: str, purpose: str, extra: str = "formats") -> ModuleType:
    """Import `module`, or raise an error that names the extra to install."""
    try:
        with warnings.catch_warnings():
            # Compiled modules raise this on import; NumPy itself filters it as harmless.
            warnings.filterwarnings("ignore", "numpy.ndarray size changed")
            return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module}; install it with: pip install 'lrnr-jax[{extra}]'"
        ) from error


@contextmanager
def importing(*modules: str) -> Iterator[None]:
    """Import packages on another thread during the block. Import errors appear only on use."""
    with ThreadPoolExecutor(1) as thread:
        for module in modules:
            thread.submit(importlib.import_module, module)
        yield
