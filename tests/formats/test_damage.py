"""Damaged files end in data or in an error that names them. LRNR_DAMAGE_TRIALS sets how many."""

import os

import numpy as np
import pytest

from lrnr_jax.data.frame import Patch
from lrnr_jax.data.metadata import Metadata
from lrnr_jax.formats import worker
from lrnr_jax.formats.gauges import read_readings
from lrnr_jax.formats.read import read
from lrnr_jax.formats.write import write_grid
from tests.formats import test_arrays as arrays
from tests.formats.clawfiles import PLANE, write_frame
from tests.formats.meshfiles import write_nek5000
from tests.formats.test_clawpack import LINE, write_fgout
from tests.formats.test_netcdf import ugrid, wrf, write_dedalus
from tests.formats.test_tables import GERMAN, TEXT
from tests.formats.wavefiles import save_netcdf

TRIALS = int(os.environ.get("LRNR_DAMAGE_TRIALS", "30"))
AMR = [PLANE, Patch(2, (0.5, 1.25), (0.25, 0.125), (4, 2))]
GRID = {"t": arrays.T, "x": arrays.X, "y": arrays.Y, "u": arrays.U}
GAUGE = (
    "# gauge_id= 1 location=( 0.5 1 ) num_var= 2\n# level, time, q[ 1], eta\n 1 0 1 2\n 1 1 3 4\n"
)
MULTILAYER = GAUGE.replace("\n# level", "\n # level").replace("eta", "eta[ 1], aux[]")
TEXTS = {
    "data.csv": TEXT,
    "gauges.csv": TEXT,
    "gauge00001.txt": GAUGE,
    "gauge00002.txt": MULTILAYER,
    "_gauges/gauge0.5_1.txt": "0.0 1.0 2.0\n0.5 3.0 4.0\n1.0 5.0 6.0\n",
    "comsol.txt": "% Dimension: 1\n% X  u (m) @ t=0  u (m) @ t=1\n0 1 2\n1 3 4\n2 5 6\n",
    "wide.csv": "x,t=0.0s,t=0.1s\n0,1,2\n1,3,4\n2,5,6\n",
    "paraview.csv": 'Time,p,"Points:0","Points:1"\n0,1,0,0\n0,2,1,0\n1,3,0,0\n1,4,1,0\n',
}


def write_text(path):
    path.parent.mkdir(exist_ok=True)
    path.write_text(TEXTS[next(name for name in TEXTS if path.match(name))])


def write_steps(path):
    for time in (0.5, 1.5):
        path.with_name(f"step{time}.csv").write_text("x,T,Y\n0,300,0.5\n1,301,0.25\n2,302,0.75\n")


def write_npy(path):
    for name, array in {"x": arrays.X, "u_0": arrays.X, "u_1": arrays.X}.items():
        np.save(path.with_name(name), array)


def write_edges(path):
    write_frame(path.parent, patches=[LINE])
    path.write_text("5 # edges\n-9.0 -4.0\n-5.0 -3.0\n-3.0 -2.0\n-2.0 -1.0\n0.0 0.0\n")


def write_ours(path, kind):
    names = {"fields": ["u"], "axes": ["x"], "metadata": Metadata((("u", "m"),), "s")}
    write_grid(path, [0, 1], [[0, 1, 2]], lambda *_: np.ones((3, 1)), format=kind, **names)


def write_classic(path, variables):
    """As NetCDF 3, whose header has no checksum, so that changed attributes reach our code."""
    with arrays.xr.open_dataset(
        save_netcdf(path.with_name("4"), **variables), decode_cf=False
    ) as f:
        f.to_netcdf(path, format="NETCDF3_CLASSIC")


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
    "german.csv": lambda path: path.write_text(GERMAN, encoding="utf-16"),
    "steps.h5": lambda path: arrays.save_hdf5(
        path, t=arrays.T, x=arrays.X, **{f"u/{i}": arrays.X for i in range(3)}
    ),
    "dedalus.h5": write_dedalus,
    "ugrid.nc": lambda path: write_classic(
        path, ugrid(1, t=("t", [0.0, 1]), u=("t face", np.ones((2, 2)), {"scale_factor": 2.0}))
    ),
    "wrf.nc": lambda path: write_classic(path, {k: v for k, v in wrf().items() if k != "Times"}),
    "written.npz": lambda path: write_ours(path, "npz"),
    "out/fort.json": lambda path: write_ours(path.parent, "clawpack"),
    "step1.5.csv": write_steps,
    "u_1.npy": write_npy,
    "fgout_grids.data": lambda path: write_fgout(path.parent, "1 4", lambda p: [1, 2]),
    "celledges.data": write_edges,
    **dict.fromkeys(["run.nek5000", "run0.f00001"], lambda path: write_nek5000(path.parent)),
    **dict.fromkeys(TEXTS, write_text),
}
# These are read along with the rest of their folder.
IN_FOLDER = ("out/fort.json", "step1.5.csv", "u_1.npy", "fgout_grids.data", "celledges.data")


def reader_of(name):
    if name in IN_FOLDER:
        return lambda path: read(path.parent)
    return read_readings if "gauge" in name else read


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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lrnr_jax.DataWarning")
@pytest.mark.parametrize("name", WRITERS)
def test_damage_ends_in_data_or_a_clear_error(tmp_path, name):
    reader = reader_of(name)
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
    # The worker that loops is replaced, and this setting goes with it.
    worker.call("tests.formats.test_worker:be_impatient", path, kind="a setting")
    with pytest.raises(ValueError, match="crashed or hung"):
        read(path)


@pytest.mark.filterwarnings("ignore::lrnr_jax.DataWarning")
def test_labels_on_which_hdf5_would_crash_are_refused(tmp_path):
    with arrays.h5py.File(write_dedalus(tmp_path / "data.h5"), "r+") as file:
        file["tasks/u"].attrs["DIMENSION_LABELS"] = np.arange(1, 100)
    with pytest.raises(ValueError, match=r"data\.h5.*damaged"):
        read(tmp_path / "data.h5")
