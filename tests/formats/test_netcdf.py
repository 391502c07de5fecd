"""Labelled data as coastal, weather and spectral codes write it."""

import json

import numpy as np
import pytest

from lrnr_jax import read
from lrnr_jax.common.extras import need
from lrnr_jax.data.snapshots import layout_of
from lrnr_jax.formats.arrays import netcdf
from tests.formats.advice import followed, noticed, offers
from tests.formats.wavefiles import (
    AT_NODES,
    LINE,
    NODES,
    PLANE,
    T,
    X,
    Y,
    assert_wave,
    h5py,
    save_netcdf,
    xr,
)

# A 2 by 1 rectangle, and a triangle of area 1/2 on its right side.
MESH_X = np.array([0.0, 2, 2, 0, 3])
MESH_Y = np.array([0.0, 0, 1, 1, 0])
FACES = np.array([[0, 1, 2, 3], [1, 4, 2, -9]])
TRIANGLES = np.array([[0, 1, 2], [0, 2, 3], [1, 4, 2]])
LISTS_LON = {"coordinates": "lon"}


@pytest.fixture
def save(tmp_path):
    return lambda **variables: save_netcdf(tmp_path / "data", **{"time": ("time", T)} | variables)


def wave():
    return xr.Dataset({"u": (("time", "x"), LINE, {"units": "m"})}, {"time": T, "x": X})


def ugrid(start, **more):
    mesh = {"cf_role": "mesh_topology", "node_coordinates": "a b", "face_node_connectivity": "f"}
    corners = {"cf_role": "face_node_connectivity", "start_index": start, "_FillValue": start - 9}
    return {
        "mesh": ("", 0, mesh),
        "a": ("node", MESH_X),
        "b": ("node", MESH_Y),
        "f": ("face corner", FACES + start, corners),
        **more,
    }


@pytest.mark.parametrize("start", [0, 1])
def test_ugrid_faces_have_their_areas_and_edges_are_offered(save, start):
    level = ("time face", np.ones((3, 2)), {"mesh": "mesh", "location": "face"})
    flux = ("time edge", np.ones((3, 6)), {"mesh": "mesh", "location": "edge"})
    path = save(**ugrid(start, level=level, flux=flux))
    data, notices = noticed(path)
    np.testing.assert_allclose(data.frame(0).volumes, [2, 0.5])
    np.testing.assert_allclose(data.frame(0).points, [[1, 0.5], [7 / 3, 1 / 3]])
    assert noticed(path, **offers(notices)[0])[0].fields == ("flux",)


def test_ugrid_nodes_share_the_areas_of_their_faces(save):
    level = ("time node", np.ones((3, 5)), {"mesh": "mesh", "location": "node"})
    points, _, volumes = read(save(**ugrid(0, level=level))).frame(0)
    np.testing.assert_array_equal(points.T, [MESH_X, MESH_Y])
    np.testing.assert_allclose(volumes, [1 / 2, 2 / 3, 2 / 3, 1 / 2, 1 / 6])


def covered_area(data):
    cells = layout_of(data, 0)
    corners = cells.vertices[cells.simplices]
    return abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2


@pytest.mark.parametrize(("location", "count"), [("face", 2), ("node", 5)])
def test_a_mesh_keeps_its_own_cells(save, location, count):
    level = (f"time {location}", np.ones((3, count)), {"mesh": "mesh", "location": location})
    data = read(save(**ugrid(1, level=level)))
    assert covered_area(data) == pytest.approx(2.5)
    owners = layout_of(data, 0).owners
    assert owners is None if location == "node" else owners.tolist() == [0, 0, 1]


def test_a_curvilinear_grid_keeps_its_cells_unless_it_folds(save):
    x, y = np.meshgrid(X, Y, indexing="ij")
    u = ("time i j", PLANE)
    assert covered_area(read(save(x=("i j", x + y), y=("i j", y), u=u))) == pytest.approx(1.2)
    assert layout_of(read(save(x=("i j", np.sin(x) + y), y=("i j", y), u=u)), 0) == ()


