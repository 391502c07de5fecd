"""Output as NetCDF, by the CF conventions."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lrnr_jax.common.extras import need
from lrnr_jax.formats.arrays.netcdf import AXES_KEY, NAME_KEY
from lrnr_jax.formats.source import FORMAT_VERSION, VERSION_KEY
from lrnr_jax.formats.writers.output import Output


def write_netcdf(path: Path, output: Output) -> None:
    taken = {"time", "gauge"}

    def legal(name: str) -> str:
        """A distinct name that CF allows; the attribute `long_name` keeps the real one."""
        name = re.sub(r"^(?![A-Za-z])", "v", re.sub(r"[^A-Za-z0-9_]", "_", name))[:200]
        while name in taken:
            name += "_"
        taken.add(name)
        return name

    with need("netCDF4", "Writing NetCDF").Dataset(path, "w") as file:

        def create(key: str, name: str, dims: Sequence[str]) -> Any:
            variable = file.createVariable(key, "f8", dims, fill_value=False)
            variable.setncatts({"long_name": name, NAME_KEY: name})
            return variable

        axes = list(map(legal, output.axes))
        file.setncatts({VERSION_KEY: FORMAT_VERSION, AXES_KEY: json.dumps(axes)})
        dims = ["time", *(["gauge"] if output.grid is None else axes)]
        for dim, size in zip(dims, (len(output.times), *output.shape), strict=True):
            file.createDimension(dim, size)
        create("time", "time", ["time"])[:] = output.times
        file["time"].axis = "T"
        for i, (key, name) in enumerate(zip(axes, output.axes, strict=True)):
            if output.grid is None:
                create(key, name, ["gauge"])[:] = output.points[:, i]
            else:
                create(key, name, [key])[:] = output.grid[i]
        variables = [create(legal(name), name, dims) for name in output.fields]
        for variable in variables if output.grid is None else ():
            variable.coordinates = " ".join(axes)
        for i, (_, values) in enumerate(output.frames()):
            for c, variable in enumerate(variables):
                variable[i] = values[..., c]
