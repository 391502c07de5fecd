"""The table of the experiments names each row's best rival."""

import json

import pytest

from benchmarks import results


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setenv("LRNR_CACHE", str(tmp_path / "cache"))

    def run(linear, *flags):
        errors = {"LRNR": [1e-3] * 3, "linear in time": linear, "POD, 40 modes": [0.01] * 3}
        metrics = {"title": "euler1d", "seconds": 12.3, "errors": {}}
        metrics["errors"] = {method: {"l1": l1} for method, l1 in errors.items()}
        (tmp_path / "metrics.json").write_text(json.dumps(metrics))
        results.main([str(tmp_path), "--out", str(tmp_path), *flags])
        return (tmp_path / "results.md").read_text().splitlines()[-1]

    return run


def test_a_quick_run_takes_the_best_rival_of_the_report(run):
    line = run([0.02] * 3, "--quick")
    assert line == "| `euler1d` | 12 s | 0.1 / 0.1 / 0.1 | no gain | POD, 40 modes | 1 / 1 / 1 |"


@pytest.mark.slow
def test_warping_is_added_only_on_the_suites_own_frames(run, capsys):
    assert run([0.0332, 0.0851, 0.0331]).endswith("| warping | 0.23 / 0.4 / 0.24 |")
    with pytest.raises(SystemExit):
        run([0.02] * 3)
    assert "other frames" in capsys.readouterr().err
