"""`forecast`, on networks made by hand and on one small fit."""

import json
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lrnr_jax as lrnr
from lrnr_jax.core.factors import Layer
from lrnr_jax.core.network import Network
from lrnr_jax.data.metadata import UNIX_SECONDS
from lrnr_jax.forecasting.continuation import FIELD_DYNAMICS, Dynamics
from lrnr_jax.forecasting.forecast import MEMORIES, BacktestErrors, choose
from tests.inversion.families import exact, exact_model, family
from tests.meshes import bed, quick, sea, wave

X = np.linspace(-1, 1, 64)
STEP = 0.05
TIMES = -1 + STEP * np.arange(41)
AHEAD = 1 + STEP * np.arange(1, 9)


def front_model(hidden, activation, head):
    """u = tanh(4 x + s(t)), where s = head · activation(hidden · (t, 1))."""
    one = jnp.ones((1, 1))
    factors = (Layer(one, one, one), Layer(one, one, jnp.zeros((1, 0))))
    hidden = np.array(hidden, np.float32)
    last = np.zeros((hidden.shape[1] + 1, 3), np.float32)
    last[-1] = 4, 0, 1
    last[:-1, 1] = head
    network = Network.build(factors, ["tanh"], [(hidden, activation), (last, "linear")])
    return lrnr.Model.from_network(network)


def fronts(position, times):
    return np.tanh(4 * X + position(np.asarray(times))[:, None])[..., None]


def frames(position, times):
    return lrnr.Snapshots.from_grid(times, [X], fronts(position, times))


def stalling():
    """s = t + 1 until the last frame, after which the hypernetwork stands still."""
    return front_model([[1, 1], [1, -1]], "relu", [1, -1])


def steady(t):
    return t + 1


@pytest.fixture(scope="module")
def ahead():
    """A forecast of a front that speeds up just after the model's last frame."""

    def speeding(t):
        return t + 1 + np.maximum(t - 1, 0) ** 2

    return lrnr.forecast(
        stalling(), frames(steady, TIMES), withheld=frames(speeding, AHEAD), tol=0.01
    )


@settings(max_examples=10, deadline=None)
@given(st.integers(0, 1000))
def test_linear_prediction_continues_oscillations_and_a_drift(seed):
    rng = np.random.default_rng(seed)
    amplitudes = rng.standard_normal((6, 7))
    slow, fast = rng.uniform([0.15, 0.4], [0.25, 0.6])

    def series(t):
        parts = [
            np.ones_like(t),
            t / 50,
            *(f(w * t) for f in (np.sin, np.cos) for w in (slow, fast)),
        ]
        return np.stack(parts, axis=1) @ amplitudes

    history, leads = series(np.arange(-50.0, 1)), np.array([0.3, 1, 7.5, 200])
    weights = Dynamics.of(history, 6).weights(leads)
    np.testing.assert_allclose(weights @ history, series(leads), atol=1e-3)


def test_a_long_record_is_forecast_at_every_lead_whatever_the_network_knows():
    # Sixty periods, of 12.3 frames each, in a level that also falls through zero.
    def tide(t):
        phase = 2 * np.pi * 30 * t[:, None]
        return np.sin(3 * X - phase) + 0.4 * np.cos(5 * X - 2 * phase) + 2 * (1.02 - t[:, None])

    times = np.linspace(-1, 1, 738)
    later = 1 + (times[1] - times[0]) * np.arange(1, 49)
    train, withheld = (lrnr.Snapshots.from_grid(t, [X], tide(t)) for t in (times, later[:24]))
    found = lrnr.forecast(stalling(), train, withheld=withheld)
    assert found.method == "linear dynamics of the fields"
    np.testing.assert_allclose(found.predict(later, X)[..., 0], tide(later), atol=1e-6)
    between = (later[1:] + later[:-1]) / 2
    np.testing.assert_allclose(found.predict(between, X)[..., 0], tide(between), atol=1e-3)


def test_a_field_on_a_log_scale_is_continued_in_its_logarithm():
    model = stalling()
    model = replace(model, units=replace(model.units, log_fields=(True,)))

    def decaying(t):
        return lrnr.Snapshots.from_grid(t, [X], np.exp(4 * X - 9 * t[:, None]))

    found = lrnr.forecast(model, decaying(TIMES), withheld=decaying(AHEAD))
    truth = decaying(np.array([1.8])).frame(0).values
    np.testing.assert_allclose(found.predict([1.8], X)[0], truth, rtol=1e-5)


def test_a_polynomial_takes_over_where_the_hypernetwork_stalls():
    found = lrnr.forecast(stalling(), frames(steady, TIMES), withheld=frames(steady, AHEAD))
    assert found.backtest["hypernetwork"] > 100 * found.backtest[found.method]
    np.testing.assert_allclose(
        found.predict([0.5, 1.33], X), fronts(steady, [0.5, 1.33]), atol=1e-3
    )


def test_motion_that_repeats_is_continued_by_linear_dynamics():
    # The hypernetwork is a broken line through the frames, and flat beyond them.
    def swing(t):
        return np.sin(3 * np.pi * t)

    bends = np.diff(np.diff(swing(TIMES)) / STEP, prepend=0, append=0)
    model = front_model([np.ones(41), -TIMES], "relu", bends)
    found = lrnr.forecast(model, frames(swing, TIMES), withheld=frames(swing, AHEAD), tol=1)
    assert found.method.startswith("linear dynamics")
    np.testing.assert_allclose(found.predict([2.1], X), fronts(swing, [2.1]), atol=5e-3)


