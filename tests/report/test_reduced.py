import json

import pytest

import lrnr_jax as lrnr
from lrnr_jax.report.reduced import draw_modes, reduction_report
from tests.reduction.samples import data_of, random_model


def test_full_report_of_a_family_in_2d(tmp_path):
    model = random_model(dimension=2, parameters=("$a",))
    runs = [data_of(model, cells=8, parameters=[a]) for a in (1.0, 3.0)]
    data = lrnr.Snapshots.from_runs(runs, [1.0, 3.0], names=["$a"])
    metrics = json.loads(json.dumps(reduction_report(model, data, data, tmp_path, full=True)))
    assert len(metrics["lines"]) <= 4 and len(list(tmp_path.glob("*.png"))) == 8
    assert metrics["fastlrnr"]["met"]
    assert max(metrics["truncation"]["change"]) < 1e-3
    assert metrics["hypermodes"]["error_ratios"][metrics["hypermodes"]["needed"] - 1] <= 1.5


def test_constant_fields(tmp_path):
    model = random_model(scale=(0.0, 0.0))
    metrics = reduction_report(model, data_of(model), None, tmp_path, full=False)
    assert json.loads(json.dumps(metrics, allow_nan=False))["fastlrnr"]["error"] == [0, 0]
    assert all(path.is_file() for path in draw_modes(model, tmp_path, modes=1))


def test_unknown_field(tmp_path):
    with pytest.raises(ValueError, match="choose among"):
        draw_modes(random_model(), tmp_path, field="rho")
