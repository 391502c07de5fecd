"""A model as users call it: with dates, names and grids, and outside its data."""

import datetime
import pickle
import warnings
from dataclasses import replace

import cftime
import jax
import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

import lrnr_jax as lrnr
from lrnr_jax.common.affine import Affine
from lrnr_jax.model.accuracy import Accuracy
from lrnr_jax.training.setup import new_setup
from tests.meshes import quick

X, Y = np.arange(0.5, 10), np.arange(0.5, 6)
DAYS = np.arange(5.0)
STATED = lrnr.Metadata({"u": "m", "x": "km"}, "days since 2001-02-27", "360_day")


def island(metadata=None, times=DAYS):
    """A model of a grid in which the cells with x < 3 and y < 2 are masked."""
    values = np.ma.array(np.random.default_rng(0).normal(size=(5, 10, 6)))
    values[:, :3, :2] = np.ma.masked
    data = lrnr.Snapshots.from_grid(times, [X, Y], values, fields=["u"], metadata=metadata)
    return new_setup(data, quick()).model


@pytest.fixture(scope="module")
def model():
    return island(STATED)


def test_covers_is_true_on_the_datas_cells_up_to_their_edges(model):
    points = [[1, 1], [2.9, 1.9], [3.1, 1], [1, 2.1], [10, 6], [10.2, 3], [5, -0.2]]
    expected = [False, False, True, True, True, False, False]
    assert model.covers(points).tolist() == expected
    assert jax.jit(model.covers)(np.array(points)).tolist() == expected


@pytest.mark.parametrize("method", ["predict", "predict_at"])
def test_a_warning_points_at_the_callers_line(model, method):
    for times, points, text in (([5.5], [[5, 5]], "'t' lies outside"), ([1], [[1, 1]], "domain")):
        with pytest.warns(UserWarning, match=text) as caught:
            getattr(model, method)(times, points)
        assert [warning.filename for warning in caught] == [__file__]


def test_the_ends_of_the_data_in_float32_are_not_outside():
    times = 1e6 + 0.1 * DAYS
    with warnings.catch_warnings(action="error"):
        assert island(times=times).predict(times.astype(np.float32), [[10, 6]]).shape == (5, 1, 1)


def test_points_keep_their_shape_and_their_mask(model):
    mesh = np.stack(np.meshgrid(X[3:], Y, indexing="ij"), axis=-1)
    flat = np.asarray(model.predict([1, 2], mesh.reshape(-1, 2))).reshape(2, 7, 6, 1)
    np.testing.assert_array_equal(model.predict([1, 2], mesh), flat)
    masked = np.ma.array(mesh)
    masked[0, 1] = np.ma.masked
    expected = flat.copy()
    expected[:, 0, 1] = np.nan
    np.testing.assert_array_equal(model.predict([1, 2], masked), expected)
    assert model.covers(masked).sum() == 41


@pytest.mark.parametrize("count", [5, 20_000])
def test_predict_at_pairs_each_time_with_its_point(model, count):
    rng = np.random.default_rng(0)
    times, points = rng.uniform(0, 4, count), rng.uniform(3, 6, (count, 2))
    expected = np.einsum("iic->ic", model.predict(times[-5:], points[-5:]))
    np.testing.assert_allclose(model.predict_at(times, points)[-5:], expected, atol=1e-5)
    with pytest.raises(ValueError, match="a point for each time"):
        model.predict_at(times[1:], points)


def test_dates_follow_the_models_calendar(model):
    expected = model.predict([3.5, 4], [[5, 5]])
    for dates in (
        ["2001-02-30T12:00", "2001-03-01"],
        [cftime.Datetime360Day(2001, 2, 30, 12), datetime.date(2001, 3, 1)],
    ):
        np.testing.assert_array_equal(model.predict(dates, [[5, 5]]), expected)
    with pytest.raises(ValueError, match="no date of the 360_day"):
        model.predict("2001-03-31", [[5, 5]])
    with pytest.raises(ValueError, match="were not dates"):
        island().predict("2001-03-01", [[5, 5]])


def test_units_and_dates_reach_netcdf_through_a_saved_model(model, tmp_path):
    lrnr.save(model, tmp_path / "model")
    lrnr.load(tmp_path / "model").to_xarray([0, 3], [X, Y]).to_netcdf(tmp_path / "out.nc")
    with xarray.open_dataset(tmp_path / "out.nc") as found:
        assert found.time.values[1] == cftime.Datetime360Day(2001, 2, 30)
        assert (found.u.units, found.x.units, found.u.dims) == ("m", "km", ("time", "x", "y"))
        assert np.isnan(found.u[:, :3, :2]).all()
        assert found.u[1, 5, 4] == pytest.approx(model.predict(3, [5.5, 4.5]).item(), abs=1e-5)


