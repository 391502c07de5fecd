"""`estimate`, on the exact family of `families`."""

import json
from dataclasses import replace

import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.common.affine import Affine
from lrnr_jax.data.metadata import UNIX_SECONDS
from tests.inversion.families import (
    GAUGES,
    TIMES,
    drawn,
    exact,
    exact_model,
    noisy,
    rough,
    rough_model,
)
from tests.meshes import quick
from tests.reduction.samples import random_model


@pytest.fixture(scope="module")
def model():
    return exact_model()


@pytest.fixture(scope="module")
def fast(model):
    return lrnr.compress(model, GAUGES, tol=1e-3)


def test_intervals_cover_the_truth_despite_gaps(fast):
    rng, held = np.random.default_rng(0), []
    for truth in rng.uniform(1.05, 2.95, (40, 2)):
        readings = exact(*truth) + 0.02 * rng.standard_normal((40, 2, 2))
        readings[rng.random(readings.shape) < 0.2] = np.nan
        found = lrnr.estimate(fast, TIMES, readings)
        np.testing.assert_allclose(found.parameters, truth, atol=0.02)
        assert found.undetermined == () and found.deviation.max() < 0.02
        held += list((found.interval[:, 0] < truth) & (truth < found.interval[:, 1]))
    assert np.mean(held) > 0.9


def test_the_allowance_adds_its_share_of_the_range(fast):
    bare, wide = (lrnr.estimate(fast, TIMES, exact(2, 2), allowance=a) for a in (0, 0.03))
    np.testing.assert_allclose(wide.covariance - bare.covariance, 0.06**2 * np.eye(2), atol=1e-9)


def test_full_model_with_known_noise(model):
    found = lrnr.estimate(model, TIMES, exact(1.4, 2.6), gauges=GAUGES, noise=[0.02, 0.01])
    np.testing.assert_allclose(found.parameters, [1.4, 2.6], atol=1e-4)
    np.testing.assert_allclose(found.predicted, exact(1.4, 2.6), atol=1e-3)
    assert json.loads(json.dumps(found.as_dict()))["names"] == ["a", "b"]


def test_an_unobserved_parameter_is_named(fast):
    readings = exact(1.4, 2.6) * [1, np.nan]
    with pytest.warns(UserWarning, match="do not determine b;"):
        found = lrnr.estimate(fast, TIMES, readings)
    assert found.parameters[0] == pytest.approx(1.4, abs=1e-3)
    assert found.undetermined == ("b",) and "not determined" in str(found)


def test_a_truth_beyond_the_range_is_flagged(fast):
    with pytest.warns(UserWarning, match="a may lie beyond the fitted range"):
        assert lrnr.estimate(fast, TIMES, exact(3.1, 2.0)).at_edge == ("a",)


@pytest.mark.parametrize(
    ("factor", "offset", "words"),
    [
        ([1, 100], 0, r"of u may be in other units, since they are about (9\d|10\d)"),
        ([0.01, 1], 0, r"of p may be in other units, since they are about 0.0(1|09)"),
        (1, [[30, 0], [20, 0]], r"of p may lack an offset, .* up to (30|29\.)"),
        ([1.8, 1], [32, 0], "of p may be in other units and lack an offset"),
    ],
)
def test_other_units_and_a_missing_offset_are_named(model, factor, offset, words):
    readings = noisy(exact(1.4, 2.6)) * factor + offset
    with pytest.warns(UserWarning, match=words) as said:
        found = lrnr.estimate(model, TIMES, readings, gauges=GAUGES)
    assert not found.explained and str(said[0].message).count("the readings of") == 2


def test_members_pass_and_an_event_of_another_kind_does_not():
    def estimate(values, seed):
        return lrnr.estimate(rough_model(), TIMES, noisy(values, seed), gauges=GAUGES)

    members = [estimate(rough(*row, TIMES, GAUGES), i) for i, row in enumerate(drawn(12, 2))]
    assert all(found.explained for found in members)
    assert np.median([found.widening for found in members]) == 1
    with pytest.warns(UserWarning, match="no member .* another kind"):
        other = estimate(
            rough(1.4, 2.6, TIMES, GAUGES) + 0.16 * np.sin(4 * TIMES)[:, None, None] * [1, 0], 0
        )
    assert other.widening > 1.5 and "No member" in str(other)


