"""The family of tsunamis, and the early warning, on a coarse grid."""

import shutil

import numpy as np
import pytest

import lrnr_jax as lrnr
from experiments.coast_hazard import map_the_hazard
from experiments.coast_warning import TOWNS, warn_the_coast
from experiments.problems import tsunami, tsunami_family
from experiments.tsunami_family import EXPERIMENT
from tests.meshes import quick


def test_the_experiment_uses_the_default_settings():
    assert (EXPERIMENT.name, EXPERIMENT.settings) == ("tsunami_family", {"seconds": 240})


@pytest.mark.slow
@pytest.mark.filterwarnings("default::UserWarning")
@pytest.mark.skipif(not shutil.which("gfortran"), reason="GeoClaw needs gfortran")
def test_the_coast_is_warned_before_the_wave_comes(tmp_path, monkeypatch):
    pytest.importorskip("clawpack")
    monkeypatch.setattr(tsunami_family, "CELLS", 24)
    runs, parameters = tsunami_family.training(runs=8)
    points, start, _ = runs[0].frame(0)
    x, y, height, strike = parameters[0]
    hump = tsunami.surface(tsunami.Source(x=x, y=y, height=height, strike=strike), *points.T)
    np.testing.assert_allclose(start[:, 0], hump, atol=0.1 * height)

    data = lrnr.Snapshots.from_runs(runs, parameters, names=tsunami_family.PARAMETERS)
    model = lrnr.fit(data, quick(steps=300)).model
    assert list(map_the_hazard(model, tmp_path, members=8)["exceedance"]) == list(TOWNS)
    assert (tmp_path / "hazard.png").stat().st_size
    found = warn_the_coast(model, tmp_path)
    lower, upper = tsunami_family.OFFSHORE
    assert (np.array(found["gauges"]) > np.array(lower) - 7e3).all()
    assert (np.array(found["gauges"]) < np.array(upper) + 7e3).all()
    assert list(found["towns"]) == list(TOWNS)
    assert all(town["arrival"] > 600 for town in found["towns"].values())
    assert (tmp_path / "warning.png").stat().st_size
