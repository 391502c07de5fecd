import csv
import importlib.util
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from lrnr_jax.common.notices import DataWarning
from lrnr_jax.data.frame import grid_points
from lrnr_jax.data.metadata import Metadata
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.formats.gauges import read_places, read_readings
from lrnr_jax.formats.read import read
from lrnr_jax.formats.write import check_output, write_gauges, write_grid, write_track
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
        np.savez(tmp_path / "newer.npz", **{**stored, "lrnr_format_version": 99})
    with pytest.raises(ValueError, match="upgrade"):
        read(tmp_path / "newer.npz")


DATED = Metadata((("lon", "degrees_east"), ("sst", "K")), "days since 2000-01-01", "noleap")
SEA = {"fields": ["sst"], "axes": ["lon"], "metadata": DATED}
LABELS = ("Pier, north", "=Bøje", "007")
COORDINATE = st.lists(st.integers(-999, 999), min_size=2, max_size=4, unique=True).map(sorted)


@pytest.mark.filterwarnings("ignore::lrnr_jax.DataWarning")
@pytest.mark.parametrize("name", [*NAMES[:3], "out.pvd"])
@given(times=COORDINATE, grid=st.lists(COORDINATE, min_size=1, max_size=3), more=st.data())
def test_what_is_written_is_read(name, times, grid, more):
    grid = [np.array(centres) / 7 for centres in grid]
    points = grid_points(grid)
    numbers = st.floats(-1e9, 1e9)
    values = more.draw(arrays(float, (len(times), len(points), 2), elements=numbers))
    land = more.draw(arrays(bool, len(points)))
    land[0] = False
    values[:, land] = np.nan
    with tempfile.TemporaryDirectory() as folder:
        names = {"fields": ["u", "v"], "axes": [*"xyz"[: len(grid)]]}
        path = write_grid(
            Path(folder, name), times, grid, lambda t: values[times.index(t)], **names
        )
        data = read(path, axes=names["axes"] if name.endswith("csv") else None)
    assert data.times.tolist() == times
    for i, expected in enumerate(values):
        found, stored, _ = data.frame(i)
        order = np.lexsort(found.T[::-1])  # In VTK the first axis runs fastest.
        np.testing.assert_array_equal(found[order], points[~land])
        np.testing.assert_array_equal(stored[order], expected[~land])


@pytest.mark.filterwarnings("ignore:.*left out:lrnr_jax.DataWarning")
@pytest.mark.parametrize("name", ["out.nc", "out.npz", "frames"])
def test_units_dates_and_land_round_trip(tmp_path, name):
    sst = np.ma.masked_array([[280.0], [0], [290]], [0, 1, 0])
    dates = ["2000-03-01", "2000-03-02T12:00"]
    data = read(write_grid(tmp_path / name, dates, [[0, 1, 2]], lambda t: sst, **SEA))
    assert data.times.tolist() == [59, 60.5]
    assert dict(data.metadata.units) == dict(DATED.units)
    assert (data.metadata.time_units, data.metadata.calendar) == (DATED.time_units, "noleap")
    assert [array.ravel().tolist() for array in data.frame(1)[:2]] == [[0, 2], [280, 290]]


def test_gauges_keep_their_names(tmp_path):
    for name in NAMES[:3]:
        points, sst = [[3], [1], [2]], [[283], [281], [282]]
        write_gauges(tmp_path / name, [59], points, lambda t, s=sst: s, labels=LABELS, **SEA)
    with xarray.open_dataset(tmp_path / "out.nc") as dataset:
        assert dataset.sst.sel(gauge="=Bøje", time="2000-03-01").item() == 281
        assert (dataset.sst.units, dataset.time.dt.calendar) == ("K", "noleap")
    with np.load(tmp_path / "out.npz") as stored:
        assert tuple(stored["labels"]) == LABELS
    lines = (tmp_path / "out.csv").read_text(encoding="utf-8").splitlines()
    assert lines[::2] == ["t,lon,sst,gauge,date", "59.0,1.0,281.0,'=Bøje,2000-03-01T00:00:00"]
    found = read_readings(tmp_path / "out.csv", metadata=DATED)
    assert (found.labels, found.times.tolist()) == (("=Bøje", "007", "Pier, north"), [59])
    for name in NAMES[:2]:
        assert read(tmp_path / name).frame(0).values.tolist() == sst
    with pytest.warns(DataWarning, match="left out (gauge|date)"):
        assert read(tmp_path / "out.csv").fields == ("sst",)


