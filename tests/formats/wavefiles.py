"""One small wave, and the ways in which the tests store it."""

import numpy as np
from scipy.io import savemat

from lrnr_jax.common.extras import need

h5py, xr, netCDF4 = (need(name, "These tests") for name in ("h5py", "xarray", "netCDF4"))

T = np.array([0, 0.1, 0.2])
X = np.arange(5.0)
Y = np.arange(4) / 10
LINE = np.sin(X - T[:, None])
PLANE = LINE[..., None] + 10 * Y
NODES = {"x": X.repeat(4), "y": np.tile(Y, 5)}
AT_NODES = PLANE.reshape(3, 20)


def assert_wave(data, *, times=T, field=0, cells=None):
    """Each frame holds sin(x - t) + 10 y at its own points."""
    np.testing.assert_allclose(data.times, times, atol=1e-12)
    for i, t in enumerate(T):
        points, values, _ = data.frame(i)
        assert len(points) == (cells or (5 if data.dimension == 1 else 20))
        exact = np.sin(points[:, 0] - t) + 10 * points[:, 1:2].sum(axis=1)
        np.testing.assert_allclose(values[:, field], exact, atol=1e-9)


def save_npz(path, **arrays):
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)
    return path


def save_mat(path, **arrays):
    savemat(path, arrays, appendmat=False, oned_as="column")
    return path


def save_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)
    return path


def save_csv(path, **columns):
    rows = np.column_stack(list(map(np.ravel, np.broadcast_arrays(*columns.values()))))
    np.savetxt(path, rows, delimiter=",", header=",".join(columns), comments="")
    return path


def save_netcdf(path, attrs=None, **variables):
    """Variables as (dims, values) or (dims, values, attributes), with nothing encoded."""
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts(attrs or {})
        for name, (dims, values, *more) in variables.items():
            dims, values, own = dims.split(), np.asarray(values), dict(*more)
            for dim, length in zip(dims, values.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, length)
            fill = own.pop("_FillValue", None)
            variable = file.createVariable(name, values.dtype, dims, fill_value=fill)
            variable[...] = values
            variable.setncatts(own)
    return path
