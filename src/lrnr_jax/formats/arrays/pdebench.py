"""PDEBench, whose generators write three layouts of HDF5."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from lrnr_jax.formats.arrays.h5items import items_of, stored
from lrnr_jax.formats.arrays.layout import arrays_source
from lrnr_jax.formats.arrays.variables import Stored, choose_sample
from lrnr_jax.formats.source import Options, Source

if TYPE_CHECKING:
    import h5py

_KIND = "PDEBench HDF5"
_INCOMPRESSIBLE = ("velocity", "particles", "force", "t")


def is_pdebench(file: "h5py.File") -> bool:
    """Whether the file has one of the layouts."""
    return bool(_runs(file)) or _has_coordinates(file) or _is_incompressible(file)


def open_pdebench(path: Path, file: "h5py.File", options: Options) -> Source:
    """Index one run of the file."""
    runs = _runs(file)
    group = file[runs[choose_sample(len(runs), options.sample, path)]] if runs else file
    arrays = {name: stored(path, dataset) for name, dataset in items_of(group)[0].items()}
    if runs:
        order = _order_in_group(arrays)
        options = replace(options, sample=None)
    elif _has_coordinates(file):
        order = _order_with_coordinates(path, arrays)
    else:
        # Times are (sample, t), and there are no coordinates.
        sample = choose_sample(arrays["t"].shape[0], options.sample, path)
        arrays["t"] = Stored.of(arrays["t"].take((sample, slice(None))))
        order = ["s", "t", *"xyz"[: arrays["velocity"].shape[-1]], "c"]
    return arrays_source(_KIND, path, arrays, replace(options, order=options.order or order))


def _runs(file: "h5py.File") -> list[str]:
    """The groups 0000, 0001, ..., if each is a run."""
    first = next(iter(file), "")
    if not (isinstance(first, str) and first.isdecimal() and f"{first}/grid/t" in file):
        return []
    return sorted((name for name in file if name.isdecimal()), key=int)


def _has_coordinates(file: "h5py.File") -> bool:
    return "t-coordinate" in file and "x-coordinate" in file


def _is_incompressible(file: "h5py.File") -> bool:
    return all(name in file for name in _INCOMPRESSIBLE) and len(file["t"].shape) == 2


def _order_in_group(arrays: dict[str, Stored]) -> list[str]:
    axes = [axis for axis in "xyz" if f"grid/{axis}" in arrays]
    # Only the reaction-diffusion generator writes two channels, and it stores y before x.
    shape = arrays["data"].shape if "data" in arrays else ()
    if axes == ["x", "y"] and shape[1:] == (arrays["grid/y"].size, arrays["grid/x"].size, 2):
        axes.reverse()
    return ["t", *axes, "c"]


def _order_with_coordinates(path: Path, arrays: dict[str, Stored]) -> list[str]:
    """The order of the fields. It also drops the one time too many that most generators store."""
    axes = [axis for axis in "xyz" if f"{axis}-coordinate" in arrays]
    shape = max((array.shape for array in arrays.values()), key=len)
    order = ["t", *axes] if len(shape) == 1 + len(axes) else ["s", "t", *axes]
    times = arrays["t-coordinate"]
    if len(shape) == len(order) and times.shape == (shape[order.index("t")] + 1,):
        arrays["t-coordinate"] = Stored.of(times.whole(path)[:-1])
    return order
