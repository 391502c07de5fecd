import json

import numpy as np

import lrnr_jax as lrnr
from lrnr_jax.report import reductions
from tests.reduction.samples import data_of, distance, random_model


def study(model, monkeypatch, tmp_path):
    monkeypatch.setattr(reductions, "save_figure", lambda figure, path: None)
    return reductions.study_reductions(
        model, reductions.compress_at_gauges(model, data_of(model)), tmp_path
    )


def test_a_tolerance_is_met_only_by_a_narrower_network_that_keeps_it(monkeypatch, tmp_path):
    model = random_model()
    fast = study(model, monkeypatch, tmp_path)["fastlrnr"]
    assert fast["met"] and sum(fast["widths"]) < sum(fast["full_widths"])
    same = lrnr.compress(model, fast["gauges"])
    times = np.linspace(*model.time_range, 50)
    assert list(same.widths) == fast["widths"]
    assert distance(same.predict(times), model.predict(times, fast["gauges"])) < 2e-4

    monkeypatch.setattr(reductions, "FAST_TOLERANCE", 1e-12)
    missed = study(model, monkeypatch, tmp_path)
    assert missed["fastlrnr"]["met"] is False
    assert "1e-12" in missed["lines"][1]


def test_constant_fields_give_numbers_that_json_holds(monkeypatch, tmp_path):
    metrics = study(random_model(scale=(0.0, 0.0)), monkeypatch, tmp_path)
    assert json.loads(json.dumps(metrics, allow_nan=False))["fastlrnr"]["error"] == [0, 0]
