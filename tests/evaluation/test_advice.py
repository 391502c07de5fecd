"""Each piece of advice names the true cause, and following it gains."""

import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.evaluation.holdout import split

pytestmark = pytest.mark.slow

X = np.linspace(0, 1, 128)
T = np.linspace(0, 1, 33)
SMALL = {"width": 16, "rank": 4, "depth": 3, "steps": 500, "batch_times": 16, "batch_points": 32}


def wave(t=T):
    return np.sin(2 * np.pi * (X - 0.7 * t[:, None]))


def run(*fields, t=T):
    return lrnr.Snapshots.from_grid(t, [X], np.stack(fields, -1), fields=list("uv"[: len(fields)]))


def assessed(data, **settings):
    train, withheld = split(data, 5)
    model = lrnr.fit(train, lrnr.Config(**SMALL | settings)).model
    return lrnr.assess(model, train, withheld), model


@pytest.fixture(scope="module")
def good():
    found, _ = assessed(run(wave()))
    assert found.grade == "good"
    return found


def test_noise_is_named_and_measured_and_more_training_gains_nothing():
    noisy = run(wave() + 0.1 * np.random.default_rng(0).standard_normal(wave().shape))
    found, model = assessed(noisy)
    assert found.grade == "limited by noise" and not found.useless
    assert float(found.verdict.split("about ")[1].split(",")[0]) == pytest.approx(0.1, rel=0.1)
    assert "will not help" in found.advice
    # The true wave itself would score only a little better, and the model is nearer to it than
    # the data is.
    noise = 0.1 * np.sqrt(2 / np.pi)
    assert found.withheld.errors["LRNR"].mean < 1.1 * noise
    assert lrnr.errors(model, run(wave())).mean < noise / 2


def test_an_underfitted_model_gains_from_longer_training(good):
    found, _ = assessed(run(wave()), steps=20)
    assert found.grade == "underfitted" and "oise" not in found.verdict
    assert found.advice.startswith("Train for longer")
    assert good.withheld.relative() < found.withheld.relative() / 10


def test_a_flag_column_is_named_and_rounding_is_set_aside(good):
    rng = np.random.default_rng(0)
    found, _ = assessed(run(wave(), 1.0 * (rng.random(wave().shape) < 0.05)))
    assert found.grade == "fitted to flags" and "train.select(['u'])" in found.advice
    assert good.withheld.relative() < found.withheld.relative()[0]

    found, _ = assessed(run(wave(), 1e-17 * rng.standard_normal(wave().shape)))
    assert not found.useless and found.verdict.endswith("only noise or rounding: v.")


def test_too_few_frames_are_named_and_withholding_none_hides_nothing():
    def pulses(t):
        return run(np.exp(-(((X - 0.5 - 0.35 * np.sin(19 * t[:, None])) / 0.08) ** 2)), t=t)

    few = pulses(np.linspace(0, 1, 9))
    found, model = assessed(few)
    assert (found.grade, found.useless) == ("short of frames", True)
    assert found.advice == "Save frames more often; more training will not help."
    untested = lrnr.assess(model, split(few, 5)[0])
    assert untested.useless and "Nothing vouches" in untested.verdict
    more, _ = assessed(pulses(np.linspace(0, 1, 129)))
    assert not more.useless and more.withheld.relative() < found.withheld.relative() / 4


def test_a_nearly_steady_flow_is_named_and_resolved_by_a_background():
    start = np.exp(-150 * T)[:, None]
    data = run((1 - start) * np.sin(9 * X) + 1e-3 * wave())
    found, _ = assessed(data)
    assert found.grade == "nearly steady" and "background=True" in found.advice
    settled = float(found.advice.split(">= ")[1].split("]")[0])
    followed, _ = assessed(data[data.times >= settled], background=True)
    assert followed.withheld.errors["LRNR"].mean < found.withheld.errors["LRNR"].mean / 5


def test_a_missing_parameter_is_suspected():
    speeds, rough = np.linspace(0.3, 0.7, 12), np.arange(12) % 2
    runs = [
        run((1 - 2 * sign) * wave(speed * T[::4]), t=T[::4])
        for speed, sign in zip(speeds, rough, strict=True)
    ]
    found, _ = assessed(lrnr.Snapshots.from_runs(runs, {"speed": speeds}))
    assert found.useless and "text columns" in found.advice
    coded, _ = assessed(lrnr.Snapshots.from_runs(runs, {"speed": speeds, "rough": rough}))
    assert not coded.useless and coded.withheld.relative() < found.withheld.relative() / 10
