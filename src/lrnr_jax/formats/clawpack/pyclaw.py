"""One frame in PyClaw's HDF5 layout: one group per patch."""

from dataclasses import astuple
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lrnr_jax.common.extras import need
from lrnr_jax.data.frame import Patch
from lrnr_jax.formats import worker
from lrnr_jax.formats.clawpack.fort import Mesh
from lrnr_jax.formats.source import DataError, check_size

if TYPE_CHECKING:
    import h5py

_KIND = "a PyClaw HDF5 frame"


def read_time(path: Path) -> float:
    """The time of a frame."""
    time = worker.call(_time, path, kind=_KIND)
    if not np.isfinite(time):
        raise DataError(f"{path} is damaged: its time is {time}")
    return time


def read_mesh(path: Path) -> Mesh:
    """The patches of a frame and their values."""
    found = worker.call(_patches, path, kind=_KIND)
    patches = tuple(Patch(level, *map(tuple, box)) for (level, *box), _ in found)
    return Mesh(patches, [np.moveaxis(q, 0, -1) for _, q in found])


def _time(path: Path) -> float:
    with need("h5py", f"Reading {path}").File(path, "r") as file:
        return float(_groups(file)[0].attrs["t"])


def _patches(path: Path) -> list[tuple[tuple[object, ...], np.ndarray]]:
    with need("h5py", f"Reading {path}").File(path, "r") as file:
        groups = _groups(file)
        check_size(sum(group["q"].size for group in groups), path)
        found = []
        for group in groups:
            patch, q = _patch(group), group["q"]
            if q.shape != (len(groups[0]["q"]), *patch.shape) or q.dtype.kind not in "fiu":
                raise ValueError(f"{q.name} is {q.dtype} {q.shape} on {patch.shape} cells")
            found.append((astuple(patch), q[()]))
        return found


def _groups(file: "h5py.File") -> list["h5py.Group"]:
    groups = [file[name] for name in file if name.startswith("patch")]
    if not groups:
        raise ValueError("it has no patch groups")
    return groups


def _patch(group: "h5py.Group") -> Patch:
    attrs = group.attrs
    names = [n.decode() if isinstance(n, bytes) else n for n in attrs["dimensions"]]
    lower = tuple(float(attrs[f"{name}.lower"]) for name in names)
    shape = tuple(int(attrs[f"{name}.num_cells"]) for name in names)
    spacing = tuple(
        (float(attrs[f"{name}.upper"]) - low) / n
        for name, low, n in zip(names, lower, shape, strict=True)
    )
    return Patch(int(attrs.get("level", 1)), lower, spacing, shape)
