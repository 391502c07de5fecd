"""What users pickled with a release still loads. The library itself never unpickles."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import lrnr_jax as lrnr

FOLDER = Path(__file__).parent / "fixtures" / "pickles"


@pytest.mark.parametrize("version", [1, 2])
def test_released_pickles_predict_what_they_did(version):
    things = pickle.loads((FOLDER / f"version{version}.pickle").read_bytes())
    for name, case in json.loads((FOLDER / f"version{version}.json").read_text()).items():
        for model in (things[name], pickle.loads(pickle.dumps(things[name]))):
            found = model.predict(case["times"], case["points"])
            np.testing.assert_allclose(found, case["values"], rtol=3e-7, atol=1e-6, err_msg=name)
    result, errors, modes, data = things["others"]
    np.testing.assert_allclose(lrnr.errors(result.model, data).l1, errors.l1, rtol=1e-5)
    assert isinstance(modes, lrnr.Hypermodes)


@pytest.mark.parametrize("name", ["corrected_gauges", "corrected_region"])
def test_a_saved_fastlrnr_with_a_correction_predicts_what_it_did(name):
    case = json.loads((FOLDER / "version2.json").read_text())[name]
    found = lrnr.load(FOLDER / name).predict(case["times"], case["points"])
    np.testing.assert_allclose(found, case["values"], rtol=3e-7, atol=1e-6)


def test_a_released_reconstruction_and_forecast_predict_what_they_did():
    # The reconstruction is of a corrected model, and both hold the caches of a prediction.
    things = pickle.loads((FOLDER / "results2.pickle").read_bytes())
    cases = json.loads((FOLDER / "results2.json").read_text())
    for name, case in cases.items():
        for thing in (things[name], pickle.loads(pickle.dumps(things[name]))):
            found = thing.predict(case["times"], case["points"])
            np.testing.assert_allclose(found, case["values"], atol=1e-5, err_msg=name)
            assert str(thing) and thing.as_dict()
    field, case = things["reconstruction"], cases["reconstruction"]
    assert field.start == case["start"] and field.parameters.tolist() == case["parameters"]
    with pytest.warns(UserWarning, match="band may be too narrow"):
        lower, upper = field.band(case["times"], case["points"])
    assert (lower < case["values"]).all() and (case["values"] < upper).all()
    assert things["forecast"].horizon() == pytest.approx(cases["forecast"]["horizon"])


@pytest.mark.parametrize("version", [1, 2])
def test_released_lazy_snapshots_read_their_file_as_they_did(version, tmp_path, monkeypatch):
    # Each is read("wave.npz", lazy=True, fields=["u", "h"], dry_tolerance=0.5)[1:].
    monkeypatch.chdir(tmp_path)
    t, x = np.arange(3.0), np.arange(4.0)
    np.savez("wave.npz", t=t, x=x, h=x + 0 * t[:, None], u=10 * t[:, None] + x)
    stored = pickle.loads((FOLDER / f"lazy{version}.pickle").read_bytes())
    for data in (stored, pickle.loads(pickle.dumps(stored))):
        assert (data.lazy, data.times.tolist(), data.fields) == (True, [1, 2], ("u", "h"))
        assert data.frame(1).values.tolist() == [[21, 1], [22, 2], [23, 3]]
