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