def test_a_model_that_gains_nothing_gives_the_last_frame_itself():
    # The model moves a front that in truth stands somewhere else.
    def still(t):
        return 0 * t - 1

    found = lrnr.forecast(stalling(), frames(still, TIMES), withheld=frames(still, AHEAD))
    assert found.method == "last frame"
    np.testing.assert_allclose(found.predict(AHEAD, X), fronts(still, AHEAD), atol=1e-6)


def test_a_flow_that_turns_back_does_not_favour_the_last_frame():
    def by_lead(*errors):
        return np.tile(np.reshape(errors, (1, -1, 1)), (len(MEMORIES), 1, 1))

    errors = {
        "last frame": by_lead(0.1, 0.2, 1e-6, 0.3),
        "parabola": by_lead(0.01, 0.01, 0.02, 0.03),
    }
    assert choose(BacktestErrors(np.arange(1.0, 5), errors)).method == "parabola"
    # If every method fails, their order is chance.
    errors = {name: 1.5 + 0 * found for name, found in errors.items()}
    errors |= {"parabola": by_lead(0.6, 0.7, 0.8, 0.9), FIELD_DYNAMICS: by_lead(1.0, 1, 1, 1)}
    assert choose(BacktestErrors(np.arange(1.0, 5), errors)).method == FIELD_DYNAMICS


def test_the_error_rises_to_the_tolerance_at_the_horizon(ahead):
    errors = ahead.error(np.linspace(0, 3, 50))
    assert errors.shape == (50, 1) and (np.diff(errors[:, 0]) >= 0).all()
    for tol in (0.003, 0.01, 0.3):
        assert 0.999 * tol < ahead.error(ahead.horizon(tol)).max() <= tol
    assert ahead.horizon(1e-12) == ahead.origin == 1
    assert ahead.horizon(100) == pytest.approx(1 + 3 * 8 * STEP)
    assert json.loads(json.dumps(ahead.as_dict()))["horizon"] == ahead.horizon(0.01)


def test_it_warns_only_beyond_the_horizon(ahead):
    ahead.predict([ahead.horizon()], X)
    with pytest.warns(UserWarning, match="beyond the forecast's horizon"):
        ahead.predict([ahead.horizon() + STEP], X)
    with pytest.warns(UserWarning, match="outside the fitted range"):
        ahead.predict([-2], X)


def test_dates_and_points_of_any_shape(ahead):
    units = replace(ahead.model.units, metadata=lrnr.Metadata((), UNIX_SECONDS))
    dated = replace(ahead, model=replace(ahead.model, units=units))
    points = np.ma.masked_equal(X.reshape(8, 8, 1), -1)
    values = dated.predict(["1970-01-01T00:00:01.05"], points)
    assert values.shape == (1, 8, 8, 1) and np.isnan(values).sum() == 1
    np.testing.assert_allclose(values.ravel()[1:], ahead.predict(1.05, X).ravel()[1:], atol=1e-5)


def test_a_family_is_continued_at_other_parameters():
    runs = [[1.5, 1.5], [2.5, 2.0]]
    train = family(exact, runs, np.linspace(0, 2, 21))
    found = lrnr.forecast(exact_model(), train, withheld=family(exact, runs, [2.1, 2.2]))
    values = found.predict([2.15], X[32:], parameters={"a": 2.8, "b": 1.2})
    np.testing.assert_allclose(values, exact(2.8, 1.2, [2.15], X[32:]), atol=1e-3)
    with pytest.raises(ValueError, match="pass parameters="):
        found.predict([2.1], X[32:])


def test_faulty_arguments_are_named():
    train, later = frames(steady, TIMES), frames(steady, AHEAD)
    for data, options, words in [
        (train[-3:], {}, "a forecast needs 4"),
        (train[:-1], {}, "train ends at"),
        (train, {"tol": 0}, "tol must"),
        (train, {"frames": 40}, "frames must"),
        (train, {"refit": 100}, "refit must be"),
        (train, {"refit": stalling()}, "without the last frames"),
        (train, {"withheld": train}, "no frame after"),
        (train, {"withheld": later, "frames": 2}, "cannot be given"),
    ]:
        with pytest.raises(ValueError, match=words):
            lrnr.forecast(stalling(), data, **options)


@pytest.mark.slow
def test_a_corrected_wave_over_a_deep_bed(monkeypatch):
    data = sea("grid", np.linspace(0, 1, 25))
    train = data[:20]
    model = lrnr.correct(lrnr.fit(train, quick(steps=1200)).model, train, tol=1e-7)
    assert model.is_corrected
    seen = []

    def watched(earlier, config, **options):
        seen.append((earlier.times[-1], options))
        return lrnr.fit(earlier, config, **options)

    monkeypatch.setattr("lrnr_jax.forecasting.forecast.fit", watched)
    found = lrnr.forecast(model, train, refit=lrnr.Config(steps=1200))
    assert seen == [(train.times[-7], {})], "the backtest's model starts afresh, and is blind"

    time, points = data.times[23], data.frame(0).points
    truth = bed(points) + wave(time, points)
    error = abs(found.predict([time], points)[0, :, 0] - truth).mean()
    assert error < abs(train.frame(19).values[:, 0] - truth).mean() / 5
    assert 0.1 < error / truth.mean() / found.error(time).item() < 3
    # Against the depth every error is tiny, but the horizon is the wave's.
    assert found.error(time).item() < 1e-5 and found.horizon(1e-5) < data.times[20]