def test_numpy_dates_come_back_as_they_went_in():
    dates = np.datetime64("2024-02-28T06", "ns") + np.arange(5) * np.timedelta64(12, "h")
    np.testing.assert_array_equal(island(times=dates).to_xarray(dates, [X, Y]).time, dates)


def test_parameters_by_name():
    network = lrnr.init(0, widths=[1, 8, 1], ranks=[(2, 2), (2, 1)], activations=["tanh"], inputs=3)
    model = lrnr.Model.from_network(network, parameter_names=["a", "b"])
    expected = model.predict([0, 1], [0.5], parameters=[[0.1, 0.3], [0.2, 0.3]])
    named = {"b": 0.3, "a": np.array([0.1, 0.2])}
    np.testing.assert_array_equal(model.predict([0, 1], [0.5], parameters=named), expected)
    traced = jax.jit(lambda mu: model.predict([0, 1], [0.5], parameters=mu))(named)
    np.testing.assert_allclose(traced, expected, atol=1e-6)
    with pytest.raises(ValueError, match=r"takes one value for each of \['a', 'b'\]"):
        model.predict(0, [0.5], parameters={"a": 0.1, "c": 0.3})


def test_from_network_undoes_the_users_scaling():
    network = lrnr.init(0, widths=[1, 8, 2], ranks=[(2, 2), (2, 1)], activations=["tanh"])
    model = lrnr.Model.from_network(
        network, time_range=(0, 4), domain=[(10, 30)], mean=[1, 2], deviation=[3, 4]
    )
    scaled = np.asarray(lrnr.apply(network, np.float32([[0.5]]), np.float32([[[-0.5]]])))
    np.testing.assert_allclose(model.predict(3, [15]), scaled * [3, 4] + [1, 2], rtol=1e-5)
    with pytest.raises(ValueError, match="domain must give each lower end"):
        lrnr.Model.from_network(network, domain=(1, 0))


def test_a_field_that_is_never_negative_stays_so():
    pulse = np.exp(-((X - 2 - DAYS[:, None]) ** 2))
    data = lrnr.Snapshots.from_grid(DAYS, [X], np.stack([pulse, pulse - 1e-3], axis=-1))
    model = new_setup(data, quick()).model
    # Large coefficients take the network far below zero.
    values = model.evaluate(np.outer([-3, 3], model.coefficients(0)), np.linspace(0, 10, 200))
    assert values[..., 0].min() == 0 and values[..., 1].min() < 0


def test_a_model_pickled_before_it_held_more_still_works(model):
    released = object.__new__(lrnr.Model)
    units, network = object.__new__(type(model.units)), object.__new__(type(model.network))
    for old, new, names in (
        (units, model.units, ("time", "parameters", "points", "values")),
        (network, model.network, ("params", "gains", "hypernetwork", "activations")),
    ):
        vars(old).update({name: getattr(new, name) for name in names})
    vars(released).update(network=network, units=units)
    again = pickle.loads(pickle.dumps(released))
    np.testing.assert_array_equal(again.predict(1, [[5, 5]]), model.predict(1, [[5, 5]]))
    assert again.covers([[1, 1], [20, 1]]).tolist() == [True, False]


@given(st.floats(-1e9, 1e9), st.floats(1e-3, 1e6), st.integers(0, 2**16))
def test_units_there_and_back(lower, span, seed):
    affine = Affine.spanning(["x"], [lower], [lower + span])
    values = lower + span * np.random.default_rng(seed).random((20, 1))
    scaled = affine.to_scaled(values)
    assert abs(scaled).max() <= 1 + 1e-3 and not affine.outside(values)
    np.testing.assert_allclose(affine.from_scaled(scaled), values, rtol=1e-15, atol=1e-7 * span)


def test_fits_with_different_errors_still_stack(model):
    one, other = (replace(model, accuracy=Accuracy((e,), (e,))) for e in (0.1, 0.2))
    assert replace(one, units=one.units).accuracy.l1 == (0.1,)
    both = jax.tree.map(lambda *leaves: np.stack(leaves), one, other)
    assert jax.vmap(lambda m: m.predict(1, [[5, 5]]))(both).shape == (2, 1, 1, 1)
