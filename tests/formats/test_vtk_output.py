import numpy as np
import pytest
import pyvista

from lrnr_jax.data.frame import Patch, grid_points
from lrnr_jax.data.metadata import Metadata
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.formats.read import read
from lrnr_jax.formats.write import write_gauges, write_grid, write_mesh
from tests.formats import meshfiles as files
from tests.formats.clawfiles import PLANE, write_frame

pytestmark = pytest.mark.filterwarnings("ignore::lrnr_jax.DataWarning")

TIMES = [1.7e9, 1.7e9 + 0.125]
GRID = [np.array([0, 1, 3.0]), np.array([5.0, 4]), np.array([-1, 0, 0.5, 2])]
PLANAR = {"fields": ["u"], "axes": ["x", "y"]}


def ramp(t, points):
    return (points @ 10.0 ** np.arange(points.shape[1]) + (t - TIMES[0]))[:, None]


def last_step(path):
    reader = pyvista.get_reader(path)
    assert reader.time_values == TIMES
    reader.set_active_time_point(1)
    return reader.read()[0]


@pytest.mark.parametrize(
    ("axes", "directions"),
    [("x", [0]), ("xz", [0, 2]), ("yx", [1, 0]), (["lon", "lat"], [0, 1]), ("zxy", [2, 0, 1])],
)
def test_pyvista_reads_a_grid(tmp_path, axes, directions):
    grid = GRID[: len(axes)]
    points = grid_points(grid)
    names = {"fields": ["u"], "axes": list(axes)}
    path = write_grid(tmp_path / "a & b.pvd", TIMES, grid, lambda t: ramp(t, points), **names)
    mesh = last_step(path)
    assert mesh.n_points == len(points)
    np.testing.assert_array_equal(mesh["u"], ramp(TIMES[1], mesh.points[:, directions])[:, 0])
    data = read(path)
    assert (data.axes, data.times.tolist()) == (tuple(axes), TIMES)
    np.testing.assert_array_equal(data.frame(1).values, ramp(TIMES[1], data.frame(1).points))


def test_names_units_and_land_survive(tmp_path):
    fields = ["<script>", 'a/b, "ü" & c', "vtkish", "u_"]
    metadata = Metadata((("<script>", "m"),), "days since 2000-01-01", "noleap")
    values = np.arange(12.0).reshape(3, 4)
    values[1] = np.nan
    labels = ["Pier", "Bøje <1>", ""]
    path = write_gauges(
        tmp_path / "out.pvd", TIMES, [[0, 1], [2, 1], [4, 1]], lambda t: values,
        fields=fields, axes=["x", "y"], labels=labels, metadata=metadata,
    )  # fmt: skip
    mesh = last_step(path)
    stored = mesh.GetPointData().GetAbstractArray("gauge")
    assert [stored.GetValue(i) for i in range(3)] == labels
    np.testing.assert_array_equal(np.column_stack([mesh[name] for name in fields]), values)
    data = read(path)
    assert (data.fields, data.metadata) == (tuple(fields), metadata)
    assert data.frame(0).points.tolist() == [[0, 1], [4, 1]]


def test_only_our_own_steps_are_replaced(tmp_path):
    def write(times, **options):
        path = tmp_path / "out.pvd"
        return write_gauges(path, times, [[0, 1]], lambda t: [[t]], **PLANAR, **options)

    write([0, 1, 2])
    with pytest.raises(ValueError, match="`overwrite`"):
        write([5])
    assert read(write([5], overwrite=True)).times.tolist() == [5]
    assert [path.name for path in (tmp_path / "out.pvd.steps").iterdir()] == ["lrnr_0000.vtu"]
    (tmp_path / "out.pvd.steps" / "mine.vtu").touch()
    with pytest.raises(ValueError, match="not written here"):
        write([6], overwrite=True)


