"""`lrnr compress` and `lrnr export`."""

import json
from dataclasses import replace

import pytest

import lrnr_jax as lrnr
from lrnr_jax.cli import main
from lrnr_jax.model.accuracy import Accuracy
from tests.reduction.samples import random_model


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compress") / "model"
    lrnr.save(replace(random_model(), accuracy=Accuracy((0.0, 0.0), (0.03, 0.06))), folder)
    return folder


def command(*words):
    return main(list(map(str, words)))


@pytest.mark.filterwarnings("default:tol=.*was not met")
def test_a_missed_tolerance_exits_3_and_is_stored(run, tmp_path, capsys):
    flags = ["--at", 0.3, 0.7, "--method", "output", "--json"]
    assert command("compress", run, *flags, "--tol", 1e-12, "--out", tmp_path / "fast") == 3
    said = capsys.readouterr()
    facts = json.loads(said.out)
    assert facts["met"] is False and facts["closest"] > 1e-12 and facts["gauges"] is None
    assert "keeps every neuron" in said.err
    assert not lrnr.load(tmp_path / "fast").met


def test_gauges_keep_their_names_through_to_c(run, tmp_path, capsys):
    (tmp_path / "g.csv").write_text("name,x\npier,0.3\nbuoy 7,0.7\n")
    flags = ["--gauges", tmp_path / "g.csv", "--method", "output"]
    assert command("compress", run, *flags, "--out", tmp_path / "fast") == 0
    assert "--tol auto, here 0.01" in capsys.readouterr().out
    assert lrnr.load(tmp_path / "fast").labels == ("pier", "buoy 7")
    assert command("export", tmp_path / "fast", "--out", tmp_path / "tide.f90") == 0
    assert 'Gauge 2: "buoy 7" at [0.7]' in (tmp_path / "tide.h").read_text()
    assert command("export", run, "--at", 0.5, "--out", tmp_path / "tide.c") == 2
    assert "--overwrite" in capsys.readouterr().err


def test_a_folder_in_the_way_is_refused_before_any_work(tmp_path, capsys):
    (tmp_path / "mine.txt").write_text("")
    assert command("compress", "nowhere", "--at", 0.3, "--out", tmp_path, "--overwrite") == 2
    assert "not saved by lrnr" in capsys.readouterr().err