def test_ugrid_counts_from_zero_even_if_node_zero_is_unused(save):
    level = ("time face", np.ones((3, 3)), {"mesh": "mesh", "location": "face"})
    nodes = {"a": ("node", [9, *MESH_X]), "b": ("node", [9, *MESH_Y])}
    faces = ("face corner", TRIANGLES + 1, {"cf_role": "face_node_connectivity"})
    data = read(save(**ugrid(0, level=level, f=faces, **nodes)))
    assert data.frame(0).volumes.tolist() == [1, 1, 0.5]


def test_sgrid_names_its_coordinates(save):
    x, y = np.meshgrid(X, Y, indexing="ij")
    grid = ("", 0, {"cf_role": "grid_topology", "face_coordinates": "XZ YZ"})
    level = ("time M N", PLANE, {"grid": "grid", "location": "face"})
    assert_wave(read(save(grid=grid, YZ=("M N", y), XZ=("M N", x), level=level)))


@pytest.mark.parametrize("exact", ["numbers", "text"])
def test_fvcom_times_are_not_rounded_to_float32(save, exact):
    days = {"units": "days since 1858-11-17 00:00:00"}
    text = np.array([f"2024-01-01T00:{k}0:00.000000" for k in range(3)], "S26")
    variables = {
        "numbers": {"Itime": ("time", [60310] * 3, days), "Itime2": ("time", [0, 600000, 1200000])},
        "text": {"Times": ("time DateStrLen", text.view("S1").reshape(3, 26))},
    }
    rough = ("time", np.float32(60310 + np.arange(3) / 144), days)
    data = read(save(time=rough, x=("x", X), u=("time x", LINE), **variables[exact]))
    np.testing.assert_allclose((data.times - 60310) * 1440, [0, 10, 20], atol=1e-6)


def test_a_complex_field(tmp_path):
    ((1 + 2j) * wave()).to_netcdf(tmp_path / "data", auto_complex=True)
    assert_wave(data := read(tmp_path / "data"))
    assert data.fields == ("u_real", "u_imag")


def test_a_large_classic_file_is_mapped(tmp_path, monkeypatch):
    monkeypatch.setattr(netcdf, "_MAPPED_BYTES", 0)
    wave().to_netcdf(tmp_path / "data", format="NETCDF3_64BIT", unlimited_dims=["time"])
    assert_wave(read(tmp_path / "data", lazy=True))


def test_triangles_make_z_a_bed(save):
    nodes = {"x": ("node", MESH_X), "y": ("node", MESH_Y), "z": ("node", X**2)}
    data, notices = noticed(save(**nodes, volumes=("n three", TRIANGLES), u=("time node", LINE)))
    assert (data.axes, "left out z" in notices) == (("x", "y"), True)
    assert data.frame(0).volumes.sum() == pytest.approx(2.5)


def test_fvcom_has_corners_first_and_unused_longitudes(save):
    path = save(
        x=("node", MESH_X),
        y=("node", MESH_Y),
        lon=("node", 0 * X, {"units": "degrees_east"}),
        lat=("node", 0 * X, {"units": "degrees_north"}),
        nv=("three nele", TRIANGLES[[0, 1, 2, 2, 2, 2]].T + 1),
        zeta=("time node", LINE),
    )
    data = noticed(path)[0]
    assert (data.axes, data.frame(0).volumes.sum()) == (("x", "y"), pytest.approx(4))


def test_schism_nodes_components_depth_and_dry_flags(save):
    nodes = {
        f"node_{axis}": ("node", column, {"standard_name": f"projection_{axis}_coordinate"})
        for axis, column in NODES.items()
    }
    path = save(
        **nodes,
        depth=("node", NODES["x"], {"positive": "down", "axis": "Z"}),
        elev=("time node", AT_NODES),
        dahv=("time node two", AT_NODES[..., None] * [2, 1], {"units": "m/s"}),
        wetdry_node=("time node", np.tile(NODES["x"] == 4, (3, 1)).astype(int)),
    )
    data = noticed(path)[0]
    assert (data.fields, data.dimension) == (("elev", "dahv_0", "dahv_1"), 2)
    assert_wave(data, field=2, cells=16)
    assert data.metadata.unit("dahv_1") == "m/s"


