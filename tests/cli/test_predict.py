"""What `lrnr predict` writes for a sea with a coast and dates, and what it refuses."""

import csv
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import pyvista

import lrnr_jax as lrnr
from lrnr_jax.cli import output
from lrnr_jax.data.metadata import UNIX_SECONDS, Metadata
from lrnr_jax.run.origin import Origin
from lrnr_jax.training.setup import new_setup
from tests.cli.calls import lrnr_command
from tests.meshes import quick, sea

pytestmark = pytest.mark.filterwarnings("default::UserWarning")

HOUR = 3600


@pytest.fixture(scope="module")
def coast(tmp_path_factory):
    """Four hours from the start of 1970, with land in the corner of large x and y."""
    data = sea("grid").where(lambda points, _: points.min(axis=1) < 0.6)
    metadata = Metadata((("h", "m"),), UNIX_SECONDS)
    data = replace(data, times=4 * HOUR * data.times, metadata=metadata)
    folder = tmp_path_factory.mktemp("coast")
    lrnr.save(new_setup(data, quick()).model, folder / "model")
    return folder


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_land_is_nan_and_dates_are_times(coast, tmp_path, capsys):
    out = tmp_path / "out.npz"
    times = ["--times", "1970-01-01T01:00:1970-01-01T03:00:3"]
    assert lrnr_command("predict", coast, *times, "--grid", "0.2:0.8:2", "--out", out) == 0
    assert "1 of 4 points lie outside" in capsys.readouterr().err
    with np.load(out) as written:
        assert written["times"].tolist() == [HOUR, 2 * HOUR, 3 * HOUR]
        values = written["values"].reshape(3, 4)
    expected = lrnr.load(coast).predict(
        HOUR * np.arange(1, 4), [[0.2, 0.2], [0.2, 0.8], [0.8, 0.2]]
    )
    np.testing.assert_allclose(values[:, :3], expected[..., 0], rtol=1e-6)
    assert np.isnan(values[:, 3]).all()


