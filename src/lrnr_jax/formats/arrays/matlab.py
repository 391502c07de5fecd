"""MATLAB files up to v7. Those of v7.3 are HDF5."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from lrnr_jax.formats import worker
from lrnr_jax.formats.dataset import Dataset, Variable
from lrnr_jax.formats.source import DataError, Options, check_size

NO_PLAIN_ARRAY = (
    "MATLAB stores it as no plain array; save cells and tables as arrays, and durations as "
    "seconds(t)"
)


def open_matlab(path: Path, options: Options) -> Dataset:
    """The numeric arrays of a .mat file, and those in its structs."""
    check_size(path.stat().st_size // 8, path)
    found = worker.call(_load, path, kind="a MATLAB file")
    arrays = [array for array in found.values() if array is not None]
    if not arrays:
        raise DataError(f"{path} has no numeric arrays; save cells and tables as plain arrays")
    variables = {
        name: Variable.unreadable(NO_PLAIN_ARRAY) if array is None else Variable.of(array)
        for name, array in found.items()
    }
    return Dataset("MATLAB v5", variables, nbytes=sum(array.nbytes for array in arrays))


def _load(path: Path) -> dict[str, np.ndarray | None]:
    """Each numeric array, and None for each cell, object or sparse matrix. SciPy can crash here."""
    from scipy.io import loadmat

    stored = loadmat(path, appendmat=False)
    names = [name for name in stored if not name.startswith("__")]
    return dict(item for name in names for item in _flattened(name, stored[name]))


def _flattened(name: str, value: object) -> Iterator[tuple[str, np.ndarray | None]]:
    if type(value) is not np.ndarray:
        yield name, None
    elif value.dtype.names and value.size == 1:
        for member in value.dtype.names:
            yield from _flattened(f"{name}/{member}", value[member].flat[0])
    elif value.dtype.kind != "U":
        yield name, value if value.dtype.kind in "fiubc" else None
