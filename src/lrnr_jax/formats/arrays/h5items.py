"""The datasets and attributes of an HDF5 file, as its readers need them."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lrnr_jax.common.extras import need
from lrnr_jax.formats.arrays.variables import Key, Stored
from lrnr_jax.formats.names import is_doubtful, role_of
from lrnr_jax.formats.source import DataError, parsing

if TYPE_CHECKING:
    import h5py

KIND = "HDF5"


def items_of(top: "h5py.Group") -> tuple[dict[str, "h5py.Dataset"], dict[str, "h5py.Group"]]:
    """The numeric datasets and the groups under a group. Links to other files are not followed."""
    datasets = {}
    groups = {}

    def visit(name: str | bytes, item: "h5py.HLObject") -> None:
        if not isinstance(name, str):
            return
        if hasattr(item, "visititems"):
            groups[name] = item
        elif getattr(item, "shape", None) is not None and (
            item.dtype.kind in "fiubc" or item.dtype.names == ("real", "imag")
        ):
            datasets[name] = item

    top.visititems(visit)
    return datasets, groups


def stored(path: Path, dataset: "h5py.Dataset", *, reverse: bool = False) -> Stored:
    """A dataset that opens its file for each read. MATLAB stores the axes in `reverse`."""
    name = dataset.name
    compound = dataset.dtype.names is not None
    if dataset.external:
        raise DataError(f"{path}: {name} keeps its values in another file; copy them into this one")

    def take(key: Key) -> np.ndarray:
        with parsing(path, KIND), need("h5py", f"Reading {path}").File(path, "r") as file:
            array = np.asarray(file[name][key[::-1] if reverse and key is not ... else key])
            if compound:
                array = array["real"] + 1j * array["imag"]
        return array.T if reverse else array

    dtype = np.dtype(complex) if compound else dataset.dtype
    shape = dataset.shape[::-1] if reverse else dataset.shape
    attrs = dataset.attrs
    unit = text(attrs.get("units", attrs.get("unit", "")))
    return Stored(shape, dtype, take, unit, text(attrs.get("calendar", "")))


def text(value: object) -> str:
    """An attribute as text. Writers store it as bytes or as a string."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def time_attribute(attrs: Mapping[str, object], given: str | None = None) -> float | None:
    """The number in the attribute that is `given`, or else in one that is named like a time."""
    for name in attrs:
        timelike = role_of(str(name)) == "t" and not is_doubtful(str(name))
        if name == given or (given is None and timelike):
            value = np.asarray(attrs[name])
            if value.size == 1 and value.dtype.kind in "fiu" and np.isfinite(value).all():
                return float(value.ravel()[0])
    return None
