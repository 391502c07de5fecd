"""The suite's runs, its arithmetic, and a quick run. No time is asserted."""

import json

import numpy as np
import pytest

from benchmarks import runs, suite
from benchmarks.harness import markdown_table
from benchmarks.scores import Score


def outcome(run, ours, **rivals):
    score = Score(ours, [0.0] * len(ours), None)
    return suite.Outcome(
        run=run,
        frames=5,
        ours={suite.ALONE: score, suite.CORRECTED: score},
        rivals={name: score._replace(l1=l1) for name, l1 in rivals.items()},
        fit_seconds=10.0,
        correct_seconds=1.0,
        model_bytes=1000,
        corrected_bytes=2000,
        data_bytes=9000,
    )


def test_the_ratio_is_the_median_against_each_fields_best_rival():
    found = outcome("euler1d", [1, 3, 8], linear=[2, 9, 1], cubic=[4, 2, 9])
    assert suite.ratio(found, suite.ALONE) == 1.5  # Of 1/2, 3/2 and 8/1.


def test_a_field_that_every_method_gets_right_is_a_draw():
    assert suite.ratio(outcome("euler1d", [1e-9], linear=[0.0]), suite.ALONE) == 1


def test_held_out_runs_are_summarised_apart():
    outcomes = [outcome("euler1d", [1], linear=[10]), outcome("quadrants", [3], linear=[1])]
    text = suite.tables(outcomes)
    assert "| Held-out runs | corrected | 0 of 1 | 3 | 3 (`quadrants`) |" in text
    assert "| Tuning runs | corrected | 1 of 1 | 0.1 | 0.1 (`euler1d`) |" in text


def test_a_table_is_markdown():
    assert markdown_table(["a", "b"], [[1, "x"]]) == "| a | b |\n|---|---|\n| 1 | x |"


def test_real_files_are_left_out_where_they_are_absent(monkeypatch, tmp_path):
    monkeypatch.setenv("LRNR_SAMPLE_DIR", str(tmp_path))
    runs.whole.cache_clear()
    assert set(runs.available()) == set(runs.RUNS) - set(runs.REAL_FILES)
    with pytest.raises(FileNotFoundError, match="LRNR_SAMPLE_DIR"):
        runs.load("ostia")


@pytest.mark.parametrize("name", ["euler1d", *runs.REAL_FILES])
def test_every_withheld_frame_lies_between_two_training_frames(name):
    if not runs.available((name,)):
        pytest.skip("LRNR_SAMPLE_DIR does not hold this file")
    train, withheld = runs.load(name)
    assert len(train) >= 4
    assert train.dimension <= 2
    assert np.searchsorted(train.times, withheld.times).tolist() == list(range(1, len(train)))


@pytest.mark.slow
def test_a_quick_run_keeps_its_result_and_its_fit(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("LRNR_CACHE", str(tmp_path / "cache"))
    suite.main(["--quick", "--out", str(tmp_path)])
    first = capsys.readouterr()
    assert "Training euler1d" in first.err
    found = json.loads((tmp_path / "suite-quick" / "euler1d.json").read_text())
    assert found["rivals"]["warping"]["l1"][0] < found["rivals"]["linear"]["l1"][0] / 5
    # After 20 steps the network has learnt nothing, so the correction does all the work.
    assert found["ours"]["corrected"]["l1"][0] < found["ours"]["network alone"]["l1"][0] / 2

    suite.main(["--quick", "--out", str(tmp_path), "--only"])
    assert capsys.readouterr().out == first.out
    suite.main(["--quick", "--out", str(tmp_path)])
    assert "Training" not in capsys.readouterr().err