def wrf(shift=0):
    lon, lat = np.meshgrid(X, Y)
    dims = "Time south_north west_east"
    listed = {"coordinates": "XLONG XLAT", "stagger": ""}
    dates = np.array([f"1970-01-01_0{hour}:00:00" for hour in range(3)], "S19")
    return {
        "Times": ("Time DateStrLen", dates.view("S1").reshape(3, 19)),
        "XLONG": (dims, [lon + shift * i for i in range(3)], {"units": "degree_east"}),
        "XLAT": (dims, [lat] * 3, {"units": "degree_north"}),
        "T": (dims, PLANE.swapaxes(1, 2), listed),
        "U": ("Time south_north west_east_stag", np.ones((3, 4, 6)), {"stagger": "X"}),
    }


def test_wrf(tmp_path):
    data = noticed(save_netcdf(tmp_path / "data", **wrf()))[0]
    assert_wave(data, times=[0, 3600, 7200])
    assert (data.fields, data.metadata.unit("XLONG")) == (("T",), "degrees_east")
    minutes = ("Time", [0.0, 60, 120], {"units": "minutes since simulation start"})
    data = noticed(save_netcdf(tmp_path / "data", **wrf(), XTIME=minutes))[0]
    assert (data.times.tolist(), data.metadata.time_units) == ([0, 60, 120], "minutes")


def write_wrfout(path, hour, *, ideal=False):
    """One frame, with the kinds of variables that a real wrfout file has."""
    flat, full = "Time south_north west_east", "Time bottom_top south_north west_east"
    listed = {"coordinates": "XLONG XLAT XTIME", "stagger": ""}
    u_listed = {"coordinates": "XLONG_U XLAT_U XTIME", "stagger": "X"}
    maps = {}
    for suffix, dims, x in (("", flat, X), ("_U", f"{flat}_stag", np.arange(6) - 0.5)):
        lon, lat = np.multiply(np.meshgrid(x, Y), not ideal)
        maps[f"XLONG{suffix}"] = (dims, [lon], {"units": "degree_east"})
        maps[f"XLAT{suffix}"] = (dims, [lat], {"units": "degree_north"})
    surface = PLANE[hour].T
    return save_netcdf(
        path,
        {"DX": np.float32(1000), "DY": np.float32(500)},
        Times=("Time DateStrLen", np.array([[f"2024-03-14_0{hour}:00:00"]], "S19").view("S1")),
        XTIME=("Time", np.float32([60 * hour]), {"units": "minutes since 2024-03-14 00:00:00"}),
        ITIMESTEP=("Time", [hour]),
        ZNU=("Time bottom_top", [[0.9, 0.5]]),
        ZS=("Time soil_layers_stag", [[0.05, 0.25, 0.7]], {"stagger": "Z"}),
        T2=(flat, [surface], listed),
        T=(full, [[surface, surface]], listed),
        U=(f"{full}_stag", np.ones((1, 2, 4, 6)), u_listed),
        **maps,
    )


def test_a_folder_of_wrf_output(tmp_path):
    for hour in range(3):
        write_wrfout(tmp_path / f"wrfout_d01_2024-03-14_0{hour}_00_00", hour)
        (tmp_path / f"rsl.out.000{hour}").write_text("Timing for main")
    data, notices = noticed(tmp_path)
    assert_wave(data, times=[0, 60, 120])
    assert data.fields == ("T2",)
    assert {"fields": "T"} in [offer for line in notices.splitlines() for offer in offers(line)]
    levels = noticed(tmp_path, fields="T", axes="XLONG,XLAT,ZNU")[0]
    assert_wave(levels, times=[0, 60, 120], cells=40)
    assert set(levels.frame(0).points[:, 2]) == {0.9, 0.5}
    assert noticed(tmp_path, fields="U")[0].axes == ("XLONG_U", "XLAT_U", "bottom_top")
    for hour in range(2):
        write_wrfout(tmp_path / f"wrfout_d02_2024-03-14_0{hour}_00_00", hour)
    with pytest.raises(ValueError, match=r"more than one series.*wrfout_d01_.*wrfout_d02_"):
        read(tmp_path)


def test_an_idealised_wrf_case_has_only_its_spacing(tmp_path):
    points, values, _ = noticed(write_wrfout(tmp_path / "data", 0, ideal=True))[0].frame(0)
    assert points[[0, -1]].tolist() == [[500, 250], [4500, 1750]]
    np.testing.assert_array_equal(values[:, 0], PLANE[0].ravel())