@pytest.mark.parametrize(
    ("make", "cells", "on_cells"),
    [(files.write_openfoam, 12, True), (files.write_xdmf, 12, False), (files.write_pvd, 12, True)],
)
def test_output_on_the_datas_own_mesh(tmp_path, make, cells, on_cells):
    (tmp_path / "data").mkdir()
    source = make(tmp_path / "data")
    path = write_mesh(tmp_path / "out.pvd", TIMES, source, ramp, **PLANAR)
    mesh = last_step(path)
    assert (mesh.n_cells, list((mesh.cell_data if on_cells else mesh.point_data).keys())) == (
        cells,
        ["u"],
    )
    places = mesh.cell_centers().points if on_cells else mesh.points
    np.testing.assert_allclose(mesh["u"], ramp(TIMES[1], places[:, :2].astype(float))[:, 0])
    for written, own in zip(read(path).frame(0)[::2], read(source).frame(0)[::2], strict=True):
        np.testing.assert_allclose(written, own)
    with pytest.raises(ValueError, match="extends in x, y, but the axes are x, z"):
        write_mesh(tmp_path / "bad.pvd", TIMES, source, ramp, fields=["u"], axes=["x", "z"])


@pytest.mark.parametrize("given", ["folder", "pattern", "grids", "data"])
def test_a_moving_wall_is_at_its_place_between_frames(tmp_path, given):
    def wall(t):
        return 0.7 + 0.3 * np.cos(np.pi * t)

    for t in np.linspace(0, 1, 11):
        mesh = pyvista.RectilinearGrid(np.linspace(0, wall(t), 4), np.array([0, 0.5, 1]))
        mesh = mesh if given == "grids" else mesh.cast_to_unstructured_grid()
        mesh.point_data["u"] = mesh.points[:, 0]
        mesh.save(tmp_path / f"piston_t{t:.1f}.vt{'r' if given == 'grids' else 'u'}")
    source = {"pattern": tmp_path / "piston_*", "data": read(tmp_path)}.get(given, tmp_path)
    path = write_mesh(
        tmp_path / "out" / "a.pvd", [0.25, 0.46], source, lambda t, x: x[:, :1], **PLANAR
    )
    reader = pyvista.get_reader(path)
    for t in reader.time_values:
        reader.set_active_time_value(t)
        mesh = reader.read()[0]
        # A cubic's error is at most 3/128 h⁴ max|f⁗|.
        assert mesh["u"].max() == pytest.approx(wall(t), abs=3 / 128 * 0.1**4 * 0.3 * np.pi**4)
        places = mesh.cell_centers() if given == "data" else mesh
        np.testing.assert_allclose(places.points[:, 0], mesh["u"], atol=1e-12)


def test_leaf_cells_become_boxes_that_tile_the_domain(tmp_path):
    fine = Patch(2, (0.5, 1.25), (0.25, 0.125), (4, 2))
    data = read(write_frame(tmp_path / "_output", patches=[PLANE, fine]))
    mesh = last_step(write_mesh(tmp_path / "out.pvd", TIMES, data, ramp, **PLANAR))
    points, _, volumes = data.frame(0)
    np.testing.assert_allclose(mesh.compute_cell_sizes()["Area"], volumes)
    np.testing.assert_allclose(mesh.cell_centers().points[:, :2], points)
    np.testing.assert_allclose(mesh["u"], ramp(TIMES[1], points)[:, 0])


def test_grids_become_boxes_and_scattered_data_points(tmp_path):
    grid = Snapshots.from_grid([0], [[0, 1, 2], [0, 2], [0, 3]], np.zeros((1, 3, 2, 2)))
    names = {"fields": ["u"], "axes": ["z", "x", "y"]}
    mesh = last_step(write_mesh(tmp_path / "grid.pvd", TIMES, grid, ramp, **names))
    np.testing.assert_allclose(mesh.compute_cell_sizes()["Volume"], 6)
    np.testing.assert_allclose(mesh.cell_centers().points[:, [2, 0, 1]], grid.frame(0).points)
    points = np.random.default_rng(0).random((9, 2))
    cloud = Snapshots.from_points([0], points, np.zeros((1, 9, 1)))
    mesh = last_step(write_mesh(tmp_path / "cloud.pvd", TIMES, cloud, ramp, **PLANAR))
    np.testing.assert_array_equal(mesh.points[:, :2], points)