def test_a_track_has_a_row_for_each_time_and_place(tmp_path):
    times, points, sst = [2, 0, 2], [[5], [6], [7]], [[1], [np.nan], [3]]
    for name in NAMES[:3]:
        write_track(tmp_path / name, times, points, sst, labels=LABELS, **SEA)
    track = read_places(tmp_path / "out.csv", metadata=DATED)
    assert (track.times.tolist(), track.points.tolist(), track.names) == (times, points, LABELS)
    with xarray.open_dataset(tmp_path / "out.nc") as dataset:
        assert dataset.sst.time.dt.day.values.tolist() == [3, 1, 3]
        np.testing.assert_array_equal(dataset.sst, np.ravel(sst))
    with np.load(tmp_path / "out.npz") as stored:
        np.testing.assert_array_equal(stored["values"], sst)
    with pytest.raises(ValueError, match="no frames"):
        write_track(tmp_path / "frames", times, points, sst, **SEA)
    with pytest.raises(ValueError, match="has 2 times"):
        write_track(tmp_path / "short.csv", times[:2], points, sst, **SEA)


@pytest.mark.filterwarnings("ignore::lrnr_jax.DataWarning")
@pytest.mark.parametrize("name", ["gauges.nc", "gauges.npz", "gauges.pvd", "frames"])
def test_files_of_version_2_stay_readable(name):
    data = read(Path(__file__).parents[1] / "fixtures" / "written_2" / name)
    assert (data.times.tolist(), data.fields, data.axes) == ([59, 60], ("sst",), ("lon",))
    assert data.metadata == DATED
    assert [array.ravel().tolist() for array in data.frame(1)[:2]] == [[0, 2], [340, 350]]


@pytest.mark.parametrize("name", ["grid.nc", "gauges.nc"])
def test_files_of_version_3_stay_readable(name):
    data = read(Path(__file__).parents[1] / "fixtures" / "written_3" / name)
    assert (data.times.tolist(), data.fields, data.axes) == ([59, 60], ("sst",), ("lon", "lat"))
    assert (data.metadata.unit("sst"), data.metadata.calendar) == ("K", "noleap")
    points, values, _ = data.frame(1)
    assert len(points) == 6
    np.testing.assert_array_equal(values[:, 0], 60 + points @ [1, 10])


@pytest.mark.parametrize(
    ("axes", "directions"),
    [(["lon", "lat"], [0, 1]), (["lat", "lon"], [1, 0]), (["r", "s"], [0, 1]), ("zxy", [2, 0, 1])],
)
def test_vtks_cf_reader_puts_every_value_in_its_place(tmp_path, axes, directions):
    pyvista = pytest.importorskip("pyvista")
    from vtkmodules.vtkIONetCDF import vtkNetCDFCFReader

    grid = GRID[::-1][: len(axes)]
    names = {"fields": FIELDS, "axes": [*axes], "metadata": Metadata((), "days since 2000-01-01")}
    path = write_grid(
        tmp_path / "a.nc", [0, 2], grid, wave(grid_points(grid)), format="cf", **names
    )
    reader = vtkNetCDFCFReader()
    reader.SetFileName(str(path))
    reader.SphericalCoordinatesOff()
    reader.UpdateTimeStep(2)
    mesh = pyvista.wrap(reader.GetOutput())
    np.testing.assert_allclose(
        mesh["u__m_s_"], wave(mesh.points[:, directions])(2)[:, 2], rtol=1e-14
    )
    released = write_grid(tmp_path / "b.nc", [0, 2], grid, wave(grid_points(grid)), **names)
    assert read(path).axes == read(released).axes == tuple(axes)
    assert_same(read(path), read(released))
    with xarray.open_dataset(path) as cf, xarray.open_dataset(released) as own:
        assert [cf[name].axis for name in cf.u__m_s_.dims] == ["T", *"ZYX"[-len(axes) :]]
        assert own.u__m_s_.dims == ("time", *axes)


