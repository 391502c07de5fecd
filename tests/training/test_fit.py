import itertools
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.evaluation.baselines import between_runs, in_time
from lrnr_jax.model.errors import errors_of
from lrnr_jax.training import loop
from lrnr_jax.training.losses import Terms
from tests.waves import TIMES, X, exact, small, wave


def fitted(data, **settings):
    return lrnr.fit(data[::2], small(**{"steps": 1500} | settings), validation=data[1::2])


@pytest.fixture(scope="module")
def result():
    return fitted(wave())


def test_it_beats_linear_interpolation_on_unseen_times(result):
    data = wave()
    assert (result.errors.l1 < errors_of(in_time(data[::2], data[1::2]), data[1::2]).l1 / 2).all()
    times, x = np.array([0.33, 0.77]), np.linspace(0, 1, 301)
    assert abs(result.model.predict(times, x) - exact(times, x)).mean() < 0.02
    assert result.config.misfit == "l1"
    assert (result.status, result.steps, result.history["step"][-1]) == ("finished", 1500, 1500)


@pytest.mark.slow
def test_the_default_config_ends_by_itself_with_a_front_placed_to_a_twentieth_of_a_cell():
    t, x = np.linspace(0, 1, 41), np.linspace(0, 1, 100)
    data = lrnr.Snapshots.from_grid(t, [x], exact(t, x))
    result = lrnr.fit(data[::2], validation=data[1::2])
    # The front jumps by 2 about a mean of 2, so a shift of δ gives a relative error of δ.
    assert result.errors.l1[0] < (x[1] - x[0]) / 20
    assert (result.errors.l1 < errors_of(in_time(data[::2], data[1::2]), data[1::2]).l1 / 20).all()


@pytest.mark.slow
def test_the_default_network_and_optimiser_follow_a_ring_in_a_plane():
    t, x = np.linspace(0, 1, 25), np.linspace(-1, 1, 48)
    ring = np.tanh(15 * (np.hypot(x[:, None], x) - 0.2 - 0.6 * t[:, None, None]))
    data = lrnr.Snapshots.from_grid(t, [x, x], ring)
    result = lrnr.fit(data[::2], lrnr.Config(steps=1000), validation=data[1::2])
    assert result.config.damping
    assert result.errors.l1 < errors_of(in_time(data[::2], data[1::2]), data[1::2]).l1 / 4


def test_steps_and_seed_repeat_a_fit_exactly_and_quietly(result, capfd):
    again, other = fitted(wave()), fitted(wave(), seed=1)
    assert (again.errors.l1 == result.errors.l1).all()
    assert (other.errors.l1 != result.errors.l1).all()
    assert capfd.readouterr() == ("", "")


def test_the_bar_shows_the_loss_and_the_time_left(capfd):
    lrnr.fit(wave()[::2], small(steps=1000), progress=True)
    shown = capfd.readouterr().err
    assert "left" in shown
    assert "loss" in shown


def test_a_time_limit_alone_ends_the_fit_with_the_rate_run_down(monkeypatch):
    # Each reading of this clock is 1/32 s after the last, and the loop reads it once per chunk.
    ticks = itertools.count()
    monkeypatch.setattr(loop, "time", SimpleNamespace(perf_counter=lambda: next(ticks) / 32))
    result = fitted(wave(), steps=None, seconds=1.0)
    assert (result.stopped_by, result.seconds, len(result.history["step"])) == ("seconds", 1, 32)
    assert result.history["rate"][-1] < result.history["rate"].max() / 10


def test_units_do_not_matter():
    data = wave(1.7e9 + 60 * TIMES, 5e6 + X, exact(TIMES, X) * [1e-20, 1e12])
    found = fitted(data)
    assert (found.errors.l1 < errors_of(in_time(data[::2], data[1::2]), data[1::2]).l1 / 2).all()
    # Rounding grows over a long fit as a new seed would, so the two are compared early on.
    np.testing.assert_allclose(*(fitted(d, steps=5).errors.l1 for d in (data, wave())), rtol=1e-3)
    predicted = np.asarray(found.model.predict(data.times, 5e6 + X)) / np.array([1e-20, 1e12])
    assert abs(predicted - exact(TIMES, X)).mean() < 0.02


def test_constant_and_zero_fields_come_back_exactly():
    result = fitted(wave(values=np.broadcast_to([0.0, 0.1], (21, 64, 2))), steps=40)
    assert (np.asarray(result.model.predict([0.31], X)) == np.float32([0, 0.1])).all()
    assert (result.status, result.errors.max.tolist()) == ("finished", [0, 0])


@pytest.mark.parametrize("background", [False, None])
def test_a_small_blast_in_a_quiet_domain_is_not_flattened(background):
    x = np.linspace(0, 1, 12)
    squares = (x[:, None, None] ** 2 + x[:, None] ** 2 + x**2) / np.array([0.02, 0.03]).reshape(
        2, 1, 1, 1
    )
    data = lrnr.Snapshots.from_grid([0, 1], [x, x, x], np.exp(-(squares**2)))
    result = lrnr.fit(data, small(steps=1000, background=background), validation=data)
    assert result.config.misfit == "switch"
    assert result.errors.l2[0] < 0.1


