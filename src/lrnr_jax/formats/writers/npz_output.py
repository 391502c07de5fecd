"""Output as NumPy's .npz."""

import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.lib import format as npy
from numpy.typing import ArrayLike

from lrnr_jax.formats.source import VERSION_KEY
from lrnr_jax.formats.writers.payload import Series, TrackRows
from lrnr_jax.formats.writers.stamp import FULL_VERSION, stamp


def write_npz(path: Path, series: Series) -> None:
    """Write `times`, `values` (T, ..., C), and `points` or `axis0`, `axis1`, ..."""
    arrays = {**stamp(series.legend), "times": series.times}
    if series.grid is None:
        arrays["points"] = series.points
    else:
        arrays |= {f"axis{i}": centres for i, centres in enumerate(series.grid)}
    shape = (len(series.times), *series.shape, len(series.legend.fields))
    with zipfile.ZipFile(path, "w") as archive:
        _add(archive, arrays)
        # `numpy.savez` would need every frame in memory at once.
        with archive.open("values.npy", "w", force_zip64=True) as file:
            header = {"descr": "<f8", "fortran_order": False, "shape": shape}
            npy.write_array_header_1_0(file, header)
            for _, values in series.frames():
                file.write(values.astype("<f8", copy=False).tobytes())


def write_npz_track(path: Path, track: TrackRows) -> None:
    """Write `times` (N,), `points` (N, d) and `values` (N, C)."""
    arrays = {"times": track.times, "points": track.points, "values": track.values}
    with zipfile.ZipFile(path, "w") as archive:
        _add(archive, {**stamp(track.legend), VERSION_KEY: FULL_VERSION, **arrays})


def _add(archive: zipfile.ZipFile, arrays: Mapping[str, ArrayLike]) -> None:
    for name, array in arrays.items():
        with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
            npy.write_array(file, np.asarray(array), allow_pickle=False)
