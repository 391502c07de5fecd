"""The runs of the suite: which they are, which may be tuned on, and their frames.

Generated runs are solved once and cached; `python -m benchmarks.runs` solves them all. Other
people's files are read from the folder in $LRNR_SAMPLE_DIR, and skipped if they are not there.
"""

import functools
import os
from pathlib import Path

import lrnr_jax as lrnr
from benchmarks.waves import EXACT_RUNS
from experiments.families import split
from experiments.problems import (
    acoustics2d,
    advection2d,
    blast_family,
    burgers2d,
    pyclaw_examples,
    shallow2d,
    tsunami,
    tsunami_family,
)
from lrnr_jax.common.notices import gathered
from lrnr_jax.data.domain import without_dry_land

# The four problems of the paper.
PROBLEMS = ("euler1d", "acoustics2d", "burgers2d", "advection2d")

# Every real file with at least eight frames, since a cubic needs four to train on.
REAL_FILES = {
    "pinns_burgers": "pinns_burgers_shock/burgers_shock.mat",
    "ostia": "iris_ostia_netcdf4/ostia_monthly.nc",
    "cairns": "anuga_cairns_sww/cairns.sww",
    "dflow": "dflow_ugrid_netcdf/simplebox_hex7_map.nc",
    "comsol_burgers": "comsol_burgers_text/burgers1d.dat",
    "nek_eddy": "nek5000_eddy",
    "pyclaw_advection": "pyclaw_advection1d_ascii",
    "isaac": "geoclaw_isaac_binary64",
}

# Defaults may be chosen by the errors on these runs.
TUNING = ("euler1d", "burgers2d", "shock_bubble", "acoustic_interface", "tsunami")
# Defaults must never be chosen by the errors on these runs.
HELD_OUT = ("acoustics2d", "advection2d", "quadrants", *EXACT_RUNS, *REAL_FILES)
RUNS = TUNING + HELD_OUT

FAMILIES = {"blast_family": blast_family, "shallow2d": shallow2d, "tsunami_family": tsunami_family}

_AMRCLAW = {"acoustics2d": acoustics2d, "burgers2d": burgers2d, "advection2d": advection2d}


def available(names: tuple[str, ...] = RUNS) -> tuple[str, ...]:
    """`names`, without the real files that are missing."""
    return tuple(name for name in names if name not in REAL_FILES or _real_file(name))


@functools.lru_cache(maxsize=1)
def whole(name: str) -> lrnr.Snapshots:
    """Every frame of a run."""
    if name not in RUNS:
        raise ValueError(f"there is no run {name!r}; choose from {', '.join(RUNS)}")
    if name == "euler1d":
        return lrnr.example(name)
    if name in EXACT_RUNS:
        return EXACT_RUNS[name]()
    if name == "tsunami":
        return lrnr.read(tsunami.output())
    if name in _AMRCLAW:
        return lrnr.read(_AMRCLAW[name].output(), names=_AMRCLAW[name].FIELDS)
    if name in pyclaw_examples.EXAMPLES:
        return pyclaw_examples.solve(name)
    path = _real_file(name)
    if path is None:
        raise FileNotFoundError(
            f"the run {name} needs {REAL_FILES[name]}; set LRNR_SAMPLE_DIR to the folder that "
            "holds it"
        )
    with gathered():  # The readers' notices are expected, and would break up the tables.
        return lrnr.read(path)


def load(name: str, *, land: bool = True) -> tuple[lrnr.Snapshots, lrnr.Snapshots]:
    """The even frames of a run, to train on, and the odd frames between them.

    For one of the `FAMILIES`, it returns the training runs and the test runs.
    If `land` is False, GeoClaw's cells that are never wet are left out, as `lrnr fit` does.
    """
    if name in FAMILIES:
        return split(FAMILIES[name])
    data = whole(name)
    if not land:
        with gathered():
            data = without_dry_land(data)
    return data[::2], data[1:-1:2]


def _real_file(name: str) -> Path | None:
    folder = os.environ.get("LRNR_SAMPLE_DIR")
    if not folder:
        return None
    path = Path(folder, REAL_FILES[name])
    return path if path.exists() else None


if __name__ == "__main__":
    for run in available():
        print(f"{run}: {whole(run)}", flush=True)
