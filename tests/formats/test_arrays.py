import pickle
import struct
import sys
import zipfile
import zlib

import numpy as np
import pytest
from scipy.io import savemat

from lrnr_jax.common.notices import DataWarning
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.formats.read import read
from tests.formats.advice import noticed
from tests.formats.clawfiles import assert_same, sample
from tests.formats.wavefiles import h5py, netCDF4, save_hdf5, save_mat, save_npz, xr

T, X, Y = np.array([0, 0.5, 2]), np.array([0, 1, 2, 4, 8.0]), np.arange(7.0)[::-1]
U = X[:, None] + 10 * Y + 100 * T[:, None, None]
PLANE = Snapshots.from_grid(T, [X, Y], U, fields=["u"])
LINE = Snapshots.from_grid(T, [X], U[..., 0], fields=["u"])


def save_mat7(path, **arrays):
    savemat(path, {"run": arrays, "title": "waves"}, appendmat=False, do_compression=True)
    return path


def save_mat73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            array = np.ascontiguousarray(np.atleast_2d(array).T)
            pairs = array.dtype.kind == "c"
            file[name] = array.view([("real", "f8"), ("imag", "f8")]) if pairs else array
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def dataset():
    return xr.Dataset({"u": (("time", "y", "x"), U.swapaxes(1, 2))}, {"time": T, "x": X, "y": Y})


@pytest.fixture(params=[save_npz, save_mat, save_mat7, save_mat73, save_hdf5])
def save(request, tmp_path):
    return lambda **arrays: request.param(tmp_path / "data", **arrays)


@pytest.fixture
def npz(tmp_path):
    return lambda **arrays: save_npz(tmp_path / "data", **arrays)


@pytest.mark.parametrize("axes", [(0, 1, 2), (0, 2, 1), (1, 2, 0), (2, 1, 0)])
def test_x_and_y_are_not_swapped(save, axes):
    assert_same(read(save(tt=T, x=X, y=Y, u=U.transpose(axes), nu=np.array(0.1))), PLANE)


def test_complex_values_become_two_fields(save):
    data = read(save(t=T, x=X, u=(1 + 2j) * U[..., 0]))
    assert data.fields == ("u_real", "u_imag")
    np.testing.assert_array_equal(data.frame(1).values, U[1, :, :1] * [1, 2])
    with pytest.warns(DataWarning, match="rounding"):
        assert_same(read(save(t=T, x=X, u=U[..., 0] + 1e-14j)), LINE)


def test_equal_lengths_need_an_order(save):
    path = save(t=T, x=X[:3], u=U[:, :3, 0].T)
    with pytest.raises(ValueError, match=r"\(3, 3\).*`order`='t,x'.*`order`='x,t'"):
        read(path)
    for order in ("xt", "x,t", ["x", "t"]):
        assert read(path, order=order).frame(1).values[:, 0].tolist() == [110, 111, 112]


def test_meshgrid_coordinates_settle_equal_lengths(npz):
    x, y = np.meshgrid(X, Y[:5])
    points, values, _ = read(npz(t=T, X=x, Y=y, u=[x + 10 * y] * 3)).frame(0)
    np.testing.assert_array_equal(values[:, 0], points @ [1, 10])


def test_scattered_curvilinear_and_long_forms(npz):
    p = np.random.default_rng(0).random((20, 2))
    u = np.tile(p @ [1, 10], (3, 1))
    for arrays in (
        {"t": T, "x": p[:, 0], "y": p[:, 1], "u": u.T},
        {"t": T, "points": p, "u": u},
        {"t": T, "X_star": p, "u": u},
        {"t": T, "x": p[:, 0].reshape(4, 5), "y": p[:, 1].reshape(4, 5), "u": u.reshape(3, 4, 5)},
        {"t": T.repeat(20), "x": np.tile(p[:, 0], 3), "y": np.tile(p[:, 1], 3), "u": u.ravel()},
    ):
        points, values, volumes = read(npz(**arrays)).frame(2)
        np.testing.assert_allclose(values[:, 0], points @ [1, 10])
        assert volumes.tolist() == [0.05] * 20


def test_extra_axes_are_components_or_samples(npz):
    both = np.stack([-U, U])
    assert read(npz(t=T, x=X, y=Y, u=np.moveaxis(both, 0, -1))).fields == ("u_0", "u_1")
    path = npz(t=T, x=X, y=Y, u=both)
    with pytest.raises(ValueError, match="'c,t,x,y'"):
        read(path)
    with pytest.raises(ValueError, match="`sample`"):
        read(path, order="stxy")
    assert_same(read(path, order="stxy", sample=1), PLANE)
    assert_same(read(path, order="ctxy", fields=["u_1"], names=["u"]), PLANE)


def test_unusual_names_and_a_temperature(npz):
    path = npz(age=T, r=X, T=U[..., 0])
    assert read(path, time="age", axes="r").fields == ("T",)
    assert read(npz(t=T, x=X, T=U[..., 0])).fields == ("T",)
    with pytest.raises(ValueError, match=r"r \(5,\).*`axes`"):
        read(npz(t=T, r=X, u=U[..., 0]))
    with pytest.raises(ValueError, match="`prefix` does not apply"):
        read(path, prefix="fort")