def test_a_diverging_fit_stops_and_keeps_the_state_before(result):
    with pytest.warns(RuntimeWarning, match="diverged.*learning_rate"):
        ruined = lrnr.fit(wave()[::2], small(steps=1500, learning_rate=1e6), start=result.model)
    assert (ruined.status, ruined.stopped_by, ruined.steps) == ("diverged", "divergence", 0)
    assert jax.tree.all(jax.tree.map(np.array_equal, ruined.model.network, result.model.network))


def test_a_model_trains_further(result):
    config = small(steps=60, learning_rate=1e-5, mollifier=0)
    more = lrnr.fit(wave()[::2], config, start=result.model, validation=wave()[1::2])
    np.testing.assert_allclose(more.errors.l1, result.errors.l1, rtol=0.2)


def test_the_papers_method_switches_its_misfit_and_lowers_its_rate():
    paper = {"optimizer": "adam", "schedule": "plateau", "misfit": "switch", "head": "relu"}
    terms = {"switch_threshold": 1e-2, "sparsity": 1e-6, "importance": 0, "learning_rate": 5e-3}
    history = fitted(wave(), **paper, **terms).history
    switch = np.flatnonzero(history["alpha"] > 0)[0]
    assert history["alpha"][0] == 0
    assert history["alpha"][-1] == 1
    assert history["rate"][-1] < history["rate"][switch + 1]
    assert history["radius"][0] == 0.01
    assert not history["radius"][history["step"] > 780].any()


def test_the_plateau_rule_counts_epochs_and_the_switch_resets_it():
    network = lrnr.init(0, widths=[1, 2, 1], ranks=[(1, 1), (1, 1)], activations=["tanh"])
    config = lrnr.Config(optimizer="adam", schedule="plateau", misfit="switch", learning_rate=1.0)

    def step(state, value):
        def objective(network, batch, config, alpha):
            return value, Terms(value, value, value, value)

        state, report = lrnr.train_step(state, None, config, epoch=3, objective=objective)
        return state, (report.rate, state.alpha)

    # 25 flat epochs above the threshold, so two cuts at a patience of 10; then 2 below it.
    misfits = np.repeat(np.float32([1.0] * 25 + [1e-4] * 2), 3)
    _, (rate, alpha) = jax.lax.scan(step, lrnr.train_state(network, config), misfits)
    np.testing.assert_allclose(np.asarray(rate)[[20, 45, 75, 79]], [1, 0.98, 0.98**2, 1], rtol=1e-6)
    assert alpha.tolist() == [0] * 77 + [1] * 4


def test_a_family_predicts_a_run_that_it_never_saw():
    def run(speed, cells):
        x = np.linspace(0, 1, cells)
        return lrnr.Snapshots.from_grid(TIMES, [x], exact(speed * TIMES, x))

    speeds = [0.4, 0.6, 0.8, 1.0]
    family = lrnr.Snapshots.from_runs([run(s, int(40 + 40 * s)) for s in speeds], speeds)
    unseen = lrnr.Snapshots.from_runs([run(0.7, 50)], [0.7])
    result = lrnr.fit(family, small(steps=1500), validation=unseen)
    assert (result.errors.l1 < errors_of(between_runs(family, unseen), unseen).l1).all()
    with pytest.raises(ValueError, match="pass parameters="):
        result.model.predict([0.5], X)
    with pytest.warns(UserWarning, match="'mu0' lies outside"):
        result.model.predict([0.5], X, parameters=[1.5])


def test_a_family_does_not_wander_between_three_runs_a_parameter():
    """With parameter_scale=2 and no penalty, the error is 0.03."""

    def runs(grid):
        shifts = [(a, b) for a in grid for b in grid]
        t, x = TIMES[::2, None], X[None]
        fronts = [np.tanh(15 * (x - 0.2 - 0.2 * a - (0.2 + 0.2 * b) * t)) + 2 for a, b in shifts]
        made = [lrnr.Snapshots.from_grid(t[:, 0], [X], front) for front in fronts]
        return lrnr.Snapshots.from_runs(made, shifts)

    seen, unseen = runs([0, 0.5, 1]), runs([0.25, 0.75])
    result = lrnr.fit(seen, small(steps=1500, hyper_width=32, hyper_depth=2), validation=unseen)
    assert result.errors.l1 < 0.003


PLANE = lrnr.Snapshots.from_grid([0, 1], [[0, 1], [0, 1]], np.ones((2, 2, 2)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lrnr.fit(wave()[:1]), "one frame"),
        (lambda: lrnr.fit(np.ones(3)), "must be Snapshots"),
        (lambda: lrnr.fit(wave(), {"width": 3}), "lrnr.Config"),
        (lambda: lrnr.fit(wave(), lrnr.Config(devices=64)), "devices is 64"),
        (lambda: lrnr.fit(wave(), validation=PLANE), "validation has the axes"),
        (lambda: lrnr.fit(PLANE, lrnr.Config(mollifier=0.1)), "mollifier works in 1d"),
        (lambda: lrnr.fit(wave(values=1e40 * exact(TIMES, X))), "'front'.*too large"),
        (lambda: lrnr.fit(wave(), resume=True), "needs checkpoint"),
    ],
)
def test_bad_input_is_refused_before_training(call, message, monkeypatch):
    monkeypatch.delattr("lrnr_jax.training.fit.train")
    with pytest.raises(ValueError, match=message):
        call()
