"""The benchmarks run, and write what they promise. No time is asserted."""

import json

from benchmarks import ablation, fastlrnr, rivals, training


def test_training_and_ablation(tmp_path):
    for module in (training, ablation):
        module.main(["--quick", "--out", str(tmp_path)])
    results = json.loads((tmp_path / "training.json").read_text())
    assert results["speed"][0]["flops_per_second"] > 0
    assert [run["recipe"] for run in results["accuracy"]] == ["baseline", "default"]
    with_mollifier, without = json.loads((tmp_path / "ablation.json").read_text())
    assert with_mollifier["l1"] != without["l1"]


def test_rivals(tmp_path):
    rivals.main(["--quick", "--out", str(tmp_path)])
    rows = {r["method"]: r for r in json.loads((tmp_path / "rivals.json").read_text())["rows"]}
    assert len(rows) == 8
    assert abs(rows["linear in time"]["l1"][0] - 0.033) < 0.002
    assert abs(rows["plain network"]["bytes"] / rows["LRNR"]["bytes"] - 1) < 0.1
    assert (tmp_path / "siren.png").exists()


def test_fastlrnr(tmp_path, monkeypatch):
    monkeypatch.setenv("LRNR_CACHE", str(tmp_path / "cache"))
    fastlrnr.main(["--quick", "--out", str(tmp_path)])
    (row,) = json.loads((tmp_path / "fastlrnr.json").read_text())
    assert row["error"] < 1e-4
    assert row["flops"][1] < row["flops"][0]
    assert (tmp_path / "fastlrnr.png").exists()