def test_a_measured_allowance_replaces_only_the_default():
    model = rough_model()
    bare, usual, measured = (
        lrnr.estimate(model, TIMES, exact(2, 2), gauges=GAUGES, **options).covariance.diagonal()
        for options in ({"allowance": 0}, {"allowance": 0.0025}, {})
    )
    np.testing.assert_allclose(usual - bare, (2 * 0.0025) ** 2)
    np.testing.assert_allclose(measured - bare, np.square(model.accuracy.own_error.allowance) * 4)


def test_a_parameter_that_all_runs_share_is_known(model):
    shared = Affine.spanning(["a", "b"], [1, 2], [3, 2])
    model = replace(model, units=replace(model.units, parameters=shared))
    found = lrnr.estimate(model, TIMES, exact(1.4, 2), gauges=GAUGES)
    np.testing.assert_allclose(found.parameters, [1.4, 2], atol=1e-3)
    assert (found.undetermined, found.at_edge, found.fixed) == ((), (), ("b",))
    assert found.interval[1].tolist() == [2, 2]
    assert "b = 2 (fixed" in str(found)


def test_dates_and_masked_readings(model):
    dated = replace(model, units=replace(model.units, metadata=lrnr.Metadata((), UNIX_SECONDS)))
    dates = np.datetime64("1970-01-01") + (1e6 * TIMES).astype("timedelta64[us]")
    gaps = np.random.default_rng(0).random((40, 2, 2)) < 0.6
    readings = np.ma.masked_array(np.where(gaps, 1e20, exact(1.4, 2.6)), gaps)
    found = lrnr.estimate(dated, dates, readings, gauges=GAUGES)
    np.testing.assert_allclose(found.parameters, [1.4, 2.6], atol=1e-3)
    with pytest.raises(ValueError, match="times has masked entries"):
        lrnr.estimate(model, np.ma.masked_less(TIMES, 1), readings, gauges=GAUGES)


@pytest.mark.slow
def test_a_background_a_correction_a_floor_and_a_periodic_axis():
    t, x = np.linspace(0, 1, 13), np.arange(0.5, 32) / 32

    def sea(speed, times, x):
        crest = np.cos(2 * np.pi * (x - speed * times[:, None]))
        depth = 4000 + 300 * np.sin(10 * np.pi * x) + 0.1 * crest
        return np.stack([depth, np.maximum(crest, 0) ** 2], axis=-1)

    speeds = np.linspace(0.2, 0.6, 5)
    runs = [lrnr.Snapshots.from_grid(t, [x], sea(speed, t, x)) for speed in speeds]
    data = lrnr.Snapshots.from_runs(runs, speeds)
    model = lrnr.fit(data, quick(periodic=("x",), steps=1000)).model
    model = lrnr.correct(model, data, tol=1e-3)
    assert model.is_corrected and model.terms.background is not None
    assert model.units.nonnegative[1] and not model.accuracy.own_error.withheld

    gauges = x[[3, 14]]
    truth = sea(0.45, t, gauges)
    for readings in (truth, truth * [1, np.nan]):
        found = lrnr.estimate(model, t, readings, gauges=gauges + 1)
        assert found.parameters[0] == pytest.approx(0.45, abs=0.005)
        np.testing.assert_allclose(found.predicted[..., 0], truth[..., 0], atol=0.01, rtol=0)
        assert found.predicted.min() >= 0
    with pytest.warns(UserWarning, match="measured on its training runs"):
        lower, upper = lrnr.reconstruct(model, gauges, t, truth).band(t, x)
    assert ((lower <= sea(0.45, t, x)) & (sea(0.45, t, x) <= upper)).mean() > 0.85
    assert (upper - lower)[..., 0].max() < 0.05


def test_faulty_arguments_are_named(fast, model):
    good = exact(2, 2)
    for network, readings, options, word in [
        (fast, good[1:], {}, "readings has shape"),
        (fast, good * np.nan, {}, "no value"),
        (fast, good + np.inf, {}, "infinity"),
        (fast, good, {"noise": 0}, "noise must"),
        (fast, good, {"starts": 0}, "starts must"),
        (model, good, {}, "gauges must"),
        (random_model(), good, {}, "no parameters"),
    ]:
        with pytest.raises(ValueError, match=word):
            lrnr.estimate(network, TIMES, readings, **options)