def test_netcdf_is_float32_unless_a_background_needs_more(coast, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(output, "_LARGE_BYTES", 100)
    model = lrnr.load(coast)
    lrnr.save(lrnr.Model.from_network(model.network), tmp_path / "shallow")
    for folder, dtype, size in (
        (coast, "f8", "432 bytes"),
        (tmp_path / "shallow", "f4", "216 bytes"),
    ):
        out = tmp_path / f"{dtype}.nc"
        flags = ["--grid", 3, "--times", "0.1:0.2:6", "--format", "cf", "--out", out]
        assert lrnr_command("predict", folder, *flags) == 0
        assert f"Writing up to {size} to {out}" in capsys.readouterr().err
        with netCDF4.Dataset(out) as written:
            assert {own.dtype for own in written.variables.values() if own.ndim > 1} == {
                np.dtype(dtype)
            }


def test_a_time_outside_the_data_is_warned_of_once(coast, tmp_path, capsys):
    late = ["--times", "2e4:3e4:5", "--at", "0.3,0.3"]
    assert lrnr_command("predict", coast, *late, "--out", tmp_path / "a.csv") == 0
    assert capsys.readouterr().err.count("outside the fitted range") == 1


def test_gauges_keep_their_names(coast, tmp_path):
    (tmp_path / "g.csv").write_text("name,x,y\nPier,0.3,0.3\nHill,0.9,0.9\n")
    out = tmp_path / "out.csv"
    assert (
        lrnr_command("predict", coast, "--gauges", tmp_path / "g.csv", "--times=0", "--out", out)
        == 0
    )
    pier, hill = rows_of(out)
    assert "Pier" in pier.values() and "Hill" in hill.values()
    assert float(pier["h"]) > 3000 and not np.isfinite(float(hill["h"] or "nan"))


def test_a_table_with_times_is_a_track(coast, tmp_path, capsys):
    (tmp_path / "ship.csv").write_text("t,x,y\n0,0.1,0.2\n3600,0.3,0.2\n7200,0.5,0.4\n")
    arguments = ["predict", coast, "--gauges", tmp_path / "ship.csv", "--out", tmp_path / "out.csv"]
    assert lrnr_command(*arguments, "--times", 0) == 2
    assert "leave out --times" in capsys.readouterr().err
    assert lrnr_command(*arguments) == 0
    every = lrnr.load(coast).predict([0, HOUR, 2 * HOUR], [[0.1, 0.2], [0.3, 0.2], [0.5, 0.4]])
    written = [float(row["h"]) for row in rows_of(tmp_path / "out.csv")]
    np.testing.assert_allclose(written, np.diag(every[..., 0]), rtol=1e-6)


def test_a_series_for_paraview_lies_on_the_runs_own_mesh(coast, tmp_path):
    x, y = [0.1, 0.3, 0.5], [0.2, 0.4]
    np.savez(tmp_path / "own.npz", t=[0.0], x=x, y=y, h=np.ones((1, 3, 2)))
    Origin(paths=(str(tmp_path / "own.npz"),)).save(coast)
    out = tmp_path / "out.pvd"
    assert lrnr_command("predict", coast, "--mesh", "--times", 0, HOUR, "--out", out) == 0
    reader = pyvista.get_reader(out)
    reader.set_active_time_value(HOUR)
    mesh = reader.read()[0]
    expected = lrnr.load(coast).predict(HOUR, mesh.cell_centers().points[:, :2])[0, :, 0]
    assert mesh.n_cells == 6
    np.testing.assert_allclose(mesh["h"], expected, rtol=1e-5)


def ring(t):
    return pyvista.Disc(inner=1, outer=2, r_res=12, c_res=48)


def quadtree(t):
    """The unit square, with its lower left quarter refined."""
    coarse, fine = (
        pyvista.ImageData(dimensions=(9, 9, 1), spacing=(h, h, 1)) for h in (1 / 8, 1 / 16)
    )
    kept = np.flatnonzero(coarse.cell_centers().points.max(axis=1) > 0.5)
    return coarse.extract_cells(kept).merge(fine)


def wall(t):
    return 0.7 + 0.3 * np.cos(np.pi * t)


def piston(t):
    grid = pyvista.ImageData(dimensions=(21, 6, 1), spacing=(wall(t) / 20, 0.2, 1))
    return grid.cast_to_structured_grid()


# Each mesh, the grid to ask for, and each point's distance inside the boundary at t = 0.55.
DOMAINS = {
    "ring": (ring, "-2:2:41", lambda x, y: 0.5 - abs(np.hypot(x, y) - 1.5)),
    "quadtree": (
        quadtree,
        "-0.2:1.2:41",
        lambda x, y: 0.5 - np.maximum(abs(x - 0.5), abs(y - 0.5)),
    ),
    "piston": (piston, "0.01:0.99:41", lambda x, y: wall(0.55) - x),
}


@pytest.mark.filterwarnings("ignore::lrnr_jax.DataWarning")
@pytest.mark.parametrize("domain", DOMAINS)
def test_a_grid_is_nan_just_outside_the_datas_cells(tmp_path, domain):
    mesh_at, span, depth = DOMAINS[domain]
    (data := tmp_path / "data").mkdir()
    for t in np.linspace(0, 1, 11):
        mesh = mesh_at(t).cast_to_unstructured_grid()
        mesh.clear_data()
        places = mesh.cell_centers() if domain == "quadtree" else mesh
        mesh["u"] = np.sin(places.points[:, 0] - t)
        mesh.save(data / f"u_t{t:.1f}.vtu")
    lrnr.save(new_setup(lrnr.read(data), quick()).model, tmp_path / "model")
    common = ["predict", tmp_path / "model", "--times", 0.55, "--out"]
    assert lrnr_command(*common, tmp_path / "grid.npz", "--grid", span) == 0
    with np.load(tmp_path / "grid.npz") as written:
        inside = depth(*np.meshgrid(written["axis0"], written["axis1"], indexing="ij"))
        known = np.isfinite(written["values"][0, ..., 0])
    # The ring's sides are chords, and a domain reaches a little beyond its cells.
    assert known[inside > 0.005].all()
    assert not known[inside < -0.02].any()
    assert lrnr_command(*common, tmp_path / "own.pvd", "--mesh", data) == 0
    own = pyvista.read(tmp_path / "own.pvd")[0]
    assert np.isfinite(own["u"]).all()
    np.testing.assert_allclose(own.points, mesh_at(0.55).points, atol=1e-4)


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--grid 20000", "--grid"),
        ("--grid 0:1:1e15 5", "--grid"),
        ("--grid 3000 --times 0:1:100000", "--times"),
        ("--times 0:1:1e12", "--times"),
        ("--times 1970-02-30", "--times"),
        ("--at 0:1:1e12", "--at"),
    ],
)
def test_what_is_beyond_a_limit_is_refused_by_its_flag(coast, tmp_path, capsys, flags, named):
    assert lrnr_command("predict", coast, *flags.split(), "--out", tmp_path / "a.npz") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert named in line
    assert not list(tmp_path.iterdir())


def test_predict_imports_nothing_for_training_or_figures(tmp_path):
    family = Path(__file__).parents[1] / "fixtures" / "family_design"
    model = lrnr.load(family)
    middle = np.mean(model.units.parameters.bounds, axis=0)
    parameters = [f"{name}={x}" for name, x in zip(model.parameter_names, middle, strict=True)]
    code = (
        "import sys; from lrnr_jax.cli import main; assert main() == 0\n"
        "assert not {'optax', 'matplotlib', 'scipy.spatial', 'scipy.stats'} & sys.modules.keys()"
    )
    arguments = ["predict", family, "--parameters", *parameters, "--out", tmp_path / "a.npz"]
    subprocess.run([sys.executable, "-c", code, *arguments], check=True)
