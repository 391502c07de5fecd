"""Output as NumPy's .npz."""

import zipfile
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from lrnr_jax.formats.writers.payload import Series
from lrnr_jax.formats.writers.stamp import stamp


def write_npz(path: Path, series: Series) -> None:
    """Write `times`, `values` with the fields last, and `points` or `axis0`, `axis1`, ..."""
    arrays = {**stamp(series.legend, series.track), "times": series.times}
    if series.grid is None:
        arrays["points"] = series.points
    else:
        arrays |= {f"axis{i}": centres for i, centres in enumerate(series.grid)}
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                npy.write_array(file, np.asarray(array), allow_pickle=False)
        # `numpy.savez` would need every frame in memory at once.
        with archive.open("values.npy", "w", force_zip64=True) as file:
            shape = (*series.shape, len(series.legend.fields))
            npy.write_array_header_1_0(
                file, {"descr": "<f8", "fortran_order": False, "shape": shape}
            )
            for _, values in series.frames():
                file.write(values.astype("<f8", copy=False).tobytes())