def test_cf_names_gauges_by_a_variable_of_text(tmp_path):
    sst = [[283], [281], [282]]
    place = {"labels": LABELS, "format": "cf", **SEA}
    path = write_gauges(tmp_path / "a.nc", [59], [[3], [1], [2]], lambda t: sst, **place)
    with xarray.open_dataset(path) as dataset:
        assert (dataset.featureType, "gauge" in dataset.variables) == ("timeSeries", False)
        assert tuple(dataset.sst.gauge_name.values) == LABELS
        assert dataset.gauge_name.cf_role == "timeseries_id"
        assert (dataset.lon.axis, dataset.lon.standard_name) == ("X", "longitude")
    assert read(path).frame(0).values.tolist() == sst
    track = write_track(tmp_path / "b.nc", [1, 2, 3], [[3], [1], [2]], sst, **place)
    assert read(track).frame(1).values.tolist() == [[281]]


def test_netcdf_is_compressed_and_keeps_the_precision_that_it_is_given(tmp_path):
    x = np.linspace(0, 1, 20_000)
    step = np.where(x < 0.5, 1 / 3, 0.1)[:, None]
    for dtype in (np.float32, np.float64):
        path = tmp_path / f"{dtype.__name__}.nc"
        write_grid(
            path, range(20), [x], lambda t, d=dtype: step.astype(d), fields=["u"], axes=["x"]
        )
        assert path.stat().st_size < 2 * x.nbytes
        with xarray.open_dataset(path) as dataset:
            np.testing.assert_array_equal(dataset.u[19], step[:, 0].astype(dtype), strict=True)


def test_plain_output_is_still_version_1(tmp_path):
    with np.load(write(tmp_path / "plain.npz")) as plain:
        assert plain["lrnr_format_version"] == 1
    with np.load(write(tmp_path / "dated.npz", metadata=DATED)) as dated:
        assert dated["lrnr_format_version"] == 2


@pytest.mark.parametrize(
    ("times", "points", "message"),
    [
        (10**5, 3000**2, "6.5 TiB, and the limit is 1 TiB.*`times`.*`grid`"),
        (1, 20_000**2, "400,000,000 points.*`grid`"),
        (10**7, 1, "`times` has 10,000,000"),
    ],
)
def test_output_over_a_limit_is_refused(tmp_path, times, points, message):
    with pytest.raises(ValueError, match=message):
        check_output(tmp_path / "out.nc", times=times, points=points, fields=1, dimension=2)


def test_output_beyond_the_free_disk_is_refused_unwritten(tmp_path, monkeypatch):
    nearly_full = shutil.disk_usage(tmp_path)._replace(free=100)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: nearly_full)
    with pytest.raises(ValueError, match="360 bytes, and its disk has 100 bytes free"):
        write(tmp_path / "new" / "out.nc", values=pytest.fail)
    assert not list(tmp_path.iterdir())


CAPPED = """
import resource, sys
import numpy as np
from lrnr_jax.formats.write import write_grid
resource.setrlimit(resource.RLIMIT_FSIZE, (3072, 3072))
for cells in (10, 100_000):
    for name in sys.argv[1:]:
        try:
            noise = lambda t: np.random.default_rng(0).random((cells, 1))
            write_grid(name, range(99), [range(cells)], noise, fields=["u"], axes=["x"])
        except OSError as error:
            print(error)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs ulimit")
def test_a_failed_write_is_one_line_with_the_path(tmp_path):
    names = ["out.nc", "out.npz", "out.csv", "out.pvd"]
    command = [sys.executable, "-B", "-c", CAPPED, *names]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    for name, line in zip(names * 2, done.stdout.splitlines(), strict=True):
        assert line.startswith(str(tmp_path / name))
        assert "could not be written (File too large)" in line
    assert not list(tmp_path.iterdir())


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
