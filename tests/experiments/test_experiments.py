import importlib
import json
import shutil

import numpy as np
import pytest

import lrnr_jax as lrnr
from experiments import burgers2d, euler1d
from experiments.outside import error_by_distance
from experiments.presets import PRESETS
from experiments.studies import full_study
from lrnr_jax.common.affine import Affine
from lrnr_jax.core.factors import Layer
from lrnr_jax.core.network import Network
from lrnr_jax.model.units import Units
from tests.reduction.samples import data_of, random_model

pytestmark = pytest.mark.filterwarnings("default::UserWarning", "default::RuntimeWarning")


@pytest.mark.slow
def test_the_main_job_beats_both_baselines_even_when_short(tmp_path, capsys):
    size = ["--width=48", "--rank=12", "--depth=4", "--steps=1500"]
    assert euler1d.EXPERIMENT.main(["--out", str(tmp_path), "--brief", *size]) == 0
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    methods = ("LRNR", "linear in time", "POD, 40 modes")
    ours, linear, pod = (np.array(metrics["errors"][name]["l1"]) for name in methods)
    np.testing.assert_allclose(linear, [0.033, 0.085, 0.033], atol=5e-4)
    assert (ours < np.minimum(linear, pod)).all()
    assert max(metrics["reduction"]["fastlrnr"]["error"]) < 1e-4
    assert {"coefficients.png", "hypermodes.png", "fastlrnr.png"} < set(metrics["figures"])
    assert "linear in time" in capsys.readouterr().out
    assert euler1d.EXPERIMENT.main(["--out", str(tmp_path)]) == 2


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("gfortran"), reason="AMRClaw needs gfortran")
def test_a_small_amrclaw_run_from_build_to_fit(tmp_path):
    size = ["--frames=25", "--cells=10", "--width=24", "--rank=8", "--depth=3", "--steps=2000"]
    assert burgers2d.EXPERIMENT.main(["--out", str(tmp_path), "--brief", *size]) == 0
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert metrics["errors"]["LRNR"]["l1"][0] < 0.7 * metrics["errors"]["linear in time"]["l1"][0]
    assert {"prediction.png", "animation.gif", "outside.png"} < set(metrics["figures"])


def test_a_periodic_function_has_no_error_outside_its_domain():
    layers = (
        Layer(np.full((1, 1), np.pi), np.eye(2, 1), np.zeros((1, 0))),
        Layer(np.ones((1, 1)), np.ones((1, 1)), np.zeros((1, 0))),
    )
    network = Network.build(layers, ["sine"], [(np.array([[0.0, 0], [1, 1]]), "linear")])
    square, one = Affine.spanning("xy", [-1, -1], [1, 1]), Affine.of("u", [0], [1])
    model = lrnr.Model(network, Units(one, Affine.of([], [], []), square, one))
    x = np.arange(-0.975, 1, 0.05)
    data = lrnr.Snapshots.from_grid([0], [x, x], np.sin(np.pi * x)[None, :, None] + 0 * x)
    found = error_by_distance(model, data, [(-1, 1), (-1, 1)])
    assert max(found["l1"]) < 1e-5 < 0.1 < found["l1_of_edge_value"][-1]


@pytest.mark.parametrize("name", [*PRESETS, "blast_family", "shallow2d", "tsunami"])
def test_every_experiment_has_valid_settings(name):
    experiment = importlib.import_module(f"experiments.{name}").EXPERIMENT
    assert experiment.name == name
    assert (lrnr.Config(**experiment.settings).seconds or 0) <= 600
    if name in PRESETS:
        assert lrnr.Config(**PRESETS[name]).width == (1200 if name == "euler1d" else 2000)


@pytest.mark.slow
def test_the_full_study_of_a_family_in_2d(tmp_path):
    model = random_model(dimension=2, parameters=("$a",))
    runs = [data_of(model, cells=8, parameters=[a]) for a in (1.0, 3.0)]
    data = lrnr.Snapshots.from_runs(runs, [1.0, 3.0], names=["$a"])
    metrics = json.loads(json.dumps(full_study(data, data, model, tmp_path)))
    assert max(metrics["truncation"]["change"]) < 1e-3
    assert metrics["hypermodes"]["error_ratios"][metrics["hypermodes"]["needed"] - 1] <= 1.5
    assert len(list(tmp_path.glob("*.png"))) == 8
