import json

import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.report import reductions as studies
from lrnr_jax.report.figures import draw_study
from lrnr_jax.report.reductions import study_reductions
from tests.reduction.samples import data_of, distance, random_model


@pytest.mark.slow
def test_the_full_study_of_a_family_in_2d(tmp_path):
    model = random_model(dimension=2, parameters=("$a",))
    runs = [data_of(model, cells=8, parameters=[a]) for a in (1.0, 3.0)]
    data = lrnr.Snapshots.from_runs(runs, [1.0, 3.0], names=["$a"])
    study = study_reductions(model, data, data, full=True)
    metrics = json.loads(json.dumps(study.as_dict()))
    assert max(metrics["truncation"]["change"]) < 1e-3
    assert metrics["hypermodes"]["error_ratios"][metrics["hypermodes"]["needed"] - 1] <= 1.5
    draw_study(study, tmp_path)
    assert len(list(tmp_path.glob("*.png"))) == 8


def test_a_tolerance_is_met_only_by_a_narrower_network_that_keeps_it(monkeypatch):
    model = random_model()
    study = study_reductions(model, data_of(model), None, full=False)
    fast = study.as_dict()["fastlrnr"]
    times = np.linspace(*model.time_range, 50)
    assert fast["met"] and sum(fast["widths"]) < sum(fast["full_widths"])
    assert (
        distance(study.compression.fast.predict(times), model.predict(times, study.gauges)) < 2e-4
    )

    monkeypatch.setattr(studies, "FAST_TOLERANCE", 1e-12)
    missed = study_reductions(model, data_of(model), None, full=False).as_dict()
    assert missed["fastlrnr"]["met"] is False
    assert "1e-12" in missed["lines"][1]


def test_constant_fields_give_numbers_that_json_holds():
    model = random_model(scale=(0.0, 0.0))
    metrics = study_reductions(model, data_of(model), None, full=False).as_dict()
    assert json.loads(json.dumps(metrics, allow_nan=False))["fastlrnr"]["error"] == [0, 0]
