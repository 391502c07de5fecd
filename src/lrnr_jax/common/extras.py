"""Packages that only some users need, imported when they do."""

import importlib
import warnings
from types import ModuleType


def need(module: str, purpose: str, extra: str = "formats") -> ModuleType:
    """Import `module`, or say which extra brings it."""
    try:
        with warnings.catch_warnings():
            # Compiled modules raise this on import; NumPy itself filters it as harmless.
            warnings.filterwarnings("ignore", "numpy.ndarray size changed")
            return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module}; install it with: pip install 'lrnr-jax[{extra}]'"
        ) from error
