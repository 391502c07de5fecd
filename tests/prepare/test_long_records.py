"""Records of many periods, whose hypernetwork also takes POD amplitudes."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.interpolate import BSpline

import lrnr_jax as lrnr
from lrnr_jax.core.network import with_amplitudes
from lrnr_jax.prepare.long_records import find_amplitudes
from lrnr_jax.prepare.survey import survey
from lrnr_jax.reduction import distillation
from tests.exporting.compiled import by_c, by_jax, by_onnx
from tests.waves import X, small

FIXTURES = Path(__file__).parents[1] / "fixtures"
TIMES = np.random.default_rng(0).uniform(1, 29, 40)


def exact(t, harmonic=0.0):
    """A wave of period 1, with some of its third harmonic."""
    phase = 2 * np.pi * (X - t[:, None])
    return np.sin(phase) + harmonic * np.sin(3 * phase)


def record(periods, frames_per_period, harmonic=0.0):
    t = np.linspace(0, periods, int(periods * frames_per_period))
    return lrnr.Snapshots.from_grid(t, [X], exact(t, harmonic))


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    where = {"checkpoint": tmp_path_factory.mktemp("long") / "checkpoint", "resume": True}
    return lrnr.fit(record(30, 12.3), small(steps=600), **where), where


def test_the_splines_are_scipys_and_constant_beyond_the_ends():
    table = np.random.default_rng(0).normal(size=(9, 2))
    t = np.array([-1.5, -1, -0.4, 0, 0.77, 1, 3])
    expected = BSpline(np.linspace(-2, 2, 13), table, 3)(t.clip(-1, 1))
    np.testing.assert_allclose(with_amplitudes(t[:, None], table)[:, 1:], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("periods", "frames_per_period", "expected"),
    [(30, 40.3, 4), (30, 10.3, 2), (30, 3.3, 0), (2, 40.3, 0)],
    ids=["all resolved", "harmonic unresolved", "none resolved", "short"],
)
def test_only_resolved_amplitudes_of_a_long_record_are_taken(periods, frames_per_period, expected):
    data = record(periods, frames_per_period, harmonic=0.3)
    table = find_amplitudes(data, survey(data).units)
    assert (0 if table is None else table.shape[1]) == expected


def test_amplitudes_that_cannot_be_had_are_refused():
    run = record(2, 9)
    with pytest.raises(ValueError, match="the data has 2 modes"):
        lrnr.fit(run, small(amplitudes=3))
    with pytest.raises(ValueError, match="for a single run"):
        lrnr.fit(lrnr.Snapshots.from_runs([run, run], [0, 1]), small(amplitudes=2))


def test_thirty_periods_are_fitted_between_the_frames(fitted):
    result, _ = fitted
    assert result.config.amplitudes == 2
    assert abs(result.model.predict(TIMES, X)[..., 0] - exact(TIMES)).mean() < 0.01


def test_the_amplitudes_hold_in_checkpoints_storage_and_further_training(fitted, tmp_path):
    (result, where), data = fitted, record(30, 12.3)
    model = result.model
    lrnr.save(model, tmp_path / "model")
    assert json.loads((tmp_path / "model" / "lrnr.json").read_text())["format_version"] == 3
    for again in (lrnr.load(tmp_path / "model"), lrnr.fit(data, small(), **where).model):
        assert jax.tree.all(jax.tree.map(np.array_equal, again.network, model.network))
    further = lrnr.fit(data, replace(result.config, steps=1, learning_rate=1e-9), start=model).model
    np.testing.assert_allclose(further.predict(TIMES, X), model.predict(TIMES, X), atol=1e-4)


def test_a_stored_model_and_checkpoint_of_format_3_open_whole(tmp_path):
    """The fixtures are one fit with two amplitudes, at its end and at step 60."""
    expected = np.reshape([-0.14336, 5.66076, 6.27685, 2.57787], (2, 2, 1))
    stored = lrnr.load(FIXTURES / "model_amplitudes")
    np.testing.assert_allclose(stored.predict([0.4, 2.7], [1.0, 6.0]), expected, atol=1e-4)
    data = lrnr.Snapshots.from_grid(range(4), [range(8)], np.arange(32).reshape(4, 8) % 9 - 1)
    folder = shutil.copytree(FIXTURES / "checkpoint3", tmp_path / "c")
    config = lrnr.Config(hyper_depth=1, optimizer="adam")
    resumed = lrnr.fit(data, config, checkpoint=folder, resume=True).model
    np.testing.assert_allclose(resumed.predict([0.4, 2.7], [1.0, 6.0]), expected, atol=0.05)


@pytest.mark.slow
def test_the_amplitudes_hold_in_reductions(fitted, monkeypatch):
    monkeypatch.setattr(distillation, "_IN_TIME", distillation.Effort(2048, 64, rounds=2, first=0))
    monkeypatch.setattr(distillation, "SIZES", distillation.SIZES[1:2])
    model, gauge = fitted[0].model, [[0.3]]
    predictions = [
        lrnr.truncate(model, record(30, 12.3), tol=1e-2).predict(TIMES, gauge),
        lrnr.hypermodes(model, rtol=1e-4).reduced().predict(TIMES, gauge),
        lrnr.compress(model, gauge, tol=1e-2).predict(TIMES),
        lrnr.compress(model, gauge, tol=1e-2, method="trained").predict(TIMES),
    ]
    for values in predictions:
        np.testing.assert_allclose(values, model.predict(TIMES, gauge), atol=0.03)


@pytest.mark.parametrize("exported", [by_c, by_onnx])
def test_exports_give_the_same_values_and_derivatives(fitted, exported, tmp_path):
    model, none, points = fitted[0].model, np.empty((len(TIMES), 0)), X[::9, None].copy()
    results = exported(model, tmp_path, TIMES, none, points)
    for ours, theirs in zip(results, by_jax(model, TIMES, none, points), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-4 * abs(theirs).max(initial=0))
