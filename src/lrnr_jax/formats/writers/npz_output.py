"""Output as NumPy's .npz."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from lrnr_jax.formats.source import FORMAT_VERSION, VERSION_KEY
from lrnr_jax.formats.writers.output import Output


def write_npz(path: Path, output: Output) -> None:
    small: dict[str, Any] = {VERSION_KEY: FORMAT_VERSION, "times": output.times}
    small |= {"fields": output.fields, "axes": output.axes}
    if output.grid is None:
        small["points"] = output.points
    else:
        small |= {f"axis{i}": centres for i, centres in enumerate(output.grid)}
    shape = (len(output.times), *output.shape, len(output.fields))
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in small.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                npy.write_array(file, np.asarray(array), allow_pickle=False)
        with archive.open("values.npy", "w", force_zip64=True) as file:
            npy.write_array_header_1_0(
                file, {"descr": "<f8", "fortran_order": False, "shape": shape}
            )
            for _, values in output.frames():
                file.write(values.astype("<f8", copy=False).tobytes())
