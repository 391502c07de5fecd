"""The rivals' benchmark runs, and writes what it promises. No time is asserted."""

import json

import pytest

from benchmarks import rivals


@pytest.mark.slow
def test_a_quick_run(tmp_path):
    rivals.main(["--quick", "--out", str(tmp_path)])
    rows = {r["method"]: r for r in json.loads((tmp_path / "rivals.json").read_text())["rows"]}
    assert {"LRNR", "plain network", "cubic in time", "POD, 40 modes"} < set(rows)
    assert rows["linear in time"]["l1"][0] == pytest.approx(0.033, abs=0.002)
    assert rows["warping"]["l1"][0] == pytest.approx(0.0023, abs=0.0003)
    assert rows["plain network"]["bytes"] == pytest.approx(rows["LRNR"]["bytes"], rel=0.1)
    assert "| linear in time | 3.3 / 8.5 / 3.3 |" in (tmp_path / "rivals.md").read_text()
    assert {"rivals.png", "siren.png"} == {path.name for path in tmp_path.glob("*.png")}


def test_settings_are_never_chosen_on_the_frames_that_are_scored():
    train, tuning, scored = rivals.frames("euler1d")
    times = [*train.times, *tuning.times, *scored.times]
    assert len(set(times)) == len(times) == 161
