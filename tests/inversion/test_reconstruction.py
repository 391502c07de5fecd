"""`reconstruct`, where the truth differs from the model by errors that `calibrate` has measured."""

import json
from dataclasses import replace

import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.data.metadata import UNIX_SECONDS
from lrnr_jax.model.accuracy import Accuracy, OwnError
from lrnr_jax.prepare.calibration import reached
from tests.inversion.families import (
    CELLS,
    GAUGES,
    TIMES,
    drawn,
    exact,
    exact_model,
    noisy,
    rough,
    rough_model,
)

EARLY = TIMES[:30]
# The ripple all but repeats with b, and only gauges far apart tell its repeats from each other.
APART = np.array([[0.05], [0.4], [1.0]])


def share_held(field, truth, times=TIMES):
    lower, upper = field.band(times, CELLS)
    return ((lower <= truth) & (truth <= upper))[reached(truth)].mean()


def test_the_future_is_rebuilt_within_its_band():
    model, held = rough_model(), []
    for seed, truth in enumerate(drawn(8, 1)):
        readings = noisy(rough(*truth, EARLY, APART), seed)
        readings[np.random.default_rng(seed).random(readings.shape) < 0.2] = np.nan
        field = lrnr.reconstruct(model, APART, EARLY, readings)
        error = abs(np.asarray(field.predict(TIMES, CELLS)) - rough(*truth)).mean()
        assert error < 2 * abs(exact(*truth, TIMES, CELLS) - rough(*truth)).mean()
        assert field.explained
        held.append(share_held(field, rough(*truth)))
    assert 0.9 < np.mean(held) < 0.99


def test_the_band_of_a_linear_field_is_two_deviations():
    own = OwnError(shift=1e-3, scatter=(0.02, 1e-3), allowance=(0.0, 1e-3), withheld=True)
    model = replace(exact_model(), accuracy=Accuracy((), (), own))
    field = lrnr.reconstruct(model, GAUGES, TIMES, exact(2, 2), noise=1e-4)
    lower, upper = field.band([1.0], [0.5])
    # There u = 0.5 sin(8 (t + b - 3)), whose slopes by t and b are 4, and b's range is 2 wide.
    deviation = np.sqrt(2 * (4 * 1e-3) ** 2 + (4 * 2e-3) ** 2 + (0.5 * 1e-3) ** 2)
    np.testing.assert_allclose(
        [lower[0, 0, 1], upper[0, 0, 1]], 2 * deviation * np.array([-1, 1]), rtol=0.01
    )


def test_what_was_not_observed_gets_a_wide_band():
    readings = noisy(rough(1.4, 2.6, EARLY, GAUGES)) * [1, np.nan]
    with pytest.warns(UserWarning, match="do not determine b;"):
        field = lrnr.reconstruct(rough_model(), GAUGES, EARLY, readings)
    lower, upper = field.band(TIMES, CELLS)
    assert np.median(upper - lower, axis=(0, 1))[0] < 0.2
    assert share_held(field, rough(1.4, 2.6)) > 0.9


def test_a_start_time_is_found_and_shifts_the_field():
    # With b fixed, the ripple tells the time, which it otherwise trades against.
    model = rough_model()
    shared = replace(model.units.parameters, scale=(1.0, 0.0))
    model = replace(model, units=replace(model.units, parameters=shared))
    readings = noisy(exact(1.4, 2, EARLY[5:], GAUGES))
    for start in ("unknown", (99, 100.4), 100):
        field = lrnr.reconstruct(model, GAUGES, 100 + EARLY[5:], readings, start=start)
        assert field.start == pytest.approx(100, abs=2e-3)
        assert field.time_range[1] == pytest.approx(102, abs=2e-3)
        np.testing.assert_allclose(field.parameters, [1.4, 2], atol=0.01)
        later = 100 + TIMES[:-1]
        assert abs(field.predict(later, CELLS) - exact(1.4, 2, TIMES[:-1], CELLS)).mean() < 0.01
        assert share_held(field, exact(1.4, 2, TIMES[:-1], CELLS), later) > 0.95
    np.testing.assert_array_equal(field.predict([50], CELLS), field.predict([100], CELLS))