def test_netcdf4_from_a_library_that_left_no_marks(tmp_path):
    with h5py.File(save_netcdf(tmp_path / "data", **wrf()), "r+") as file:
        for item in (file, *file.values()):
            for name in [
                name for name in item.attrs if name.lower().startswith(("_nc", "_netcdf"))
            ]:
                del item.attrs[name]
    assert_wave(noticed(tmp_path / "data")[0], times=[0, 3600, 7200])


def test_a_nest_that_moves(tmp_path):
    data = noticed(save_netcdf(tmp_path / "data", **wrf(shift=0.5)))[0]
    assert [data.frame(i).points[:, 0].min() for i in range(3)] == [0, 0.5, 1]


@pytest.mark.parametrize("fields", [None, "zeta"])
def test_roms_masks_and_areas(save, fields):
    lon, lat = np.meshgrid(X, Y)
    rho = "eta_rho xi_rho"
    path = save(
        lon_rho=(rho, lon, {"units": "degreesE"}),
        lat_rho=(rho, lat, {"units": "degreesN"}),
        pm=(rho, 0 * lon + 0.5),
        pn=(rho, 1 / (1 + lon)),
        mask_rho=(rho, 1.0 * (lon < 4)),
        wetdry_mask_rho=(f"time {rho}", [1.0 * (lon < 3 + i) for i in range(3)]),
        zeta=(f"time {rho}", PLANE.swapaxes(1, 2)),
        ubar=("time eta_u xi_u", np.ones((3, 4, 4))),
    )
    data, notices = noticed(path, fields=fields)
    assert [len(data.frame(i).points) for i in range(3)] == [12, 16, 16]
    assert (data.fields, "wetdry_mask_rho" in notices) == (("zeta",), True)
    np.testing.assert_allclose(data.frame(1).volumes, 2 + 2 * data.frame(1).points[:, 0])


def test_coordinates_that_fields_list_need_no_attributes(save):
    x, y = np.meshgrid(X, Y, indexing="ij")
    zeta = ("time i j", PLANE, {"coordinates": "y_rho x_rho"})
    assert_wave(read(save(y_rho=("i j", y), x_rho=("i j", x), zeta=zeta)))
    assert_wave(read(save(radius=("i", X), u=("time i", LINE, {"coordinates": "radius"}))))


def test_an_atmospheres_land_mask_is_named_and_not_applied(save):
    mask = ("x", [1, 1, 0, 0, 1], {"flag_values": [0, 1], "flag_meanings": "land water"})
    data, notices = noticed(save(x=("x", X), u=("time x", LINE), lsm=mask))
    assert_wave(data)
    assert "lsm" in notices


def test_forecast_steps(tmp_path):
    since = "hours since 2020-01-01"
    variables = {
        "time": ("", 0, {"units": since, "standard_name": "forecast_reference_time"}),
        "step": ("step", [0, 6, 12], {"units": "hours", "standard_name": "forecast_period"}),
        "x": ("x", X),
        "t": ("step x", LINE, {"coordinates": "time valid_time"}),
    }
    assert_wave(read(save_netcdf(tmp_path / "data", **variables)), times=[0, 6, 12])
    valid = ("step", [24, 30, 36], {"units": since, "standard_name": "time"})
    path = save_netcdf(tmp_path / "data", **variables, valid_time=valid)
    assert_wave(read(path), times=[24, 30, 36])
    with xr.open_dataset(path, decode_timedelta=True) as decoded:
        assert_wave(data := read(decoded), times=[24, 30, 36])
    assert str(data.metadata.dates(data.times)[0]).startswith("2020-01-02T00")


def test_a_dimension_of_time_without_values_is_counted():
    data, notices = noticed(wave().drop_vars("time"))
    assert_wave(data, times=[0, 1, 2])
    assert "no values for time" in notices


@pytest.mark.parametrize(
    ("stored", "joined"),
    [
        ([178, 179, 180, -179, -178], [178, 179, 180, 181, 182]),
        ([358, 359, 0, 1, 2], [-2, -1, 0, 1, 2]),
        ([-179, -178, 178, 179, 180], [181, 182, 178, 179, 180]),
        ([90, 140, -170, -120, -70], [90, 140, 190, 240, 290]),
        ([0, 72, 144, -144, -72], [0, 72, 144, -144, -72]),
    ],
)
def test_longitudes_across_a_seam(save, stored, joined):
    data = noticed(save(lon=("lon", stored), u=("time lon", LINE)))[0]
    points, _, volumes = data.frame(0)
    assert points[:, 0].tolist() == joined
    assert (np.ptp(volumes), data.metadata.unit("lon")) == (0, "degrees_east")


