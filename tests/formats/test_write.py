import csv
import importlib.util
import subprocess
import sys

import numpy as np
import pytest

from lrnr_jax.data.frame import grid_points
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.formats.gauges import read_readings
from lrnr_jax.formats.read import read
from lrnr_jax.formats.write import write_gauges, write_grid
from tests.formats.clawfiles import assert_same, write_frame

TIMES = 1.7e9 + np.array([0, 0.25, 1])
GRID = [np.linspace(0, 1, 3), np.linspace(-1, 1, 3), np.linspace(2, 3, 4)]
FIELDS = ["=1+1", "<script>", "u (m/s)", "$x_{", 'a/b, "ü"']
NAMES = ["out.nc", "out.npz", "out.csv", "frames"]


def wave(points):
    u = points @ 10.0 ** np.arange(points.shape[1])
    return lambda t: np.outer(u + (t - TIMES[0]), np.arange(1, 6) / 7)


def write(path, d=1, values=None, **options):
    values = values or wave(grid_points(GRID[:d]))
    return write_grid(path, TIMES, GRID[:d], values, fields=FIELDS, axes=[*"xyz"[:d]], **options)


def truth(d):
    values = np.array([wave(grid_points(GRID[:d]))(t) for t in TIMES])
    return values.reshape(3, *map(len, GRID[:d]), 5)


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("name", NAMES)
def test_grids_round_trip(tmp_path, name, d):
    data = read(write(tmp_path / name, d))
    assert_same(data, Snapshots.from_grid(TIMES, GRID[:d], truth(d), fields=FIELDS), atol=1e-15)
    assert data.times.tolist() == TIMES.tolist()
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("name", NAMES[:3])
def test_gauges_round_trip(tmp_path, name, count):
    points = np.array([[0.1, 5], [0.2, 3], [0.7, 4]])[:count]
    path = write_gauges(
        tmp_path / name, TIMES, points, wave(points), fields=FIELDS, axes=["x", "y"]
    )
    expected = [wave(points)(t) for t in TIMES]
    assert_same(read(path), Snapshots.from_points(TIMES, points, expected, fields=FIELDS))
    if name.endswith("csv"):
        np.testing.assert_array_equal(read_readings(path, fields=FIELDS).readings, expected)


def test_a_formula_stays_text_in_csv(tmp_path):
    with write(tmp_path / "out.csv").open(encoding="utf-8") as file:
        assert next(csv.reader(file))[:4] == ["t", "x", "'=1+1", "<script>"]


@pytest.mark.parametrize("name", NAMES)
def test_output_is_whole_or_unchanged(tmp_path, name):
    before = read(write(tmp_path / name))
    with pytest.raises(ValueError, match="`overwrite`"):
        write(tmp_path / name, 2)

    def interrupted(t):
        if t > TIMES[0]:
            raise KeyboardInterrupt
        return np.zeros((3, 5))

    with pytest.raises(KeyboardInterrupt):
        write(tmp_path / name, values=interrupted, overwrite=True)
    assert_same(read(tmp_path / name), before)
    assert read(write(tmp_path / name, 2, overwrite=True)).dimension == 2
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_simulation_is_never_overwritten(tmp_path):
    with pytest.raises(ValueError, match="not written here"):
        write(write_frame(tmp_path / "_output"), overwrite=True)


def test_faulty_requests(tmp_path):
    with pytest.raises(ValueError, match="`format`"):
        write(tmp_path / "out.xlsx")
    with pytest.raises(ValueError, match=r"return \(3, 5\)"):
        write(tmp_path / "out.npz", values=lambda t: np.zeros((5, 3)))
    with pytest.raises(ValueError, match="rise evenly"):
        write_grid(tmp_path / "frames", [0], [[0, 1, 3]], np.ones, fields=["u"], axes=["x"])


def test_a_newer_format_is_refused(tmp_path):
    with np.load(write(tmp_path / "out.npz")) as stored:
        np.savez(tmp_path / "newer.npz", **{**stored, "lrnr_format_version": 2})
    with pytest.raises(ValueError, match="upgrade"):
        read(tmp_path / "newer.npz")


PYCLAW = """
import numpy as np
from clawpack.pyclaw import Solution
for d in (1, 2, 3):
    frame = Solution(2, path=f"frames{d}")
    np.savez(f"read{d}", t=frame.t, q=frame.q, centres=frame.grid.p_centers)
    frame.write(0, path=f"again{d}", file_format="hdf5")
"""


@pytest.mark.skipif(not importlib.util.find_spec("clawpack"), reason="needs the clawpack extra")
def test_pyclaw_reads_the_frames(tmp_path):
    for d in (1, 2, 3):
        write(tmp_path / f"frames{d}", d)
    subprocess.run([sys.executable, "-c", PYCLAW], cwd=tmp_path, check=True)
    for d in (1, 2, 3):
        with np.load(tmp_path / f"read{d}.npz") as found:
            assert found["t"] == TIMES[2]
            np.testing.assert_array_equal(np.moveaxis(found["q"], 0, -1), truth(d)[2])
            mesh = np.meshgrid(*GRID[:d], indexing="ij")
            np.testing.assert_allclose(found["centres"], mesh, atol=1e-15)
        again = read(tmp_path / f"again{d}", names=FIELDS)
        assert_same(again, read(tmp_path / f"frames{d}")[2], atol=1e-15)
