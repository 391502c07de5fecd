"""The theory experiment: its exact solutions against closed forms, and a quick run."""

import json

import numpy as np
import pytest
from scipy.special import erf

from experiments import theory
from experiments.problems import exact


def test_the_exact_wave_is_dalemberts_in_1d():
    t, x = np.array([[0.0], [0.4]]), np.linspace(-1, 1, 9)
    ct, width, y = exact.SPEED * t, exact.SPREAD * np.sqrt(2), x - exact.PUSH_CENTRE[0]
    halves = (np.exp(-(((x + ct) / width) ** 2)) + np.exp(-(((x - ct) / width) ** 2))) / 2
    pushed = (erf((y + ct) / width) - erf((y - ct) / width)) * width * np.sqrt(np.pi) / 4
    found = exact.wave(t[:, 0], x[:, None])[..., 0]
    np.testing.assert_allclose(found, halves + pushed / exact.SPEED, atol=1e-10)


@pytest.mark.parametrize("d", [2, 3])
def test_the_exact_wave_starts_right_and_solves_the_equation(d):
    x, h = np.random.default_rng(0).uniform(-1, 1, (10, d)), 1e-4
    start, before, now, after = exact.wave(np.array([0, 0.3 - h, 0.3, 0.3 + h]), x)
    np.testing.assert_allclose(start[:, 0], exact.pulse(x), atol=1e-10)
    np.testing.assert_allclose(start[:, 1], exact.pulse(x, exact.PUSH_CENTRE[:d]), atol=1e-10)
    in_time, laplacian = (after - before) / (2 * h), 0
    np.testing.assert_allclose(in_time[:, 0], now[:, 1], atol=1e-6)
    for i, step in enumerate(h * np.eye(d)):
        ahead, behind = (exact.wave(np.array([0.3]), x + s)[0] for s in (step, -step))
        along = (ahead - behind) / (2 * h)
        np.testing.assert_allclose(along[:, 0], now[:, 2 + i], atol=1e-6)
        laplacian += along[:, 2 + i]
    np.testing.assert_allclose(in_time[:, 1], exact.SPEED**2 * laplacian, atol=1e-5)


def test_the_shocks_move_at_the_rankine_hugoniot_speeds_and_merge():
    edges = np.linspace(0, 1, 1001)
    x = (edges[1:] + edges[:-1]) / 2
    start, apart, merged = exact.burgers(np.array([0, 0.1, 0.2]), edges)
    np.testing.assert_allclose(start, np.select([x < 0.1, x < 0.3, x < 0.45], [0, 2, 1]), atol=1e-9)
    fan = np.clip((x - 0.1) / 0.1, 0, 2)
    np.testing.assert_allclose(apart, np.select([x < 0.45, x < 0.5], [fan, 1]), atol=1e-9)
    # Speeds of 3/2 and 1/2 bring them together at t = 0.15 and x = 0.525; then the speed is 1.
    np.testing.assert_allclose(merged, np.clip((x - 0.1) / 0.2, 0, 2) * (x < 0.575), atol=1e-9)


@pytest.mark.slow
def test_a_quick_run_leaves_its_metrics_and_figures(tmp_path, capsys):
    with pytest.raises(SystemExit):
        theory.main(["--quick", "--out", str(tmp_path)])
    assert "--overwrite" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())

    theory.main(["--quick", "--out", str(tmp_path), "--overwrite"])
    assert {p.name for p in tmp_path.glob("*.png")} == {"burgers.png", "convergence.png"}
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    line, *others = metrics["constructions"]
    assert line["slopes"]["wave"] == pytest.approx(-1, abs=0.2)
    assert all(slope < 0 for result in others for slope in result["slopes"].values())
    (fit,) = metrics["burgers"]["fits"]
    assert np.sum(metrics["burgers"]["ranks"]) == 12
    assert fit["status"] == "finished"
    assert fit["l1"][0] < 0.2
