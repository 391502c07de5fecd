"""GeoClaw's tsunami against long-wave theory, and the measure of a wave's height."""

import json
import logging
import shutil
from importlib.util import find_spec

import numpy as np
import pytest

import lrnr_jax as lrnr
from experiments import tsunami as experiment
from experiments.problems import geoclaw, pyclaw_examples, tsunami
from experiments.wave_height import over_the_bed, wave_error
from lrnr_jax.evaluation.baselines import in_time

needs_clawpack = pytest.mark.skipif(
    not (find_spec("clawpack") and shutil.which("gfortran")),
    reason="this needs the clawpack extra and gfortran",
)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty cache for runs. The slow download and build stay in the user's cache."""
    program = geoclaw._program(None)
    monkeypatch.setattr(geoclaw, "_program", lambda _: program)
    return tmp_path


@pytest.mark.slow
@needs_clawpack
def test_a_ridge_of_water_splits_into_halves_at_the_long_wave_speed(cache, monkeypatch):
    monkeypatch.chdir(cache)
    handlers = list(logging.root.handlers)
    nodes = np.linspace(0, 100e3, 101)
    # The ridge runs along x and is off the middle, so a flipped or swapped axis would show.
    ridge = np.tile(0.2 * np.exp(-(((nodes - 40e3) / 8e3) ** 2)), (101, 1))
    bed = np.full_like(ridge, -1000.0)
    mesh = {"cells": 20, "ratios": (2,), "wave_tolerance": 1e-3}
    ocean = geoclaw.Ocean(nodes, nodes, bed, ridge, end=200.0, frames=2, **mesh)
    points, values, volumes = lrnr.read(geoclaw.cached_output(ocean, "ridge", cache)).frame(1)
    travelled = np.sqrt(geoclaw.GRAVITY * 1000) * 200
    crests = 40e3 + np.array([-travelled, travelled])
    exact = 0.1 * np.exp(-(((points[:, 1:] - crests) / 8e3) ** 2)).sum(axis=1)
    assert volumes @ abs(values[:, 3] - exact) < 0.08 * volumes @ exact
    assert logging.root.handlers == handlers
    assert not (cache / "pyclaw.log").exists()


@pytest.mark.slow
@needs_clawpack
@pytest.mark.filterwarnings("default::UserWarning", "default::RuntimeWarning")
def test_the_experiment_keeps_the_wave_on_a_small_mesh(tmp_path):
    size = ["--frames=41", "--cells=8", "--width=32", "--rank=12", "--depth=4", "--steps=1500"]
    assert experiment.EXPERIMENT.main(["--out", str(tmp_path), "--brief", *size]) == 0
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    # With the bed left in the depth, this error is over a thousand.
    assert metrics["wave"]["l1"]["LRNR"]["from_depth"] < 0.5
    assert "wave.png" in metrics["figures"]


@pytest.mark.slow
@needs_clawpack
def test_pyclaws_quadrants_are_symmetric_about_the_diagonal(tmp_path):
    data = pyclaw_examples.solve("quadrants", tmp_path)
    np.testing.assert_allclose(data.times, np.linspace(0, 0.8, 81))
    last = data.frame(80).values.reshape(100, 100, 4)
    # The example sweeps along x and then y, which breaks the symmetry slightly. Fields in the
    # wrong order would miss by 17%.
    mirrored = last.swapaxes(0, 1)[..., [0, 2, 1, 3]]
    assert abs(mirrored - last).sum() < 0.02 * abs(last).sum()


def test_the_bed_is_deep_and_rough_at_sea_and_meets_sea_level_at_the_shore():
    y = np.linspace(0, tsunami.SIDE, 200)
    offshore = tsunami.bed(np.full_like(y, 80e3), y)
    assert offshore.mean() == pytest.approx(-4000, rel=0.1)
    assert offshore.std() > 100
    np.testing.assert_allclose(tsunami.bed(tsunami.shore(y), y), 0, atol=1e-9)
    assert (tsunami.bed(tsunami.shore(y) + 1e3, y) > 0).all()


def test_the_source_is_long_along_its_strike():
    source = tsunami.Source(x=0, y=0, height=2, length=50, width=10, strike=90)
    heights = tsunami.surface(source, np.array([0.0, 50, 0]), np.array([0.0, 0, 10]))
    np.testing.assert_allclose(heights, [2, 2 / np.e, 2 / np.e])


@pytest.mark.parametrize("bad", [{"width": 0}, {"height": np.nan}])
def test_a_bad_source_is_refused(bad):
    with pytest.raises(ValueError, match="source is"):
        tsunami.output(source=tsunami.Source(**bad))


def test_the_waves_error_is_relative_to_the_wave_on_wet_cells():
    # A 2 m wave on 4 km of water, and a hill of 50 m.
    stored = np.array([[4002.0, 2], [0, 50]])
    data = lrnr.Snapshots.from_grid([0], [[0, 1]], stored[None], fields=["h", "eta"])

    def predict(i):
        return stored + np.array([[1, 0.5], [3, -9]])

    assert wave_error(predict, data) == (0.25, 0.5)


def test_an_interpolator_sees_only_the_rise_of_the_water():
    def sea(times, beds, rises):
        beds = np.array(beds, float)
        surfaces = np.maximum(beds, 0) + rises
        values = np.stack([surfaces - beds, surfaces], axis=-1)
        return lrnr.Snapshots.from_grid(times, [[0, 1]], values, fields=["h", "eta"])

    # The bed changes between frames, as it does when a cell changes level.
    train = sea([0, 2], [[-4000, 3], [-3900, -2]], [[1, 0], [2, 1]])
    withheld = sea([1], [[-3950, 5]], [[1.5, 0.5]])
    found = over_the_bed(in_time, train, withheld)(0)
    np.testing.assert_allclose(found, withheld.frame(0).values)
