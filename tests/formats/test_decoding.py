"""Masks and packing, against the netCDF4 package."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lrnr_jax import read, register_reader
from lrnr_jax.common.extras import need
from lrnr_jax.formats.recognise import added_readers
from tests.formats.advice import noticed
from tests.formats.wavefiles import h5py, netCDF4, save_hdf5, save_netcdf, xr

UNSIGNED = {"_Unsigned": "true", "valid_range": np.int16([0, -6]), "_FillValue": np.int16(-1)}


def write(path, values, attrs):
    cells = ("x", np.arange(len(values)))
    return save_netcdf(path, t=("t", [0.0]), x=cells, u=("t x", [values], attrs))


def assert_as_netcdf4(path):
    with netCDF4.Dataset(path) as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the attributes that it ignores
        expected = file["u"][0]
        file.set_auto_maskandscale(False)
        # Unlike netCDF4, we mask the default fill value of floats even beside another fill value.
        expected = np.ma.masked_where(file["u"][0] > 9e36, expected)
    if not expected.count():
        with pytest.raises(ValueError, match="no cells left"):
            noticed(path)
        return
    points, values, _ = noticed(path)[0].frame(0)
    assert points[:, 0].tolist() == np.flatnonzero(~np.ma.getmaskarray(expected)).tolist()
    np.testing.assert_allclose(values[:, 0], expected.compressed(), rtol=1e-6)


@st.composite
def variables(draw):
    dtype = np.dtype(draw(st.sampled_from(["i1", "u1", "i2", "u2", "i4", "f4", "f8"])))
    small = [0, 1, 2, 50, 100] + ([] if dtype.kind == "u" else [-1, -100])
    # Versions of netCDF4 differ on whether bytes have a default fill value.
    unwritten = [netCDF4.default_fillvals[dtype.str[1:]]] if dtype.itemsize > 1 else []
    values = np.array([*small, *unwritten], dtype)
    one = st.sampled_from(small).map(dtype.type)
    optional = {
        "_FillValue": one,
        "missing_value": st.lists(one, min_size=1, max_size=2).map(np.array),
        "valid_min": one,
        "valid_max": one,
        "valid_range": st.just(np.array([1, 50], dtype)),
        "scale_factor": st.sampled_from([0.5, np.float32(-0.01)]),
        "add_offset": st.just(273.15),
    }
    attrs = draw(st.fixed_dictionaries({}, optional=optional))
    # netCDF4 itself fails on unsigned values that have a mask and no fill value.
    if dtype.kind == "i" and "_FillValue" in attrs and draw(st.booleans()):
        attrs["_Unsigned"] = "true"
    return values, attrs


@settings(max_examples=80)
@given(variables())
def test_any_mix_of_attributes(tmp_path_factory, variable):
    assert_as_netcdf4(write(tmp_path_factory.mktemp("mix") / "data", *variable))


@pytest.mark.parametrize(
    ("values", "attrs", "kept"),
    [
        ([0, 841, -32767], {"scale_factor": 0.001}, [0, 0.841]),
        ([10, -25536, -2], UNSIGNED, [10, 40000]),
        ([0, 3000], {"scale_factor": 0.01, "valid_range": [-2.5, 35.5]}, [0, 30]),
    ],
)
def test_known_cases_from_the_file_and_through_xarray(tmp_path, values, attrs, kept):
    path = write(tmp_path / "data", np.int16(values), attrs)
    assert_as_netcdf4(path)
    for decode in (True, False):
        with xr.open_dataset(path, mask_and_scale=decode) as dataset:
            np.testing.assert_allclose(noticed(dataset)[0].frame(0).values[:, 0], kept)


@pytest.mark.parametrize(
    ("valid", "kept", "words"),
    [([-5, 40], 3, "outside its valid_range"), ([-500, 4000], 4, "store it as integers")],
)
def test_packed_integers_with_a_range_in_floats(tmp_path, valid, kept, words):
    attrs = {"scale_factor": np.float32(0.01), "valid_range": np.float32(valid)}
    path = write(tmp_path / "data", np.int16([-400, 30, 2500, 5000]), attrs)
    with xr.open_dataset(path) as dataset:
        for data, notices in (noticed(path), noticed(dataset)):
            expected = [-4, 0.3, 25, 50][:kept]
            np.testing.assert_allclose(data.frame(0).values[:, 0], expected, rtol=1e-6)
            assert words in notices


def test_bytes_have_no_default_fill_value(tmp_path):
    data = read(write(tmp_path / "data", np.uint8([0, 255]), {}))
    assert data.frame(0).values.ravel().tolist() == [0, 255]


def test_digits_that_xarray_lost_are_pointed_out(tmp_path):
    packing = {"scale_factor": np.float32(0.01), "add_offset": np.float32(1e6)}
    path = write(tmp_path / "data", np.int16([0, 1, 2]), packing)
    with xr.open_dataset(path) as dataset:
        assert "mask_and_scale=False" in noticed(dataset)[1]
    with xr.open_dataset(path, mask_and_scale=False) as dataset:
        np.testing.assert_allclose(read(dataset).frame(0).values[:, 0] - 1e6, [0, 0.01, 0.02], 1e-6)


@pytest.mark.parametrize("kind", ["hdf5", "zarr", "attributes", "masked array"])
def test_masks_and_packing_apply_without_named_dimensions_too(tmp_path, kind):
    path = tmp_path / "data.own" if kind in ("attributes", "masked array") else tmp_path / "data"
    arrays = {"t": np.zeros(1), "x": np.arange(3.0), "u": np.int16([[10, -9, 30]])}
    attrs = {"scale_factor": 0.5, "_FillValue": -9}
    if kind == "hdf5":
        with h5py.File(save_hdf5(path, **arrays), "r+") as file:
            file["u"].attrs.update(attrs)
    elif kind == "zarr":
        group = need("zarr", "This test").open_group(path, mode="w")
        for name, array in arrays.items():
            group.create_array(name, data=array, attributes=attrs if name == "u" else {})
    else:
        path.touch()
        u = (
            ((), arrays["u"], attrs)
            if kind == "attributes"
            else np.ma.masked_less([[5, -9, 15]], 0)
        )
        register_reader(".own", lambda _: arrays | {"u": u})
    data, notices = noticed(path)
    added_readers.cache_clear()
    assert [a.ravel().tolist() for a in data.frame(0)[:2]] == [[0, 2], [5, 15]]
    assert "left out 1 cells" in notices
