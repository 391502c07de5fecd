"""The example data that ships with the package."""

from pathlib import Path

import numpy as np

from lrnr_jax.data.snapshots import Snapshots

EXAMPLES = ("euler1d",)
FORMAT_VERSION = 1

_FOLDER = Path(__file__).parent


def example(name: str) -> Snapshots:
    """Load a simulation that ships with the package.

    "euler1d" is the Woodward-Colella blast wave between walls, solved by PyClaw on 1000 cells.
    In a checkout, `python -m experiments.problems.blast` rewrites it.

    >>> data = example("euler1d")
    >>> len(data), data.fields
    (161, ('density', 'momentum', 'energy'))
    """
    path = _path(name)
    with np.load(path, allow_pickle=False) as stored:
        version = int(stored["format_version"])
        if version != FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version}, but this lrnr-jax reads version "
                f"{FORMAT_VERSION}; reinstall the package"
            )
        values = np.moveaxis(stored["values"], 0, -1)
        return Snapshots.from_grid(stored["times"], [stored["x"]], values, fields=stored["fields"])


def write_example(name: str, data: Snapshots) -> Path:
    """Replace an example by `data`, frames on one 1d grid, and return the file's path."""
    path = _path(name)
    values = np.stack([data.frame(i).values for i in range(len(data))])
    np.savez_compressed(
        path,
        format_version=FORMAT_VERSION,
        times=data.times,
        x=data.frame(0).points[:, 0],
        fields=data.fields,
        # One field after another compresses better than interleaved fields.
        values=np.moveaxis(values, -1, 0).astype(np.float32, order="C"),
    )
    return path


def _path(name: str) -> Path:
    if name not in EXAMPLES:
        raise ValueError(f"name is {name!r}, which is no example; choose among {list(EXAMPLES)}")
    return _FOLDER / f"{name}.npz"
