import os
import re
import signal

import jax
import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.training.defaults import resolve
from lrnr_jax.training.loop import Progress
from lrnr_jax.training.stopping import Budget, HistoryRow, Stage, decide
from tests.waves import TIMES, X, exact, small, wave

TRAIN = wave()[::2]
TOL = 4e-3


@pytest.fixture(scope="module")
def reached():
    return lrnr.fit(TRAIN, small(tol=TOL, steps=100_000))


def annealed(result):
    return result.history["rate"][-1] < result.history["rate"].max() / 10


def test_tol_is_reached_with_the_rate_run_down_and_little_to_spare(reached):
    assert (reached.status, reached.stopped_by) == ("finished", "tol")
    assert TOL / 4 < lrnr.errors(reached.model, TRAIN).l1.max() <= TOL
    assert 500 < reached.steps < 10_000
    assert annealed(reached)


def test_a_fit_with_tol_resumes_bit_for_bit_in_a_later_round(reached, tmp_path, monkeypatch):
    def show(self, done, step, loss):
        if step == 600:
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(Progress, "show", show)
    where = {"checkpoint": tmp_path / "c", "resume": True}
    with pytest.raises(KeyboardInterrupt):
        lrnr.fit(TRAIN, small(tol=TOL, steps=100_000), **where)
    for _ in range(2):  # The second time, it is over already.
        resumed = lrnr.fit(TRAIN, small(), **where)
        assert (resumed.stopped_by, resumed.steps) == ("tol", reached.steps)
        assert jax.tree.all(jax.tree.map(np.array_equal, resumed.model, reached.model))


def test_a_tol_out_of_reach_is_reported():
    with pytest.warns(RuntimeWarning, match="did not reach tol=1e-09.*raise `tol`, or `steps`"):
        result = lrnr.fit(TRAIN, small(tol=1e-9, steps=900))
    assert (result.stopped_by, result.steps) == ("steps", 900)
    assert annealed(result)


def test_a_tol_that_an_offset_makes_easy_is_reported_for_what_moves():
    moving = np.sin(40 * (X - TIMES[:, None]))[..., None] * np.array([[[1, 0]]])
    data = wave(values=290 + moving)[::2]
    with pytest.warns(RuntimeWarning, match=r"'front'.* about [\d.]+% .*`tol` to 2e-05") as said:
        result = lrnr.fit(data, small(tol=0.01, steps=100_000))
    missed = lrnr.errors(result.model, data).mean[0] / moving[..., 0].std()
    stated = float(re.search(r"about ([\d.]+)%", str(said[0].message))[1]) / 100
    assert stated == pytest.approx(missed, rel=0.05)


def test_a_fit_that_has_nothing_left_to_learn_stops_early_and_one_with_a_budget_does_not():
    flat = wave(values=0 * exact(TIMES, X) + 1)[::2]
    early = lrnr.fit(flat, small(steps=20_000, stop_early=True))
    assert early.stopped_by == "stall"
    assert early.steps < 10_000
    assert annealed(early)
    assert resolve(lrnr.Config(), TRAIN, 704).stop_early
    for budget in ({"steps": 9}, {"seconds": 9.0}):
        config = resolve(lrnr.Config(**budget), TRAIN, 704)
        assert (config.steps, config.seconds) == (budget.get("steps"), budget.get("seconds"))
        assert not config.stop_early


def cooling_starts(misfit, radius=lambda step: 0.0):
    """The step at which a fit of 20,000 steps with this history starts to cool, or None."""
    config = lrnr.Config(steps=20_000, stop_early=True)
    noise = np.random.default_rng(0).normal(1, 0.03, 1000)
    rows = []
    for step, factor in zip(range(20, 20_000, 20), noise, strict=False):
        rows.append(HistoryRow(step, 0, radius(step), 0, factor * misfit(step), 0, 0, 0, alpha=1))
        if isinstance(decide(config, Budget(config, step), rows, error=None), Stage):
            return step
    return None


def test_a_floor_of_noise_is_a_stall_and_a_slow_fall_is_not():
    assert 3000 <= cooling_starts(lambda step: 0.05 + np.exp(-step / 300)) <= 6000
    assert cooling_starts(lambda step: step**-0.1) is None


def test_a_misfit_that_the_shrinking_mollifier_holds_up_is_no_stall():
    assert cooling_starts(lambda step: 0.05, radius=lambda step: 1 / step) is None


def test_small_data_gets_fewer_steps_than_its_seconds_would_give():
    assert resolve(lrnr.Config(), TRAIN, 81_000).steps == 11_600
    assert resolve(lrnr.Config(), TRAIN, 10**7).steps is None
    assert resolve(lrnr.Config(stop_early=False), TRAIN, 81_000).steps is None
