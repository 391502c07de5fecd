"""Which fields a model keeps at or above zero."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.training.setup import new_setup, setup_from
from tests.waves import TIMES, X, small

T = TIMES[:, None]
FIELDS = {
    "depth": np.maximum(X - 0.3 * np.sin(3 * T), 0),
    "density": np.where(X < 0.2 + 0.6 * T, 6, 0.15) + 0.2 * np.exp(-8 * T),
    "cooling": 10 * (1 - T) + 0.5 + 0.4 * X,
    "cooling_around_a_heater": 100 * np.exp(-((9 * X) ** 2)) + 4 - 3.5 * T,
    "kelvin": 290 + np.sin(6 * X - 3 * T),
    "velocity": np.sin(6 * X - 3 * T),
}
DATA = lrnr.Snapshots.from_grid(TIMES, [X], np.stack(list(FIELDS.values()), -1), fields=[*FIELDS])


def clamped(model):
    return [name for name, on in zip(FIELDS, model.units.nonnegative, strict=False) if on]


@pytest.fixture(scope="module")
def model():
    with pytest.warns(lrnr.DataWarning, match="keeps depth, density at or above zero.*`positive`"):
        return new_setup(DATA, small()).model


def test_only_a_bound_that_the_data_shows_is_kept(model):
    assert clamped(model) == ["depth", "density"]
    least = np.asarray(model.predict(TIMES, X)).min(axis=(0, 1))
    assert (least[:2] >= 0).all()


@pytest.mark.parametrize(
    ("positive", "expected"), [(False, []), ("kelvin", ["kelvin"]), (True, [*FIELDS][:-1])]
)
def test_the_setting_decides_without_a_notice(positive, expected):
    with warnings.catch_warnings(action="error"):
        assert clamped(new_setup(DATA, small(positive=positive)).model) == expected


def test_a_named_field_must_exist_and_should_not_be_negative():
    with pytest.raises(ValueError, match=r"`positive` is \['h'\]; choose among"):
        new_setup(DATA, small(positive="h"))
    with pytest.warns(lrnr.DataWarning, match="'velocity', which falls to -1"):
        assert clamped(new_setup(DATA, small(positive="velocity")).model) == ["velocity"]


def test_training_further_keeps_a_bound_until_the_data_breaks_it(model):
    values = np.stack(list(FIELDS.values()), -1) - np.array([0, 1, 0, 0, 0, 0])
    lower = lrnr.Snapshots.from_grid(TIMES, [X], values, fields=[*FIELDS])
    assert clamped(setup_from(model, lower, small()).model) == ["depth"]


def test_training_further_adds_the_bounds_that_a_model_lacks_and_says_so(model):
    without = replace(model, units=replace(model.units, nonnegative=()))
    with pytest.warns(lrnr.DataWarning, match="keeps depth"):
        assert clamped(setup_from(without, DATA, small()).model) == clamped(model)
    assert clamped(setup_from(without, DATA, small(positive=False)).model) == []
