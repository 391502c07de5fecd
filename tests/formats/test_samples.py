"""Files that other programs wrote, against values from netCDF4, h5py and NumPy."""

import numpy as np
import pytest

from tests.formats.advice import noticed
from tests.formats.clawfiles import sample


@pytest.mark.parametrize(
    ("name", "times", "cells", "field", "measure", "mean"),
    [
        ("anuga_cairns_sww", (51, 0, 500), 2579, "stage", np.positive, 4.827956),
        ("dflow_ugrid_netcdf", (13, 5, 120), 810, "mesh2d_s1", np.positive, 0.536804),
        ("dedalus_shallow_hdf5", (1, 0, 0), 4096, "h", np.abs, 0.636108),
        ("paraview_csv_series", (4, 0.2, 0.23), 7219, "p", np.positive, 1.588018),
    ],
)
def test_real_runs_need_no_options(name, times, cells, field, measure, mean):
    data = noticed(sample(name))[0]
    points, values, _ = data.frame(len(data) - 1)
    assert (len(data), data.times[0], data.times[-1]) == times
    assert points.shape == (cells, 2)
    assert measure(values[:, data.fields.index(field)]).mean() == pytest.approx(mean, abs=1e-6)


@pytest.mark.parametrize("dropped", [[], ["mesh2d_flowelem_ba"]])
def test_the_areas_of_real_faces_whether_stated_or_computed(dropped):
    xarray = pytest.importorskip("xarray")
    with xarray.open_dataset(next(sample("dflow_ugrid_netcdf").glob("*.nc"))) as dataset:
        volumes = noticed(dataset.drop_vars(dropped))[0].frame(0).volumes
        np.testing.assert_allclose(volumes, dataset.mesh2d_flowelem_ba, rtol=1e-9)
