"""The rivals in forecasting and reconstruction are sound, and the three benchmarks run."""

import json

import numpy as np
import pytest

from benchmarks import estimation, forecast, reconstruction, trials, uncertainty
from benchmarks.contenders import sensors
from benchmarks.contenders.linear import dmd_forecasts


@pytest.fixture(scope="module")
def model():
    pytest.importorskip("clawpack")
    return trials.quick_model()


def test_dmd_continues_a_standing_wave_only_with_delays():
    pytest.importorskip("pydmd")
    t, x = 0.3 * np.arange(24)[:, None, None], np.linspace(0, 3, 20)[:, None]
    frames = np.cos(t) * np.sin(x)
    errors = {name: abs(u - frames[-1]).max() for name, u in dmd_forecasts(frames[:-4], 4)}
    assert errors["svd_rank -1, 2 delays"] < 1e-9 < 0.1 < errors["svd_rank -1, 1 delays"]


@pytest.mark.filterwarnings("default")
def test_python_sensors_rebuilds_a_linear_family():
    pytest.importorskip("pysensors")
    rng = np.random.default_rng(0)
    shapes = rng.standard_normal((3, 8, 30, 2))

    def runs(count):
        weights = rng.standard_normal((count, 3))
        values = 5 + np.tensordot(weights, shapes, 1)
        return trials.Trials(weights, np.arange(8.0), np.arange(30.0)[:, None], values)

    cells, new = np.array([20, 3, 11]), runs(2)
    rebuild = sensors.linear_by_run(runs(9), runs(4), cells, 4)
    # It allows for some noise even where there is none, which shrinks the result a little.
    assert (rebuild(new.values[:, :4, cells]) - new.values).std() < 0.01 * new.values.std()


@pytest.mark.slow
def test_forecast(tmp_path, monkeypatch):
    pytest.importorskip("pydmd")
    monkeypatch.setenv("LRNR_CACHE", str(tmp_path / "cache"))
    forecast.main(["--quick", "--out", str(tmp_path)])
    (row,) = json.loads((tmp_path / "forecast.json").read_text())
    assert row["last_frame"] == pytest.approx(0.234, abs=0.002)
    assert row["worst_understatement"] < 3


@pytest.mark.slow
@pytest.mark.filterwarnings("default")
def test_estimation(model, tmp_path, monkeypatch):
    monkeypatch.setattr(estimation, "quick_model", lambda: model)
    estimation.main(["--quick", "--out", str(tmp_path)])
    rows = json.loads((tmp_path / "estimation_blast_family.json").read_text())["methods"]
    assert list(rows) == ["FastLRNR", "Full model", "Clawpack"]
    assert rows["Clawpack"]["good"] == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("default")
def test_reconstruction(model, tmp_path, monkeypatch):
    pytest.importorskip("pysensors")
    monkeypatch.setattr(reconstruction, "quick_model", lambda: model)
    reconstruction.main(["--quick", "--out", str(tmp_path)])
    results = json.loads((tmp_path / "reconstruction_blast_family.json").read_text())
    assert results["worst_ratio"] < 2 and results["coverage"] > 0.85
    assert results["errors"]["python-sensors, by frame"]["whole"] is None


@pytest.mark.slow
@pytest.mark.filterwarnings("default")
def test_uncertainty(model, tmp_path, monkeypatch):
    monkeypatch.setattr(uncertainty, "quick_model", lambda: model)
    uncertainty.main(["--quick", "--parts", "hazard", "bands", "--out", str(tmp_path)])
    _, _, process = json.loads((tmp_path / "uncertainty_hazard.json").read_text())
    # The rival does not depend on the fit, so it must give the figure of docs/uncertainty.md.
    assert process["quantile, %, median cell"] == pytest.approx(3.1, rel=0.1)
    (band,) = json.loads((tmp_path / "uncertainty_bands.json").read_text())
    assert band["held, %"] > 85