def test_bounds_and_cell_measures(save):
    z = ("z", [0.5, 5.5, 10.5], {"bounds": "zb"})
    layers = {"z": z, "zb": ("z two", [[0, 1], [1, 10], [10, 11]])}
    assert read(save(**layers, u=("time z", LINE[:, :3]))).frame(0).volumes.tolist() == [1, 9, 1]
    area = np.where(X[:, None] < 4, 1 + X[:, None] + Y, np.nan)
    u = ("time z y x", np.ones((3, 3, 4, 5)), {"cell_measures": "area: a"})
    data, notices = noticed(save(**layers, x=("x", X), y=("y", Y), a=("x y", area), u=u))
    (x, y, z), volumes = data.frame(0).points.T, data.frame(0).volumes
    np.testing.assert_allclose(volumes, (1 + x + y) * np.where(z == 5.5, 9, 1))
    assert "12 cells of no volume" in notices


def test_corners_of_cells_across_the_seam(save):
    path = save(
        lon=("cell", [180.0, 170], {"bounds": "lon_b"}),
        lat=("cell", [0.5, 1], {"bounds": "lat_b"}),
        lon_b=("cell v", [[179, -179, -179, 179], [169, 171, 171, 169]]),
        lat_b=("cell v", [[0, 0, 1, 1], [0, 0, 2, 2]]),
        u=("time cell", LINE[:, :2]),
    )
    assert read(path).frame(0).volumes.tolist() == [2, 4]


def test_groups(tmp_path):
    path = tmp_path / "data"
    wave().to_netcdf(path, group="results/fine")
    assert_wave(read(path))
    (2 * wave()).to_netcdf(path, "a", group="results/twice")
    fine, twice = followed(path)
    assert_wave(fine)
    np.testing.assert_array_equal(twice.frame(1).values, 2 * fine.frame(1).values)
    with pytest.raises(ValueError, match="/results/fine"):
        read(path, group="coarse")


@pytest.mark.parametrize("version", [2, 3])
def test_zarr(tmp_path, version):
    packing = {"u": {"dtype": "i8", "scale_factor": 1e-12, "_FillValue": -1}}
    path = tmp_path / "run.zarr"
    wave().to_zarr(path, zarr_format=version, consolidated=False, encoding=packing)
    assert_wave(data := read(tmp_path))
    assert data.metadata.unit("u") == "m"
    bare = need("zarr", "This test").open_group(tmp_path / "bare", mode="w", zarr_format=version)
    for name, array in {"t": T, "x": X, "u": LINE}.items():
        bare.create_array(name, data=array)
    assert_wave(read(tmp_path / "bare"))


def test_zeros_in_zarr_2_are_values(tmp_path):
    encoding = {name: {"_FillValue": 0.0} for name in ("u", "x", "time")}
    wave().to_zarr(tmp_path, mode="w", zarr_format=2, consolidated=False, encoding=encoding)
    data, notices = noticed(tmp_path)
    assert_wave(data)
    assert len(read(tmp_path, **offers(notices)[0]).frame(0).points) == 4


@pytest.mark.parametrize("spelling", ["pickle", r"\u0070ickle"])
def test_zarr_is_never_unpickled(tmp_path, spelling):
    wave().to_zarr(tmp_path, mode="w", zarr_format=2, consolidated=False)
    header = json.loads((tmp_path / "u/.zarray").read_text()) | {"filters": [{"id": "CODEC"}]}
    (tmp_path / "u/.zarray").write_text(json.dumps(header).replace("CODEC", spelling))
    with pytest.raises(ValueError, match="could run code"):
        read(tmp_path)


