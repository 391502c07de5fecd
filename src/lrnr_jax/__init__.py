"""Low rank neural representations of waves and shocks (arXiv:2510.25123)."""

import lazy_loader

from lrnr_jax import aliases

__version__ = "0.3.0"

# The public names are those of __init__.pyi. Each loads on first use, so that `lrnr --help` and
# the readers start without JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

aliases.register()
