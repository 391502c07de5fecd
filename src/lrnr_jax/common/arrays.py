"""Code that serves both NumPy arrays on the host and JAX arrays under `jit` and `grad`."""

from types import ModuleType
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

SameKind = TypeVar("SameKind", np.ndarray, jax.Array)
HostOrDevice: TypeAlias = np.ndarray | jax.Array


def namespace(*arrays: object) -> ModuleType:
    """`numpy` if all the arrays are NumPy's, and otherwise `jax.numpy`."""
    return np if all(isinstance(array, np.ndarray) for array in arrays) else jnp


def is_traced(value: object) -> bool:
    """Whether `value` is, or holds, a value that JAX is tracing."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