def write_dedalus(path):
    with h5py.File(path, "w") as file:
        scales = {"wall_time": 9 * T, "sim_time": T, "x_hash_0a": X, "constant": [0.0]}
        for name, values in scales.items():
            file.create_dataset(f"scales/{name}", data=values).make_scale(
                name.removesuffix("_hash_0a")
            )
        tasks = {"u": LINE, "v": np.stack([LINE, -LINE], 1), "energy": LINE[:, :1], "modes": LINE}
        for name, values in tasks.items():
            task = file.create_dataset(f"tasks/{name}", data=values)
            task.attrs["grid_space"] = [name != "modes"]
            task.dims[0].label = "t"
            task.dims[0].attach_scale(file["scales/wall_time"])
            task.dims[0].attach_scale(file["scales/sim_time"])
            along = "constant" if name == "energy" else "x_hash_0a"
            task.dims[task.ndim - 1].attach_scale(file["scales"][along])
    return path


def test_dedalus(tmp_path):
    data, notices = noticed(write_dedalus(tmp_path / "data"))
    assert (data.axes, data.fields) == (("x",), ("u", "v_0", "v_1"))
    assert_wave(data, field=1)
    assert "modes" in notices
    assert "energy" in notices


def test_a_scale_that_only_counts_gives_components_unless_it_is_asked_for(tmp_path):
    with h5py.File(tmp_path / "data", "w") as file:
        file["u"] = [LINE, LINE, LINE]
        for axis, (name, values) in enumerate({"var": np.arange(3), "t": T, "x": X}.items()):
            file.create_dataset(name, data=values).make_scale(name)
            file["u"].dims[axis].attach_scale(file[name])
    data, notices = noticed(tmp_path / "data")
    assert data.fields == ("u_0", "u_1", "u_2")
    assert_wave(data, field=2)
    assert read(tmp_path / "data", **offers(notices)[0]).axes == ("x", "var")


def test_units_follow_renamed_fields_and_dates_keep_their_calendar():
    days = xr.date_range("2001-02-29", periods=3, calendar="360_day", use_cftime=True)
    data = read(wave().assign_coords(time=days), names=["height"])
    assert data.metadata.units == (("height", "m"),)
    assert data.metadata.dates(data.times).tolist() == list(days)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_the_fields_of_a_zarr_store_have_one_order(tmp_path, version):
    fields = wave().assign(dict.fromkeys(["v", "B", "rho", "a", "h"], wave().u))
    for consolidated in (True, False):
        fields.to_zarr(tmp_path, mode="w", zarr_format=version, consolidated=consolidated)
        assert read(tmp_path).fields == ("a", "B", "h", "rho", "u", "v")


@pytest.mark.parametrize("west", [170, 178])
def test_longitudes_that_move_across_the_seam(save, west):
    lon = west + X + 4 * np.arange(3)[:, None]
    data = noticed(save(lon=("time i", (lon + 180) % 360 - 180), u=("time i", LINE, LISTS_LON)))[0]
    np.testing.assert_array_equal([data.frame(i).points[:, 0] for i in range(3)], lon)


@pytest.mark.parametrize("frame", range(1, 7))
def test_a_mesh_that_moves_in_one_frame_only(save, frame):
    lon = X + 0.5 * (np.arange(7) == frame)[:, None]
    data = read(save(time=("time", range(7)), lon=("time i", lon), u=("time i", lon, LISTS_LON)))
    np.testing.assert_array_equal([data.frame(i).points[:, 0] for i in range(7)], lon)


@pytest.mark.parametrize("sample", range(6))
def test_runs_along_two_dimensions_are_counted_in_turn(save, sample):
    runs = np.arange(6.0).reshape(2, 3, 1, 1) + LINE
    data = read(save(x=("x", X), u=("member run time x", runs)), sample=sample)
    np.testing.assert_array_equal(data.frame(1).values[:, 0], sample + LINE[1])


@pytest.mark.filterwarnings("ignore:Duplicate dimension names")
def test_a_variable_that_has_one_dimension_twice_is_left_out_with_a_notice(tmp_path):
    path = tmp_path / "covariance.nc"
    with need("netCDF4", "the test").Dataset(path, "w") as file:
        for name, values in (("t", T), ("x", X)):
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", (name,))[:] = values
        file.createVariable("u", "f8", ("t", "x"))[:] = LINE
        file.createVariable("cov", "f8", ("t", "x", "x"))[:] = 1
    with pytest.warns(UserWarning, match="cov.*one dimension twice"):
        assert_wave(read(path))