def test_unsorted_times_gaps_and_infinity(npz):
    assert_same(read(npz(t=T[::-1], x=X, u=U[::-1, :, 0])), LINE)
    with pytest.warns(DataWarning, match="left out 3 cells"):
        data = read(npz(t=T, x=X, u=np.where(X == 2, np.nan, U[..., 0])))
    assert data.frame(0).points[:, 0].tolist() == [0, 1, 4, 8]
    with pytest.raises(ValueError, match=r"frame 2.*infinite"):
        read(npz(t=T, x=X, u=np.where(U[..., 0] > 250, np.inf, 0)))


def test_npy_alone_or_in_a_folder(tmp_path):
    np.save(tmp_path / "u.npy", U.T)
    with pytest.raises(ValueError, match="`order`"):
        read(tmp_path / "u.npy")
    with pytest.warns(DataWarning, match="counting"):
        data = read(tmp_path / "u.npy", order="yxt")
    np.testing.assert_array_equal(data.frame(2).values[:, 0], U[2].ravel())
    for name, array in {"t": T, "x": X, "y": Y}.items():
        np.save(tmp_path / name, array)
    assert_same(read(tmp_path), PLANE)


def test_pdebench(tmp_path):
    path = tmp_path / "data"
    runs = np.stack([-U, U])
    grid = {"x-coordinate": X, "y-coordinate": Y, "t-coordinate": [*T, 3]}
    save_hdf5(path, u=runs, **grid)
    with pytest.raises(ValueError, match="2 separate runs"):
        read(path)
    assert_same(read(path, sample=1), PLANE)
    parts = [{"data": u[..., None], "grid/x": X, "grid/y": Y, "grid/t": T} for u in runs]
    save_hdf5(path, **{f"{i:04d}/{k}": v for i, run in enumerate(parts) for k, v in run.items()})
    assert_same(read(path, sample=1, names=["u"]), PLANE)


def test_pdebench_reaction_stores_y_first(tmp_path):
    run = {"data": np.broadcast_to(X[:, None], (3, 5, 5, 2)), "grid/x": X, "grid/y": X, "grid/t": T}
    path = save_hdf5(tmp_path / "data", **{f"0000/{name}": array for name, array in run.items()})
    points, values, _ = read(path).frame(0)
    np.testing.assert_array_equal(values[:, 1], points[:, 0])


def test_pdebench_shock_tube_has_no_sample_axis(tmp_path):
    grid = {"x-coordinate": X, "t-coordinate": [*T, 3]}
    assert_same(read(save_hdf5(tmp_path / "data", u=U[..., 0], **grid)), LINE)


def test_pdebench_incompressible_flow_has_no_coordinates(tmp_path):
    runs = np.stack([-U, U])[..., None]
    arrays = {"velocity": runs * [1, 2], "particles": runs, "force": runs[:, 0] * [1, 2]}
    with pytest.warns(DataWarning, match="counting|force"):
        data = read(save_hdf5(tmp_path / "data", t=[2 * T, T], **arrays), sample=1)
    assert (data.times.tolist(), len(data.fields)) == (T.tolist(), 3)
    np.testing.assert_array_equal(data.frame(2).values[:, 0], U[2].ravel())


def test_pdebench_with_a_stray_axis_is_refused_with_its_shapes(tmp_path):
    grid = {"x-coordinate": np.arange(8), "t-coordinate": np.arange(6)}
    with pytest.raises(ValueError, match=r"tensor \(1, 3, 5, 8\)"):
        read(save_hdf5(tmp_path / "data", tensor=np.ones((1, 3, 5, 8)), **grid))


@pytest.mark.parametrize("constant_axis", [(5,), (5, 1)])
def test_the_well(tmp_path, constant_axis):
    runs = np.stack([-U, U])
    path = save_hdf5(
        tmp_path / "data",
        **{"dimensions/time": [T + 1, T], "dimensions/x": X, "dimensions/y": Y},
        **{"t0_fields/u": runs, "t0_fields/c": X.reshape(constant_axis)},
        **{"t1_fields/v": runs[..., None] * [2, 3]},
        **{"t2_fields/s": runs[..., None, None] * [[4, 5], [6, 7]]},
    )
    with h5py.File(path, "r+") as file:
        file["dimensions"].attrs["spatial_dims"] = ["x", "y"]
        for rank, names in enumerate([["u", "c"], ["v"], ["s"]]):
            file[f"t{rank}_fields"].attrs["field_names"] = names
        file["t0_fields/c"].attrs.update(
            sample_varying=False, time_varying=False, dim_varying=[True, False]
        )
    data = read(path, sample=1)
    assert data.fields == ("u", "c", "v_x", "v_y", "s_xx", "s_xy", "s_yx", "s_yy")
    assert_same(data.select(["u"]), PLANE)
    points, values, _ = data.frame(2)
    np.testing.assert_array_equal(values[:, 1], points[:, 0])
    np.testing.assert_array_equal(values[:, 2:], values[:, :1] * np.arange(2, 8))


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
def test_netcdf_packing_and_masks(tmp_path, kind):
    with netCDF4.Dataset(tmp_path / "data", "w", format=kind) as file:
        for name, values in {"t": [0, 1], "x": range(6)}.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", name)[:] = values
        u = file.createVariable("u", "i2", ("t", "x"), fill_value=-999)
        u[:] = [[0, 1, 2, -999, 500, 3]] * 2
        u.setncatts({"scale_factor": np.float32(0.01), "add_offset": np.float32(1e6)})
        u.valid_max = np.int16(100)
        file.createVariable("unwritten", "f4", ("t", "x"))[:, :5] = 1
    data, notices = noticed(tmp_path / "data")
    points, values, _ = data.frame(1)
    assert points[:, 0].tolist() == [0, 1, 2]
    assert "u has values outside its valid_max [100]" in notices
    assert "left out 6 cells" in notices
    np.testing.assert_allclose(values[:, 0] - 1e6, [0, 0.01, 0.02], atol=1e-8)


