"""The benchmarks of the reductions run, and their lookup table is right. No time is asserted."""

import json
import shutil

import numpy as np
import pytest

from benchmarks import fastlrnr, gauge_timing, reduction
from lrnr_jax.reduction.fast import sites_of
from tests.reduction.samples import GAUGES, random_model


@pytest.mark.slow
def test_quick_runs(tmp_path, monkeypatch):
    monkeypatch.setenv("LRNR_CACHE", str(tmp_path / "cache"))
    for module in (fastlrnr, reduction):
        module.main(["--quick", "--out", str(tmp_path)])
    row = json.loads((tmp_path / "fastlrnr.json").read_text())["quick"]
    assert row["error"] < 1e-2 and row["saving"] > 1
    assert (tmp_path / "fastlrnr.png").exists()
    results = json.loads((tmp_path / "reduction.json").read_text())
    assert results["truncation"][0]["Coefficients"] == 36
    assert 0 < results["hypermodes"][0]["Modes above 1e-2"] < results["hypermodes"][0]["Above 5e-5"]


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_table_in_c_is_the_one_whose_error_is_measured(tmp_path):
    model = random_model(parameters=("a",))
    table = gauge_timing.Table(sites_of(model, GAUGES), (5, 3))
    row = np.array([[1.3, 2.6]])
    inputs = model.units.scaled_inputs(row[:, 0], row[:, 1:])
    expected = table.sites.from_scaled(table.interpolated(inputs, [0, 1]))
    np.testing.assert_allclose(table.in_c(row, tmp_path / "c")(), expected.ravel(), atol=1e-5)
