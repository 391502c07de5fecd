"""Type aliases for signatures. This module does not import JAX."""

import os
from typing import Any, TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]

# What `json.loads` gives for an object. Prefer a record wherever the keys are known.
Json: TypeAlias = dict[str, Any]
