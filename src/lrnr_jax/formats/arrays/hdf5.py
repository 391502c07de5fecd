"""HDF5: plain datasets, MATLAB v7.3, PDEBench and The Well."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from lrnr_jax.common.extras import need
from lrnr_jax.common.notices import listing, notice
from lrnr_jax.formats.arrays.grid import grid_space, real_coordinate
from lrnr_jax.formats.arrays.heaps import check_heaps
from lrnr_jax.formats.arrays.layout import arrays_source
from lrnr_jax.formats.arrays.netcdf import open_netcdf
from lrnr_jax.formats.arrays.variables import (
    COMPONENT,
    SAMPLE,
    TIME,
    Stored,
    Variable,
    choose_sample,
    grid_source,
)
from lrnr_jax.formats.source import DataError, Options, Source, parsing

_KIND = "HDF5"


def open_hdf5(path: Path, options: Options, *, matlab: bool = False) -> Source:
    """Index an HDF5 file by whichever layout it follows."""
    h5py = need("h5py", f"Reading {path}")
    with parsing(path, _KIND), h5py.File(path, "r") as file:
        check_heaps(path)
        if "dimensions" in file and "t0_fields" in file:
            return _well(path, file, options)
        runs = sorted((name for name in file if name.isdecimal()), key=int)
        if runs and f"{runs[0]}/grid/t" in file:
            group = file[runs[choose_sample(len(runs), options.sample, path)]]
            arrays = _datasets(path, group, h5py)
            order = ["t", *(axis for axis in "xyz" if f"grid/{axis}" in arrays), "c"]
            options = replace(options, order=options.order or order, sample=None)
            return arrays_source("PDEBench HDF5", path, arrays, options)
        arrays = _datasets(path, file, h5py, matlab)
        scaled = any("DIMENSION_LIST" in file[name].attrs for name in arrays)
        netcdf = scaled or "_NCProperties" in file.attrs
    if netcdf:
        return open_netcdf(path, options, "netcdf4")
    if "t-coordinate" in arrays and "x-coordinate" in arrays:
        return _pdebench(path, arrays, options)
    return arrays_source("MATLAB v7.3" if matlab else _KIND, path, arrays, options)


def _datasets(path: Path, group: Any, h5py: Any, matlab: bool = False) -> dict[str, Stored]:
    """The numeric datasets under a group. Links to other files are not followed."""
    arrays = {}

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or not item.shape or not isinstance(name, str):
            return
        if matlab and (name.startswith("#") or _text(item.attrs.get("MATLAB_class")) == "char"):
            return
        if item.dtype.kind in "fiubc" or item.dtype.names == ("real", "imag"):
            arrays[name] = _stored(path, item, reverse=matlab)

    group.visititems(visit)
    return arrays


def _stored(path: Path, dataset: Any, *, reverse: bool = False) -> Stored:
    """A dataset that opens its file for each read. MATLAB stores the axes in `reverse`."""
    name, compound = dataset.name, dataset.dtype.names is not None
    if dataset.external:
        raise DataError(f"{path}: {name} keeps its values in another file; copy them into this one")

    def take(key: Any) -> np.ndarray:
        with parsing(path, _KIND), need("h5py", f"Reading {path}").File(path, "r") as file:
            array = np.asarray(file[name][key[::-1] if reverse and key is not ... else key])
            if compound:
                array = array["real"] + 1j * array["imag"]
        return array.T if reverse else array

    dtype = np.dtype(complex) if compound else dataset.dtype
    return Stored(dataset.shape[::-1] if reverse else dataset.shape, dtype, take)


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _pdebench(path: Path, arrays: dict[str, Stored], options: Options) -> Source:
    """Fields are (sample, t, x, ...), and most generators store one time too many."""
    axes = [axis for axis in "xyz" if f"{axis}-coordinate" in arrays]
    times = arrays["t-coordinate"]
    for array in list(arrays.values()):
        if len(array.shape) == 2 + len(axes) and times.shape == (array.shape[1] + 1,):
            shorter = times.whole(path)[:-1]
            arrays["t-coordinate"] = Stored(shorter.shape, shorter.dtype, shorter.__getitem__)
    options = replace(options, order=options.order or ["s", "t", *axes])
    return arrays_source("PDEBench HDF5", path, arrays, options)


def _well(path: Path, file: Any, options: Options) -> Source:
    dimensions = file["dimensions"]
    axes = list(map(_text, np.atleast_1d(dimensions.attrs["spatial_dims"])))
    stored = [
        (name, rank, file[f"t{rank}_fields"][name])
        for rank in range(3)
        if f"t{rank}_fields" in file
        for name in map(_text, file[f"t{rank}_fields"].attrs.get("field_names", []))
    ]
    runs = [len(item) for _, _, item in stored if item.attrs.get("sample_varying", True)]
    sample = choose_sample(max(runs, default=1), options.sample, path)

    def coordinate(name: str) -> np.ndarray:
        array = _stored(path, dimensions[name]).whole(f"{path}: {name}")
        array = array[sample] if array.ndim == 2 else array.reshape(len(array))
        return real_coordinate(array, f"{path}: {name}")

    times, space = coordinate("time"), grid_space(axes, list(map(coordinate, axes)), path)
    variables = [
        _well_field(name, _stored(path, item), item.attrs, rank, axes, (len(times), *space.shape))
        for name, rank, item in stored
        if options.wants(name)
    ]
    if not variables:
        raise DataError(f"{path} has the fields {listing([s[0] for s in stored])}; check `fields`")
    if (grid := _text(file.attrs.get("grid_type", "cartesian"))) != "cartesian":
        notice(f"{path}: the grid is {grid}; its coordinates and volumes are taken as Cartesian")
    sampled = any(SAMPLE in variable.dims for variable in variables)
    return grid_source("The Well HDF5", path, times, space, variables, sample if sampled else None)


def _well_field(
    name: str, array: Stored, attrs: Any, rank: int, axes: Sequence[str], sizes: Sequence[int]
) -> Variable:
    """A scalar, vector or tensor. Axes along which it is constant are absent or of length 1."""
    lead: list[str | int] = [SAMPLE] if attrs.get("sample_varying", True) else []
    lead += [TIME] if attrs.get("time_varying", True) else []
    varying = np.broadcast_to(attrs.get("dim_varying", True), len(axes))
    d = len(axes)
    components = [f"{name}_{''.join(index)}" for index in product(axes, repeat=rank)]
    for space, tail in product(
        (range(d), np.flatnonzero(varying).tolist()), ((d,) * rank, (d**rank,))
    ):
        dims = (*lead, *space, *[COMPONENT] * len(tail))
        allowed: dict[str | int, tuple[int, ...]] = {TIME: (sizes[0],)}
        allowed |= {i: (n,) if varying[i] else (1, n) for i, n in enumerate(sizes[1:])}
        if (
            len(dims) == len(array.shape)
            and array.shape[len(dims) - len(tail) :] == tail
            and all(n in allowed.get(dim, (n,)) for dim, n in zip(dims, array.shape, strict=True))
        ):
            return Variable(name, array, dims, components if rank else None)
    raise ValueError(f"{name} has shape {array.shape}, but times and coordinates {tuple(sizes)}")
