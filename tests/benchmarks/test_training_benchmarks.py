"""The benchmarks of training run, and write what they promise. No time is asserted."""

import json
from dataclasses import asdict

import pytest

import lrnr_jax as lrnr
from benchmarks import ablation, streaming, training, untuned
from lrnr_jax.training.defaults import resolve


def quick_run(module, folder):
    module.main(["--quick", "--out", str(folder)])
    name = module.__name__.rpartition(".")[2]
    return json.loads((folder / f"{name}.json").read_text())


@pytest.mark.parametrize("row", ablation.CHANGES)
def test_each_row_of_the_ablation_changes_one_setting(row):
    defaults = resolve(lrnr.Config(), lrnr.example("euler1d"), cells=0)
    against = asdict(ablation.changed(defaults, ablation.CHANGES[row].against))
    changed = asdict(ablation.changed(defaults, row))
    assert sum(changed[name] != against[name] for name in changed) == 1


@pytest.mark.slow
def test_ablation(tmp_path):
    with_mollifier, without = quick_run(ablation, tmp_path)
    assert with_mollifier["l1"] != without["l1"]


@pytest.mark.slow
def test_training(tmp_path):
    results = quick_run(training, tmp_path)
    assert results["speed"][0]["flops_per_second"] > 0
    assert [run["recipe"] for run in results["accuracy"]] == ["baseline", "default"]
    assert (tmp_path / "training.png").exists()


@pytest.mark.slow
def test_untuned(tmp_path):
    dam, pipe = quick_run(untuned, tmp_path)
    assert dam["linear"] == pytest.approx([0.0013, 0.0070], rel=0.1)
    assert pipe["linear"] == pytest.approx([0.029, 0.039], rel=0.1)


@pytest.mark.slow
def test_streaming(tmp_path):
    fits = quick_run(streaming, tmp_path)["fits"]
    assert fits["Streaming"]["error"] < 1.5 * fits["In memory"]["error"]
