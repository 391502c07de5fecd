"""The Well, whose HDF5 files state their axes, and the rank of each field."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.formats.arrays.grid import grid_space, real_coordinate
from lrnr_jax.formats.arrays.h5items import stored, text
from lrnr_jax.formats.arrays.variables import (
    COMPONENT,
    SAMPLE,
    TIME,
    Dim,
    Variable,
    choose_sample,
    grid_source,
)
from lrnr_jax.formats.source import DataError, Options, Reason, Source

if TYPE_CHECKING:
    import h5py

# The groups of scalars, vectors and tensors.
_GROUPS = ("t0_fields", "t1_fields", "t2_fields")


def is_well(file: "h5py.File") -> bool:
    """Whether the file has The Well's groups."""
    return "dimensions" in file and _GROUPS[0] in file


def open_well(path: Path, file: "h5py.File", options: Options) -> Source:
    """Index one trajectory of the file."""
    dimensions = file["dimensions"]
    axes = list(map(text, np.atleast_1d(dimensions.attrs["spatial_dims"])))
    fields = [
        (name, rank, file[group][name])
        for rank, group in enumerate(_GROUPS)
        if group in file
        for name in map(text, file[group].attrs.get("field_names", []))
    ]
    runs = [len(item) for _, _, item in fields if item.attrs.get("sample_varying", True)]
    sample = choose_sample(max(runs, default=1), options.sample, path)

    def coordinate(name: str) -> np.ndarray:
        array = stored(path, dimensions[name]).whole(f"{path}: {name}")
        array = array[sample] if array.ndim == 2 else array.reshape(len(array))
        return real_coordinate(array, f"{path}: {name}")

    times = coordinate("time")
    space = grid_space(axes, list(map(coordinate, axes)), path)
    variables = [
        _field(path, name, item, rank, axes, (len(times), *space.shape))
        for name, rank, item in fields
        if options.wants(name)
    ]
    if not variables:
        raise DataError(f"{path} has the fields {listing([f[0] for f in fields])}; check `fields`")
    if (grid := text(file.attrs.get("grid_type", "cartesian"))) != "cartesian":
        notice(f"{path}: the grid is {grid}; its coordinates and volumes are taken as Cartesian")
    if not any(SAMPLE in variable.dims for variable in variables):
        options = replace(options, sample=None)
    source = grid_source("The Well HDF5", path, times, space, variables, options)
    reasons = [Reason(axis, "axis", "the attribute spatial_dims lists it") for axis in axes]
    return replace(source, reasons=(Reason("time", "time", "the format says so"), *reasons))


def _field(
    path: Path,
    name: str,
    item: "h5py.Dataset",
    rank: int,
    axes: Sequence[str],
    sizes: Sequence[int],
) -> Variable:
    """A scalar, vector or tensor. `sizes` counts the frames, and the cells along each axis."""
    d = len(axes)
    leading: list[Dim] = [SAMPLE] if item.attrs.get("sample_varying", True) else []
    leading += [TIME] if item.attrs.get("time_varying", True) else []
    varying = np.broadcast_to(item.attrs.get("dim_varying", True), d)
    allowed: dict[Dim, tuple[int, ...]] = {TIME: (sizes[0],)}
    allowed |= {i: (n,) if varying[i] else (1, n) for i, n in enumerate(sizes[1:])}

    # The loader and the document of the format differ twice, so both forms are accepted: an axis
    # along which a field is constant has length 1 or is absent, and a tensor is (d, d) or flat.
    spaces = (range(d), np.flatnonzero(varying).tolist())
    tails = ((d,) * rank, (d**rank,))
    for space, tail in product(spaces, tails):
        dims = (*leading, *space, *[COMPONENT] * len(tail))
        if len(dims) != len(item.shape) or item.shape[len(dims) - len(tail) :] != tail:
            continue
        if all(n in allowed.get(dim, (n,)) for dim, n in zip(dims, item.shape, strict=True)):
            components = [f"{name}_{''.join(index)}" for index in product(axes, repeat=rank)]
            return Variable(name, stored(path, item), dims, components if rank else None)
    raise ValueError(f"{name} has shape {item.shape}, but times and coordinates {tuple(sizes)}")
