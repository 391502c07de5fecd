"""Damaged files end in data or in an error that names them. LRNR_DAMAGE_TRIALS sets how many."""

import os

import numpy as np
import pytest

from lrnr_jax.data.frame import Patch
from lrnr_jax.formats.gauges import read_readings
from lrnr_jax.formats.read import read
from tests.formats import test_arrays as arrays
from tests.formats.clawfiles import PLANE, write_frame
from tests.formats.test_tables import GERMAN, TEXT

TRIALS = int(os.environ.get("LRNR_DAMAGE_TRIALS", "60"))
AMR = [PLANE, Patch(2, (0.5, 1.25), (0.25, 0.125), (4, 2))]
GRID = {"t": arrays.T, "x": arrays.X, "y": arrays.Y, "u": arrays.U}
GAUGE = (
    "# gauge_id= 1 location=( 0.5 1 ) num_var= 2\n# level, time, q[ 1], eta\n 1 0 1 2\n 1 1 3 4\n"
)


def write_pyclaw_hdf5(path):
    with arrays.h5py.File(path, "w") as file:
        file["patch1/q"] = np.ones((2, 4))
        extent = {"x.lower": 0, "x.upper": 1, "x.num_cells": 4}
        file["patch1"].attrs.update(extent, t=0, level=1, dimensions=["x"])


WRITERS = {
    "fort.t0000": lambda path: write_frame(path.parent, patches=AMR, kind="binary64"),
    "fort.q0000": lambda path: write_frame(path.parent, patches=AMR),
    "fort.q0001": lambda path: write_frame(path.parent, 1, patches=AMR, kind="binary32"),
    "fort.b0000": lambda path: write_frame(path.parent, patches=AMR, kind="binary32"),
    "data.npz": lambda path: arrays.save_npz(path, **GRID),
    "plain.mat": lambda path: arrays.save_mat(path, **GRID),
    "packed.mat": lambda path: arrays.save_mat7(path, **GRID),
    "hdf5.mat": lambda path: arrays.save_mat73(path, **GRID),
    "data.h5": lambda path: arrays.save_hdf5(path, **GRID),
    "claw0000.hdf": write_pyclaw_hdf5,
    "classic.nc": lambda path: arrays.dataset().to_netcdf(path, format="NETCDF3_CLASSIC"),
    "data.nc": lambda path: arrays.dataset().to_netcdf(path),
    "data.csv": lambda path: path.write_text(TEXT),
    "german.csv": lambda path: path.write_text(GERMAN, encoding="utf-16"),
    "gauges.csv": lambda path: path.write_text(TEXT),
    "gauge00001.txt": lambda path: path.write_text(GAUGE),
}


def damage(content, trial):
    """Cut `content` short, swap two stretches of it, or change a few bytes."""
    random = np.random.default_rng(trial)
    content = bytearray(content)
    if trial % 3 == 0:
        return content[: random.integers(len(content))]
    if trial % 3 == 1:
        n = random.choice([4, 8, 26])
        i, j = random.integers(len(content) - n, size=2)
        content[i : i + n], content[j : j + n] = content[j : j + n], content[i : i + n]
        return content
    for i in random.integers(len(content), size=3):
        content[i] = random.choice([random.integers(256), *b"09-e\n"])
    return content


@pytest.mark.filterwarnings("ignore::lrnr_jax.DataWarning")
@pytest.mark.parametrize("name", WRITERS)
def test_damage_ends_in_data_or_a_clear_error(tmp_path, name):
    reader = read_readings if name.startswith("gauge") else read
    WRITERS[name](tmp_path / name)
    content = (tmp_path / name).read_bytes()
    reader(tmp_path / name)
    for trial in range(TRIALS):
        (tmp_path / name).unlink()
        (tmp_path / name).write_bytes(damage(content, trial))
        try:
            reader(tmp_path / name)
        except ValueError as error:
            assert str(tmp_path) in str(error), f"trial {trial}"
        else:
            cut_binary = trial % 3 == 0 and name.endswith((".npz", ".h5", ".nc", "b0000"))
            assert not cut_binary, f"trial {trial}"


def test_a_heap_on_which_hdf5_would_hang_is_refused(tmp_path):
    arrays.dataset().to_netcdf(path := tmp_path / "data.nc")
    content = bytearray(path.read_bytes())
    first_object = content.index(b"GCOL") + 16
    content[first_object : first_object + 16] = bytes(16)
    path.write_bytes(content)
    with pytest.raises(ValueError, match="global heap"):
        read(path)
