"""Output as ASCII frames that PyClaw and VisClaw read."""

import json
from pathlib import Path

import numpy as np

from lrnr_jax.formats.source import FORMAT_VERSION, VERSION_KEY
from lrnr_jax.formats.writers.output import Output

NAMES_FILE = "fort.json"


def write_clawpack(path: Path, output: Output) -> None:
    if output.grid is None or len(output.grid) > 3:
        raise ValueError("Clawpack frames hold a grid in 1d, 2d or 3d; write .csv, .nc or .npz")
    steps = [(c[-1] - c[0]) / (len(c) - 1) if len(c) > 1 else 1.0 for c in output.grid]
    for name, centres, step in zip(output.axes, output.grid, steps, strict=True):
        if step <= 0 or not np.allclose(np.diff(centres), step, rtol=1e-4, atol=0):
            raise ValueError(f"Clawpack frames need {name} to rise evenly; write .nc or .npz")
    letters = "xyz"[: len(steps)]
    patch = [("1", "grid_number"), ("1", "AMR_level")]
    patch += [(str(n), f"m{a}") for a, n in zip(letters, output.shape, strict=True)]
    corners = [c[0] - step / 2 for c, step in zip(output.grid, steps, strict=True)]
    patch += [(f"{low:.16e}", f"{a}low") for a, low in zip(letters, corners, strict=True)]
    patch += [(f"{step:.16e}", f"d{a}") for a, step in zip(letters, steps, strict=True)]
    count = len(output.fields)
    labels = ("time", "meqn", "ngrids", "naux", "ndim", "nghost", "format")
    path.mkdir()
    for i, (time, values) in enumerate(output.frames()):
        header = zip((f"{time:.16e}", count, 1, 0, len(steps), 0, "ascii"), labels, strict=True)
        (path / f"fort.t{i:04d}").write_text("".join(f"{v:>24}    {k}\n" for v, k in header))
        with (path / f"fort.q{i:04d}").open("w") as file:
            file.write("".join(f"{v:>24}    {k}\n" for v, k in patch) + "\n")
            # PyClaw expects a blank line after each x row, and another after each z plane.
            cells = np.moveaxis(values.T, 0, -1)
            for plane in cells.reshape((1,) * (4 - cells.ndim) + cells.shape):
                for row in plane:
                    file.write(("%25.16e" * count + "\n") * len(row) % tuple(row.ravel()) + "\n")
                file.write("\n" if len(steps) == 3 else "")
    names = {VERSION_KEY: FORMAT_VERSION, "fields": output.fields, "axes": output.axes}
    (path / NAMES_FILE).write_text(json.dumps(names))