def test_netcdf_and_xarray_agree(tmp_path):
    dataset().to_netcdf(tmp_path / "data")
    for source in (tmp_path / "data", dataset(), dataset().u, dataset().expand_dims(depth=[5.0])):
        assert_same(read(source), PLANE)
    members = xr.concat([-dataset(), dataset()], "member")
    assert_same(read(members, sample=1), PLANE)
    assert read(dataset().u.expand_dims(part=["a", "b"])).fields == ("u_a", "u_b")
    with pytest.raises(ValueError, match="different grids"):
        read(dataset().assign(edge=dataset().u.isel(y=0, drop=True)))


def test_stations_and_missing_coordinates():
    places = {"lon": ("station", X), "lat": ("station", X**2), "station": list("abcde")}
    data = read(xr.DataArray(U[..., 0], {"time": T, **places}, ("time", "station")))
    assert data.axes == ("lon", "lat")
    assert data.frame(0).points[-1].tolist() == [8, 64]
    with pytest.warns(DataWarning, match="no values for x"):
        assert read(dataset().drop_vars("x")).axes == ("x", "y")


def test_dates_and_calendars(tmp_path):
    dates = np.datetime64("2024-01-01T00:00:00") + np.array([0, 1, 3])
    assert (read(dataset().assign_coords(time=dates)).times - 1704067200).tolist() == [0, 1, 3]
    days = xr.date_range("2001-02-29", periods=3, calendar="360_day", use_cftime=True)
    data = dataset().assign_coords(time=days)
    assert np.diff(read(data).times).tolist() == [86400, 86400]
    data.to_netcdf(tmp_path / "data")
    with xr.open_dataset(tmp_path / "data") as opened:
        assert read(opened).times.tolist() == read(tmp_path / "data").times.tolist() == [0, 1, 2]


def test_pickles_and_objects_are_refused(tmp_path, npz):
    with pytest.raises(ValueError, match="pickle"):
        read(npz(t=T, x=X, u=np.array([{}, {}])))
    (tmp_path / "data").write_bytes(pickle.dumps(U))
    with pytest.raises(ValueError, match="pickle"):
        read(tmp_path / "data")


def test_oversized_files_are_refused_from_their_headers(tmp_path):
    path = save_hdf5(tmp_path / "data", t=np.arange(1000), x=np.arange(3000), y=np.arange(2000))
    with h5py.File(path, "r+") as file:
        file.create_dataset("u", (1000, 3000, 2000), "f4", chunks=True)
    with pytest.raises(ValueError, match="too large"):
        read(path, lazy=False)
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    with zipfile.ZipFile(path, "w") as archive, archive.open("u.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match="do not make"):
        read(path)
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8))
    path.write_bytes(bytes(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed)
    with pytest.raises(ValueError, match="cannot be read as a MATLAB file"):
        read(path)


def test_paths_and_extras(tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError, match="absent"):
        read(tmp_path / "absent")
    with pytest.raises(ValueError, match="no Clawpack frames"):
        read(tmp_path)
    with pytest.raises(ValueError, match="from_grid"):
        read(U)
    path = save_hdf5(tmp_path / "data", t=T)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r"lrnr-jax\[formats\]"):
        read(path)


def test_real_matlab_file():
    data = read(sample("pinns_burgers_shock"))
    points, values, _ = data.frame(0)
    assert (len(data), data.fields) == (100, ("usol",))
    np.testing.assert_allclose(values, -np.sin(np.pi * points), atol=1e-12)


def test_real_netcdf_file():
    path = sample("iris_ostia_netcdf4") / "ostia_monthly.nc"
    data = noticed(path)[0]
    assert (len(data), data.axes) == (54, ("longitude", "latitude"))
    with netCDF4.Dataset(path) as file:
        sea = file["surface_temperature"][7].T.compressed()
    np.testing.assert_array_equal(data.frame(7).values[:, 0], sea)
