"""HDF5 files, by the layout that they follow: NetCDF 4, dimension scales, or plain datasets."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lrnr_jax.common.extras import need
from lrnr_jax.common.notices import listing, notice
from lrnr_jax.formats.arrays.dimension_scales import with_scales
from lrnr_jax.formats.arrays.h5items import KIND, items_of, stored, text, time_attribute
from lrnr_jax.formats.arrays.heaps import check_heaps
from lrnr_jax.formats.arrays.named_dims import labelled_source
from lrnr_jax.formats.arrays.netcdf import open_netcdf
from lrnr_jax.formats.arrays.pdebench import is_pdebench, open_pdebench
from lrnr_jax.formats.arrays.stepwise import run_source
from lrnr_jax.formats.arrays.variables import Stored
from lrnr_jax.formats.arrays.well import is_well, open_well
from lrnr_jax.formats.foreign import refuse_foreign_hdf5
from lrnr_jax.formats.names import role_of
from lrnr_jax.formats.source import Damaged, DataError, Options, Source, parsing

if TYPE_CHECKING:
    import h5py

# Attributes that only the NetCDF library writes; its older versions leave out the first.
_NETCDF_MARKS = ("_NCProperties", "_Netcdf4Dimid", "_Netcdf4Coordinates", "_nc3_strict")
# Other classes, such as duration, are stored as references that only look like numbers.
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")


def open_hdf5(path: Path, options: Options, damaged: Damaged, *, matlab: bool = False) -> Source:
    """Index an HDF5 file by whichever layout it follows."""
    h5py = need("h5py", f"Reading {path}")
    with parsing(path, KIND), h5py.File(path, "r") as file:
        check_heaps(path)
        refuse_foreign_hdf5(path, file)
        if is_well(file):
            return open_well(path, file, options)
        if is_pdebench(file):
            return open_pdebench(path, file, options)
        datasets, groups = items_of(file)
        items = (file, *datasets.values())
        if not any(mark in item.attrs for item in items for mark in _NETCDF_MARKS):
            if any("DIMENSION_LIST" in dataset.attrs for dataset in datasets.values()):
                return labelled_source(KIND, path, with_scales(path, datasets, options), options)
            _refuse_mesh_store(path, datasets)
            arrays = _matlab(path, datasets) if matlab else _plain(path, datasets, file, options)
            stamps = {
                name: time
                for name, item in (datasets | groups).items()
                if (time := time_attribute(item.attrs)) is not None
            }
            kind = "MATLAB v7.3" if matlab else KIND
            return run_source(kind, path, arrays, options, damaged, stamps)
    return open_netcdf(path, options, damaged, engine="netcdf4")


def _plain(
    path: Path, datasets: dict[str, "h5py.Dataset"], file: "h5py.File", options: Options
) -> dict[str, Stored]:
    """The datasets, and for one step of a series the time that an attribute gives."""
    arrays = {name: stored(path, dataset) for name, dataset in datasets.items()}
    if options.step and not any(a.size == 1 and role_of(n) == "t" for n, a in arrays.items()):
        stamps = {time_attribute(item.attrs, options.time) for item in (file, *datasets.values())}
        if len(stamps := stamps - {None}) == 1:
            arrays.setdefault(options.time or "time", Stored.of(np.array(list(stamps))))
    return arrays


def _matlab(path: Path, datasets: dict[str, "h5py.Dataset"]) -> dict[str, Stored]:
    arrays = {}
    objects = []
    for name, dataset in datasets.items():
        kind = text(dataset.attrs.get("MATLAB_class", "double"))
        if name.startswith("#") or kind == "char" or "MATLAB_empty" in dataset.attrs:
            continue
        if kind.startswith(_MATLAB_NUMBERS) and "MATLAB_sparse" not in dataset.parent.attrs:
            arrays[name] = stored(path, dataset, reverse=True)
        elif role_of(name) == "t":
            raise DataError(
                f"{path}: {name} is a MATLAB {kind}, which only MATLAB can decode; save "
                f"{'posixtime' if kind == 'datetime' else 'seconds'}({name}) instead"
            )
        else:
            objects.append(name)
    if objects:
        notice(f"{path}: left out {listing(objects)}, which MATLAB stores as no plain array")
    return arrays


def _refuse_mesh_store(path: Path, datasets: dict[str, "h5py.Dataset"]) -> None:
    """FEniCS keeps the times, and which dataset is what, in an XDMF file beside this one."""
    if any(name.startswith("Mesh/") and name.endswith("/geometry") for name in datasets):
        beside = [path.with_suffix(suffix) for suffix in (".xdmf", ".xmf")]
        index = next((str(file) for file in beside if file.exists()), None)
        raise DataError(
            f"{path} holds the numbers of an XDMF file, which has the times and says what each "
            f"dataset is; name {index or f'that file, probably {beside[0].name},'} instead"
        )
