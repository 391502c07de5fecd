"""Cached results that are made again when the code that made them changes.

Set LRNR_REUSE_STALE=1 to take the newest result of older code instead, with a line saying so.
"""

import ast
import functools
import os
import sys
from collections.abc import Callable, Iterable
from importlib.metadata import version
from pathlib import Path

import lrnr_jax as lrnr
from experiments.problems.cache import cached, digest
from lrnr_jax.common.machine import cache_root

LIBRARY = Path(lrnr.__file__).parent
# What a fit runs. A change to a report or a reduction leaves a trained model as it is.
FIT_CODE = tuple(
    LIBRARY / package
    for package in ("common", "data", "core", "geometry", "model", "runtime", "prepare", "training")
)
_PACKAGES = ("jax", "jaxlib", "optax", "numpy", "scipy")
_DOCUMENTED = (ast.Module, ast.ClassDef, ast.FunctionDef)


def kept(
    name: str,
    settings: Iterable[str | bytes],
    fill: Callable[[Path], None],
    code: tuple[Path, ...] = FIT_CODE,
) -> Path:
    """The cached folder that `fill(folder)` makes, for these settings and this code.

    Args:
        name: The start of the folder's name.
        settings: Everything else that the contents depend on; see `data_digest`.
        fill: Makes the contents, if the cache lacks them.
        code: The Python files, or folders of them, that the contents depend on.
    """
    stem = f"{name}-{digest(settings)}"

    if os.environ.get("LRNR_REUSE_STALE") == "1":
        earlier = list(cache_root().glob(f"{stem}-*"))
        if earlier:
            newest = max(earlier, key=lambda folder: folder.stat().st_mtime)
            print(f"Reusing {newest.name}, which older code may have made", file=sys.stderr)
            return newest
    return cached(None, stem, [code_digest(code)], fill)


@functools.cache
def code_digest(code: tuple[Path, ...]) -> str:
    """A hash of what the code does, whatever its comments, docstrings and layout."""
    parts = [version(package) for package in _PACKAGES]
    for path in code:
        for file in sorted(path.rglob("*.py")) if path.is_dir() else [path]:
            tree = ast.parse(file.read_bytes())
            for node in ast.walk(tree):
                if isinstance(node, _DOCUMENTED) and ast.get_docstring(node) is not None:
                    del node.body[0]
            parts.append(ast.dump(tree))
    return digest(parts)


def data_digest(data: lrnr.Snapshots) -> str:
    """A hash of the times and of the first and last frames, which any new solve would change."""
    arrays = [data.times, data.parameters, *data.frame(0), *data.frame(len(data) - 1)]
    return digest([*data.fields, *(array.tobytes() for array in arrays)])
