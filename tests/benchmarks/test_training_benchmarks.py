"""The benchmarks of training run, and write what they promise. No time is asserted."""

import json
from dataclasses import asdict

import numpy as np
import pytest

import lrnr_jax as lrnr
from benchmarks import ablation, training
from benchmarks.waves import WAVES
from lrnr_jax.evaluation.baselines import in_time
from lrnr_jax.model.errors import errors_of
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
    results = quick_run(training, tmp_path)["this"]
    # The fit must have learnt the front: the best constant is twice as far from it.
    data = training.blast(np.linspace(0, 1, 81), 64, 2)
    values = np.array([data.frame(i).values for i in range(1, len(data), 2)])
    constant = 100 * abs(values - np.median(values)).sum() / abs(values).sum()
    assert results["Withheld L1 error, %"] < constant / 2
    assert results["Peak for 4 lazy frames of 16^2 cells, MB"] > 100  # JAX alone takes more.


@pytest.mark.parametrize(
    ("name", "expected"), [("dam_break", [0.0013, 0.0070]), ("pipe", [0.029, 0.039])]
)
def test_linear_interpolation_has_its_known_error_on_the_exact_waves(name, expected):
    data = WAVES[name]()
    errors = errors_of(in_time(data[::2], data[1::2]), data[1::2])
    assert errors.l1 == pytest.approx(expected, rel=0.1)
