"""The fixtures were written in format version 1. Every later release must still read them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import lrnr_jax as lrnr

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
