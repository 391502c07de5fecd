"""Every later release must still read the fixtures, whatever their format version."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.cli import main

FIXTURES = Path(__file__).parent / "fixtures"
EXPECTED = json.loads((FIXTURES / "expected.json").read_text())


def predict(thing):
    points = [EXPECTED["gauges"]] if isinstance(thing, lrnr.Model) else []
    return thing.predict(EXPECTED["times"], *points, parameters=EXPECTED["parameters"])


@pytest.mark.parametrize("name", ["model", "fastlrnr"])
def test_stored_fixture_loads_and_survives_a_round_trip(name, tmp_path):
    thing = lrnr.load(FIXTURES / name)
    np.testing.assert_allclose(predict(thing), EXPECTED[name], atol=1e-4)
    lrnr.save(thing, tmp_path / "copy")
    again = lrnr.load(tmp_path / "copy")
    np.testing.assert_array_equal(predict(again), predict(thing))
    assert type(again) is type(thing) and again.units == thing.units
    assert getattr(again, "scope", None) == getattr(thing, "scope", None)


def test_a_trained_fastlrnr_of_format_2_opens_whole():
    fast = lrnr.load(FIXTURES / "fastlrnr_trained")
    expected = [
        [[3802.8293, -0.2195], [4294.5835, 0.164]],
        [[3802.8381, -0.0552], [4294.5967, 0.3086]],
    ]
    np.testing.assert_allclose(
        fast.predict([0.3, 1.9], parameters=[2.5]), expected, atol=1e-3, rtol=0
    )
    assert fast.labels == ("pier", "buoy") and fast.scope.trained and fast.met


def test_what_a_released_fastlrnr_could_hold_is_still_format_1(tmp_path):
    lrnr.save(lrnr.load(FIXTURES / "fastlrnr"), tmp_path)
    assert json.loads((tmp_path / "lrnr.json").read_text())["format_version"] == 1


@pytest.mark.parametrize("name", ["grid.npz", "grid.nc", "frames"])
def test_stored_snapshot_files_read_whole(name):
    data = lrnr.read(FIXTURES / "written" / name)
    assert (data.fields, data.axes, data.times.tolist()) == (("a", "b c"), ("x",), [0, 2])
    points, values, _ = data.frame(1)
    np.testing.assert_allclose(np.hstack([points, values]), [[0, 2, 0], [1, 3, 2], [2, 4, 4]])


def test_a_stored_search_resumes_though_it_lacks_later_settings(tmp_path):
    folder = shutil.copytree(FIXTURES / "search", tmp_path / "search")
    data = lrnr.read(FIXTURES / "written" / "grid.npz")
    record = json.loads((folder / "trials.json").read_text())
    config = lrnr.Config(**record["config"])
    del record["config"]["huber"]
    (folder / "trials.json").write_text(json.dumps(record))
    options = {"validation": data, "folder": folder, "resume": True, "space": {"depth": [3]}}
    assert lrnr.tune(data, config, **options).score == 0.1


def test_stored_metrics_still_make_a_report(tmp_path, capsys):
    shutil.copytree(FIXTURES / "model", tmp_path / "model")
    shutil.copy(FIXTURES / "run" / "metrics.json", tmp_path)
    with warnings.catch_warnings(action="default"):
        assert main(["report", str(tmp_path)]) == 0
    assert "linear in time" in capsys.readouterr().out
    assert "linear in time" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["corrected_amr", "periodic_scattered"])
def test_stored_models_of_format_2_open_whole(name):
    model = lrnr.load(FIXTURES / "models_2" / name)
    expected = json.loads((FIXTURES / "models_2" / "expected.json").read_text())[name]
    values = model.predict(expected["times"], expected["points"])
    np.testing.assert_allclose(values, expected["values"], rtol=1e-6, atol=1e-5)
    assert model.covers([[0.5, 0.5], [0.5, 9], [9.5, 0.5]]).tolist() == expected["covers"]
    assert model.metadata == lrnr.Metadata(**expected["metadata"])
    assert model.is_corrected and model.terms.background is not None


def test_nothing_is_replaced_unless_asked(tmp_path):
    shutil.copytree(FIXTURES / "model", tmp_path / "model")
    fast = lrnr.load(FIXTURES / "fastlrnr")
    with pytest.raises(FileExistsError):
        lrnr.save(fast, tmp_path / "model")
    assert isinstance(lrnr.load(tmp_path), lrnr.Model)
    lrnr.save(fast, tmp_path / "model", overwrite=True)
    assert isinstance(lrnr.load(tmp_path), lrnr.FastLRNR)


def test_faulty_input(tmp_path):
    with pytest.raises(FileNotFoundError):
        lrnr.load(tmp_path / "missing")
    with pytest.raises(ValueError, match="save takes"):
        lrnr.save("model", tmp_path)
    description = shutil.copytree(FIXTURES / "model", tmp_path / "edited") / "lrnr.json"
    description.write_text(description.read_text().replace("tanh", "relu"))
    with pytest.raises(ValueError, match="damaged"):
        lrnr.load(description.parent)


@pytest.mark.parametrize("name", ["flow", "process_on_log_scales"])
def test_a_correction_of_version_3_predicts_what_it_did(name):
    case = json.loads((FIXTURES / "corrections_3" / "expected.json").read_text())[name]
    model = lrnr.load(FIXTURES / "corrections_3" / name)
    found = model.predict(case["times"], case["points"], parameters=case["parameters"])
    np.testing.assert_allclose(found, case["values"], rtol=1e-3)