def test_dates_serve_as_times():
    model = rough_model()
    model = replace(model, units=replace(model.units, metadata=lrnr.Metadata((), UNIX_SECONDS)))
    dates = np.datetime64("2030-05-01") + (1e6 * EARLY).astype("timedelta64[us]")
    field = lrnr.reconstruct(model, GAUGES, dates, exact(1.4, 2.6, EARLY), start="2030-05-01")
    np.testing.assert_allclose(field.predict(dates, GAUGES), exact(1.4, 2.6, EARLY), atol=5e-3)
    assert "start time = 2030-05-01T00:00:00" in str(field)


@pytest.mark.filterwarnings("ignore:the readings do not determine")
@pytest.mark.parametrize(
    "spoil",
    [
        lambda y: 1.5 * y,
        lambda y: y[:, ::-1],
        lambda y: y[::-1],
        lambda y: noisy(0 * y, level=2),
        lambda y: y + np.array([0, 0.3])[:, None],
    ],
    ids=["too high", "gauges swapped", "backwards", "only noise", "one gauge offset"],
)
def test_readings_of_no_member_are_called_so(spoil):
    readings = spoil(noisy(rough(1.4, 2.6, EARLY, GAUGES)))
    with pytest.warns(UserWarning, match="no member of the family explains"):
        field = lrnr.reconstruct(rough_model(), GAUGES, EARLY, readings)
    assert not field.explained
    assert json.loads(json.dumps(field.as_dict()))["explained"] is False
    assert "No member" in str(field)


@pytest.mark.filterwarnings("ignore:the readings do not determine")
def test_spikes_and_stated_noise_raise_no_alarm():
    clean = rough(1.4, 2.6, EARLY, GAUGES)
    spiked = noisy(clean)
    spiked[[3, 17], 0, 0] = 50
    assert lrnr.reconstruct(rough_model(), GAUGES, EARLY, spiked).explained
    loud = noisy(clean, level=0.25)
    assert lrnr.reconstruct(rough_model(), GAUGES, EARLY, loud, noise=0.25).explained


def test_the_band_says_when_the_model_was_never_measured():
    field = lrnr.reconstruct(exact_model(), GAUGES, TIMES, exact(2, 2))
    with pytest.warns(UserWarning, match="only a guess"):
        field.band(TIMES, CELLS)


def test_the_band_keeps_the_floor_and_the_shape_of_the_points():
    model = rough_model()
    model = replace(model, units=replace(model.units, nonnegative=(False, True)))
    readings = np.maximum(exact(1.4, 2.6), [-np.inf, 0])
    field = lrnr.reconstruct(model, GAUGES, TIMES, readings)
    np.testing.assert_allclose(field.parameters, [1.4, 2.6], atol=1e-3)
    points = np.ma.masked_equal(CELLS.reshape(9, 9, 1), 0)
    lower, upper = field.band(TIMES, points)
    assert lower.shape == (40, 9, 9, 2) and np.nanmin(lower[..., 1]) == 0
    assert np.isnan(upper[:, 0, 0]).all() and np.isfinite(upper[:, 1:]).all()


def test_faulty_arguments_are_named():
    model, good = rough_model(), exact(2, 2)
    for gauges, readings, options, words in [
        (None, good, {}, "gauges is missing"),
        (GAUGES[:1], good, {}, "readings has shape"),
        (GAUGES, good, {"start": "soon"}, "start must be"),
        (GAUGES, good, {"start": (2, 1)}, "start must be"),
        (GAUGES, good, {"start": (0, np.inf)}, "start must be"),
    ]:
        with pytest.raises(ValueError, match=words):
            lrnr.reconstruct(model, gauges, TIMES, readings, **options)
